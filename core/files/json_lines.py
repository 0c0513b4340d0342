"""Reads JSON Lines, or a JSON array of events."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec

from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.mapping import MAX_NESTING
from qarma.core.events.tables import Table
from qarma.core.events.values import as_value
from qarma.core.files.columns import stray_notice

_START = re.compile(
    rb"\s*((#|//|```)[^\n]*\n\s*)*"
    rb'(null\s*\n\s*)*(\{\s*["\'}]|\[\s*([{["\]]|null|\d+\s*(,\s*\d+\s*)*\]\s*(\n|$)))'
)
_BASKET, _BASKET_OR_EMPTY = re.compile(r'\[\s*["\d]'), re.compile(r'\[\s*["\d\]]')
_GAP = re.compile(r"(\s|,|\x1e|(#|//|```)[^\n]*)*")


def looks_like_json(data: bytes) -> bool:
    return bool(_START.match(data))


def read_json(data: bytes, name: str, has_baskets: bool) -> Table:
    try:
        decode = msgspec.json.Decoder(dict).decode
        numbered = [(n, decode(line)) for n, line in enumerate(data.split(b"\n"), 1) if line]
    except (ValueError, RecursionError):
        numbered = list(_decode_values(data.decode(), name, has_baskets))
    return Table.of_lines(name, numbered)


def _decode_values(text: str, name: str, has_baskets: bool) -> Iterator[tuple[int, Any]]:
    """Yield objects however they are laid out, with NaN allowed, and those in arrays one by one."""
    decoder, at, line, counted, in_array = json.JSONDecoder(), 0, 1, 0, False
    while (gap := _GAP.match(text, at)) and (at := gap.end()) < len(text):
        is_basket = (_BASKET_OR_EMPTY if has_baskets else _BASKET).match(text, at)
        if text[at] == ("]" if in_array else "[") and not is_basket:
            in_array, at = not in_array, at + 1
            continue
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too deep or too long")
            raise InputError(f"{name}, line {line}: this is not valid JSON: {cause}") from None
        yield line, value
    if in_array:
        raise InputError(f"{name}: the JSON array is never closed; is the file cut short?")


def _walk_leaves(record: Any, prefix: str = "") -> Iterator[tuple[str, dict[str, Any], str]]:
    for key, value in record.items() if type(record) is dict else ():
        if type(value) is dict and prefix.count(".") < MAX_NESTING:
            yield from _walk_leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, record, key


def drop_strays(table: Table, roles: Roles, notify: Notify) -> None:
    """As in a column of a table: a word among numbers is reported, and counts as missing."""
    if table.records is None or table.lines is None:
        return
    records, lines, source = table.records, table.lines.tolist(), table.source
    kinds: set[tuple[str, type]] = set()
    for record in records:
        if type(record) is dict:
            kinds.update(zip(record, map(type, record.values()), strict=True))
    if not any(kind in (str, dict) and roles.of(key) is Role.DATA for key, kind in kinds):
        return
    numbers: Counter[str] = Counter()
    words: dict[str, list[tuple[int, dict[str, Any], str]]] = {}
    for line, record in zip(lines, records, strict=True):
        for name, holder, key in _walk_leaves(record):
            value = holder[key]
            if type(value) is str and roles.of(name) is Role.DATA:
                value = as_value(value)
                if type(value) is str:
                    words.setdefault(name, []).append((line, holder, key))
            if type(value) in (int, float):
                numbers[name] += 1
    for name, strays in words.items():
        if len(strays) <= numbers[name]:
            _, holder, key = strays[0]
            notify(stray_notice(source, name, holder[key], [line for line, _, _ in strays]))
            for _, holder, key in strays:
                holder[key] = None
