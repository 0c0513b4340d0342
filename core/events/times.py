"""Reads and writes times: timestamps, held as epoch seconds, or plain numbers such as cycles."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.values import as_value, brief
from qarma.core.events.zones import localize

# Smaller numbers count cycles or hours; this is March 1973.
FIRST_TIMESTAMP = 1e8
TIME_STEP = 1e-6  # seconds: times are written to the microsecond
_EPOCH = datetime(1970, 1, 1)
_SERIAL_OF_1970 = 25569  # spreadsheets count days from 30 December 1899
_FIRST_SERIAL, _LAST_SERIAL = 32_874, 54_789  # 1990 and 2050
_LAST_TIMESTAMP = 253402300799  # the end of the year 9999
FINER_UNITS_FROM = 1e11
_FINER_UNITS = ((1e17, 10**9), (1e14, 10**6), (FINER_UNITS_FROM, 10**3))  # from this size on
_NO_TIMES = (bool, dict, list)

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPREADSHEET = re.compile(
    r"(?:[a-z]{3,9},\s+)?(\d{1,4}|[a-z]{3,9})[-/. ]+(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:[ t,]+(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+|:\d{3})?))?\s*([ap]m)?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?"
)
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?")


class AmbiguousDate(InputError):
    """A date that reads both as day, month and as month, day."""


def as_time(value: Any, date_order: str | None = None, zone: tzinfo | None = None) -> float:
    """Read a time; NaN if it is missing. A timestamp without a zone is in this one, or in UTC."""
    kind = type(value)
    if kind is datetime and value.tzinfo and value.year > 1973:
        return float(value.timestamp())
    if (kind is int or kind is float) and 0 <= value < FINER_UNITS_FROM and date_order != "serial":
        return float(value)
    read: float | str | None
    if kind is str and _is_iso_date(value):
        read = value.strip()
    elif isinstance(value, date):
        if isinstance(value, datetime) and value.fold and zone and not value.tzinfo:
            value = value.replace(tzinfo=zone)  # it says which of two equal hours it means
        read = as_value(value := value.isoformat())
    elif isinstance(value, _NO_TIMES):
        raise _refuse_time(value)
    else:
        read = as_value(value)
    if read is None:
        return math.nan
    if date_order == "serial" and isinstance(read, float):
        read = round((read - _SERIAL_OF_1970) * 86400, 3)
        read = localize(read, zone) if 0 < read < _LAST_TIMESTAMP else read
    elif isinstance(read, str):
        is_number = read.isascii() and read.isdigit()
        read = float(read) if is_number else _parse_timestamp(read, date_order, zone)
    for least, per_second in _FINER_UNITS:
        if read >= least:
            # A float cannot hold nanoseconds, and rounding twice would move a window's edge.
            is_whole = type(value) is int or (type(value) is str and value.strip().isdecimal())
            read = (int(value) if is_whole and read < 1e30 else read) / per_second
            break
    if abs(read) > _LAST_TIMESTAMP:
        raise _refuse_time(value)
    return read


def _is_iso_date(text: str) -> bool:
    """A quick sign that a text is neither a number nor missing."""
    return text[4:8:3] == "--" and text[0].isdigit() and text.isascii()


def looks_like_time(value: Any) -> bool:
    """Whether a value is a date in words or digits, even one whose order is in doubt."""
    if not isinstance(value, str):
        return False
    try:
        return not value.isdigit() and as_time(value) >= FIRST_TIMESTAMP
    except InputError as error:
        return isinstance(error, AmbiguousDate)


def lacks_zone(value: Any, date_order: str | None) -> bool | None:
    """Whether `--timezone` would move a time. None for what is no timestamp."""
    for order in (date_order, "dmy"):
        with suppress(InputError):
            if (time := as_time(value, order)) >= FIRST_TIMESTAMP:
                return time != as_time(value, order, timezone(timedelta(hours=1)))
    return None


def may_be_serial_days(least: float, greatest: float) -> bool:
    return bool(least >= _FIRST_SERIAL and greatest <= _LAST_SERIAL)


def is_time_of_day(value: Any) -> bool:
    return isinstance(value, str) and bool(_TIME_OF_DAY.fullmatch(value.strip().lower()))


def time_json(time: float) -> str | int | float | None:
    """Write a time as alerts and the API show it."""
    if math.isnan(time):
        return None
    if not FIRST_TIMESTAMP <= time <= _LAST_TIMESTAMP:
        return int(time) if float(time).is_integer() else float(time)
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")


def format_time(time: float, zone: tzinfo | None = None) -> str:
    """Write a time for a person."""
    if not FIRST_TIMESTAMP <= time <= _LAST_TIMESTAMP - 86400:
        return f"{time:.10g}"
    moment = datetime.fromtimestamp(time, zone or UTC)
    return moment.strftime("%Y-%m-%d %H:%M:%S %Z" if moment.second else "%Y-%m-%d %H:%M %Z")


def _parse_timestamp(written: str, date_order: str | None, zone: tzinfo | None) -> float:
    try:
        moment = datetime.fromisoformat(written)
    except ValueError:
        moment = _parse_spreadsheet_time(written, date_order)
    if moment.tzinfo:
        return moment.timestamp()
    return localize((moment - _EPOCH).total_seconds(), zone)


def _parse_spreadsheet_time(written: str, date_order: str | None) -> datetime:
    match = _SPREADSHEET.fullmatch(written.lower())
    if not match:
        raise _refuse_time(written)
    first, second, third, hour, minute, seconds, half = match.groups()[:7]
    utc, sign, zone_hour, zone_minute = match.groups()[7:]
    hours = int(hour or 0) % 12 + 12 * (half == "pm") if half else int(hour or 0)
    zone = timedelta(hours=int(zone_hour or 0), minutes=int(zone_minute or 0))
    try:
        year, month, day = _parse_calendar_day(first, second, third, date_order)
        minutes, rest = int(minute or 0), float(re.sub("[,:]", ".", seconds or "0"))
        ends_day = (hours, minutes, rest) == (24, 0, 0)  # as SQL's TIME may
        moment = datetime(year, month, day, 0 if ends_day else hours, minutes)
        moment += timedelta(days=ends_day, seconds=rest)
        stated = timezone(-zone if sign == "-" else zone) if utc or sign else None
        return moment.replace(tzinfo=stated)
    except AmbiguousDate:
        raise AmbiguousDate(
            f"has the date {written!r}, which could be day first or month first; "
            "settle it with --date-order dmy or --date-order mdy"
        ) from None
    except (ValueError, OverflowError):
        raise _refuse_time(written) from None


def _parse_calendar_day(
    first: str, second: str, third: str, order: str | None
) -> tuple[int, int, int]:
    def month(word: str) -> int:
        return int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1

    if first.isdigit() and len(first) == 4:
        return int(first), month(second), int(third)
    year = int(third)
    if len(third) <= 2:
        year += 1900 if year >= 69 else 2000
    if not (first.isdigit() and second.isdigit()):
        order = "dmy" if first.isdigit() else "mdy"
    elif order not in ("dmy", "mdy"):
        if int(first) != int(second) and max(int(first), int(second)) <= 12:
            raise AmbiguousDate
        order = "dmy" if int(first) > 12 else "mdy"
    day, month_word = (first, second) if order == "dmy" else (second, first)
    return year, month(month_word), int(day)


def _refuse_time(value: Any) -> InputError:
    hint = "; name the date with --time, and this field with --time-of-day" * is_time_of_day(value)
    return InputError(
        "must be a time such as 2026-01-05T10:00:00Z, epoch seconds or a number, not "
        f"{brief(value)}{hint}"
    )
