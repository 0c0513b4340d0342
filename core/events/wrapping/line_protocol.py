"""Reads InfluxDB's line protocol: `measurement,tag=text field=1.5,other=2i timestamp`."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import msgspec

from qarma.core.base.errors import InputError
from qarma.core.events.values import brief

# A backslash takes the next character with it. The possessive forms keep matching linear.
_KEY = r"(?:[^\\,= \n]++|\\.)++"
_MEASUREMENT = re.compile(r"(?:[^\\, \n]++|\\.)++")
_TAG = re.compile(rf",({_KEY})=((?:[^\\, \n]++|\\.)++)")
_STRING = r'"(?:[^"\\]++|\\[\s\S])*+"'
_FIELD = re.compile(rf'({_KEY})=({_STRING}|[^,\s"]++)(,?)')
_SPACES = re.compile(r" +")
_END = re.compile(r"(?: +(-?[0-9]{1,19}))?\s*")
_FLOAT = re.compile(r"[+-]?([0-9]++\.?[0-9]*+|\.[0-9]++)([eE][+-]?[0-9]++)?")
_INTEGER = re.compile(r"[+-]?[0-9]{1,19}i|[0-9]{1,20}u")
_TRUTHS = dict.fromkeys(["t", "T", "true", "True", "TRUE"], True) | dict.fromkeys(
    ["f", "F", "false", "False", "FALSE"], False
)
_WORD = r"[^\\,= \n]++"
_SIMPLE_HEAD, _TIMESTAMP = (
    re.compile(rf"{_WORD}(?:,{_WORD}={_WORD})*+"),
    re.compile("-?[0-9]{1,19}"),
)
_NO_SIGNS = bytes(set(range(256)) - set(b',="\\ \t\r\n'))
_SIMPLE_SIGNS = re.compile(rb'(?:=(?:" *+")?+,)++')
_UNLIKE_JSON = re.compile(r"=(-?+[0-9]++[iu]|[tTfF][A-Za-z]*+|-0)(?=,)")
_read_json_fields = msgspec.json.Decoder(dict[str, float | str]).decode
_ESCAPED_IN_NAME, _ESCAPED_IN_STRING = re.compile(r"\\([,= \\])"), re.compile(r'\\(["\\])')
_MOST_LINES_IN_POINT, _MOST_BROKEN_STRINGS = 100, 8  # so that bad lines cost little


def split_points(text: str) -> Iterator[tuple[int, str]]:
    """Yield each point with the number of its line. Comments and empty lines are passed over."""
    lines, at = text.rstrip().split("\n"), 0
    while at < len(lines):
        point, count = lines[at].strip(), 1
        if point and not point.startswith("#"):
            if '="' in point and at + 1 < len(lines) and not is_point(point):
                point, count = _join_lines(lines[at : at + _MOST_LINES_IN_POINT])
            yield at + 1, point
        at += count


def _join_lines(lines: list[str]) -> tuple[str, int]:
    """A string may hold line breaks. One that is never closed must not take good points along."""
    tries = 0
    for count, line in enumerate(lines[1:], 2):
        if tries == _MOST_BROKEN_STRINGS or is_point(line.strip()):
            break
        if '"' in line:
            tries += 1
            if is_point(joined := "\n".join(lines[:count]).strip()):
                return joined, count
    return lines[0].strip(), 1


def looks_like_line_protocol(data: bytes) -> bool:
    first = list(islice(split_points(data[:65536].decode(errors="replace")), 5))
    return 2 * sum(is_point(point) for _, point in first) > len(first)


def is_point(point: str) -> bool:
    try:
        parse_point(point)
    except InputError:
        return False
    return True


def parse_point(point: str) -> dict[str, Any]:
    """Return the point as Telegraf would write it in JSON."""
    return _parse_simple_point(point) or _parse_any_point(point)


def _parse_simple_point(point: str) -> dict[str, Any] | None:
    """Most points have no backslash, and no `,` or `=` in a text. Returns nothing for others."""
    head, _, rest = point.partition(" ")
    body, _, end = rest.rpartition(" ")
    timestamp = int(end) if _TIMESTAMP.fullmatch(end) else None
    try:
        fields = _parse_simple_fields(f"{rest if timestamp is None else body},")
    except ValueError:
        return None
    if not (fields and _SIMPLE_HEAD.fullmatch(head)):
        return None
    name, *tags = head.split(",")
    named = dict([tag.split("=") for tag in tags])
    return {"name": name, "tags": named, "fields": fields, "timestamp": timestamp}


def _parse_simple_fields(body: str) -> dict[str, Any] | None:
    """Rewrites them as JSON, whose decoder is several times as fast. Each ends with a comma."""
    signs = body.encode().translate(None, _NO_SIGNS)
    if not _SIMPLE_SIGNS.fullmatch(signs):
        return None
    parts = _UNLIKE_JSON.split(body)  # every second one is such a value
    pairs = "=0".join(parts[::2])[:-1].replace("=", '":').replace(",", ',"')
    fields: dict[str, Any] = _read_json_fields(f'{{"{pairs}}}')
    if "" in fields or len(fields) != signs.count(b"="):
        return None
    for at in range(1, len(parts), 2):
        name = parts[at - 1].rpartition(",")[2]
        fields[name] = _parse_value(name, parts[at])
    return fields


def _parse_any_point(point: str) -> dict[str, Any]:
    measurement = _MEASUREMENT.match(point)
    if not measurement:
        raise _refuse("a measurement", point, 0)
    at, tags, fields = measurement.end(), {}, {}
    while tag := _TAG.match(point, at):
        tags[_unescape(tag[1])], at = _unescape(tag[2]), tag.end()
    if not (gap := _SPACES.match(point, at)):
        raise _refuse("a tag such as ,machine=a or a space", point, at)
    at, has_more = gap.end(), True
    while has_more:
        if not (field := _FIELD.match(point, at)):
            raise _refuse("a field such as heat=1.5", point, at)
        name = _unescape(field[1])
        fields[name], at, has_more = _parse_value(name, field[2]), field.end(), bool(field[3])
    if not (end := _END.fullmatch(point, at)):
        raise _refuse("a timestamp or the end of the line", point, at)
    timestamp = int(end[1]) if end[1] else None
    name = _unescape(measurement[0])
    return {"name": name, "tags": tags, "fields": fields, "timestamp": timestamp}


def _parse_value(name: str, written: str) -> Any:
    if written in _TRUTHS:
        return _TRUTHS[written]
    if written[0] == '"':
        text = written[1:-1]
        return _ESCAPED_IN_STRING.sub(r"\1", text) if "\\" in text else text
    if _INTEGER.fullmatch(written):
        return int(written[:-1])
    if _FLOAT.fullmatch(written):
        return float(written)
    raise InputError(
        f"this is not line protocol: the field {brief(name)} must be a number, a Boolean or text "
        f"in double quotes, not {brief(written)}"
    )


def _unescape(name: str) -> str:
    return _ESCAPED_IN_NAME.sub(r"\1", name) if "\\" in name else name


def _refuse(wanted: str, point: str, at: int) -> InputError:
    found = brief(point[at : at + 30]) if at < len(point) else "the end of the line"
    return InputError(f"this is not line protocol: expected {wanted}, and found {found}")
