"""Settings that hold only for the files whose names match a pattern."""

import re
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

from qarma.core.base.errors import suggestion

OF_LAYOUT = ("columns", "header_line", "delimiter", "quoting", "decimal", "encoding", "sheet")
OF_EVENTS = ("entity", "time", "time_of_day", "date_order", "timezone", "envelope", "events_in")
RENAME = "rename"
_WRITTEN = re.compile(r"(.+?):\s*([a-z_-]+)\s*=(.*)", re.DOTALL)


class OwnSetting(NamedTuple):
    pattern: str
    name: str
    value: str

    def __str__(self) -> str:
        return f"{self.pattern}: {self.name}={self.value}"


def parse_own_setting(given: Any) -> OwnSetting:
    if not (match := _WRITTEN.fullmatch(str(given))) or not PurePath(match[1].strip()).parts:
        raise ValueError(f"must be 'PATTERN: SETTING=VALUE', not {given!r}")
    own = OwnSetting(match[1].strip(), match[2].replace("-", "_"), match[3])
    if own.name not in (names := [*OF_LAYOUT, *OF_EVENTS, RENAME]):
        hint = suggestion(own.name, names) or f"; it can have {', '.join(names)}"
        raise ValueError(f"cannot give a file its own {own.name!r}{hint}")
    if own.name == RENAME and not all(map(str.strip, own.value.partition("="))):
        raise ValueError(f"must rename an entity as in 'rename=OLD=NEW', not {own.value!r}")
    return own


def spell_own_settings(by_pattern: Mapping[str, Any]) -> list[str]:
    """From tables such as `{"log.csv": {"date_order": "dmy"}}` to what the flag takes."""
    spelled = []
    for pattern, settings in by_pattern.items():
        if not isinstance(settings, Mapping):
            raise ValueError(f"must have a table of settings for {pattern!r}, not {settings!r}")
        for name, value in settings.items():
            if isinstance(value, Mapping):
                value = [f"{old}={new}" for old, new in value.items()]
            values = value if isinstance(value, list | tuple) else [value]
            values = [join_names(values)] if name == "columns" and values is value else values
            spelled += [f"{pattern}: {name}={each}" for each in values]
    return spelled


def join_names(names: Iterable[str]) -> str:
    """As `--columns` takes them."""
    return ",".join('"{}"'.format(n.replace('"', '""')) if "," in n else n for n in map(str, names))


def matches(path: str, pattern: str) -> bool:
    """A name without a folder matches in any folder, so that a settings file can hold it."""
    return PurePath(path).name == pattern or PurePath(path).match(pattern)


def find_own(path: str, settings: Iterable[OwnSetting]) -> tuple[dict[str, str], dict[str, str]]:
    """A file's settings, of which a later one wins; and the new names of its entities."""
    own = [each for each in settings if matches(path, each.pattern)]
    renamed = (each.value.partition("=") for each in own if each.name == RENAME)
    values = {each.name: each.value for each in own if each.name != RENAME}
    return values, {old.strip(): new.strip() for old, _, new in renamed}
