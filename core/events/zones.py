"""Time zones: their names, and the instant that a clock on the wall shows."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from qarma.core.base.errors import suggestion

_OFFSET = re.compile(r"(?:utc|gmt)?([+-])([01]?\d)(?::?([0-5]\d))?")
_IN_UTC = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z")
_QUARTER = 900  # seconds: clocks change only on a quarter of an hour


class Repeated(float):
    """A time that the clock shows twice, on the night when it goes back. This is the first."""

    later: float


def parse_zone(given: Any) -> str:
    try:
        find_zone(name := str(given).strip())
    except KeyError:
        hint = suggestion(name, available_timezones())
        raise ValueError(
            f"must be a zone such as Europe/Berlin, UTC or +02:00, not {name!r}{hint}"
        ) from None
    return name


@cache
def find_zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    if match := _OFFSET.fullmatch(name.lower()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    return ZoneInfo({known.lower(): known for known in available_timezones()}[name.lower()])


@cache
def is_zone_name(name: str) -> bool:
    return name == "UTC" or name in available_timezones()


def localize(wall: float, zone: tzinfo | None) -> float:
    """`wall` is a time without a zone, read as if it were in UTC."""
    if zone is None:
        return wall
    first, second = _find_offsets(zone, wall // _QUARTER)
    if first <= second:
        return wall - first
    repeated = Repeated(wall - first)
    repeated.later = wall - second
    return repeated


def localize_text(text: str, zone: tzinfo | None) -> str:
    """Write the times in it, which are as in our JSON, in this zone and with their offset."""

    def rewrite(match: re.Match[str]) -> str:
        try:
            return datetime.fromisoformat(match[0]).astimezone(zone).isoformat()
        except (ValueError, OverflowError):
            return match[0]

    return _IN_UTC.sub(rewrite, text) if zone else text


@lru_cache(4096)
def _find_offsets(zone: tzinfo, quarter: float) -> tuple[float, float]:
    wall = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=quarter * _QUARTER)
    first, second = (wall.replace(tzinfo=zone, fold=n).utcoffset() or timedelta() for n in (0, 1))
    return first.total_seconds(), second.total_seconds()
