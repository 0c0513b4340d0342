"""The quick way to map a reading that brings no new column and breaks no rule.

Most records of a stream have one of a few shapes: the same fields in the same order. The numbers
of a known shape become cells in one step, and only its other fields are looked at one by one.
"""

import math
import struct
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

from qarma.core.events.cell_buffer import CellBuffer
from qarma.core.events.fields import Role, Roles
from qarma.core.events.mapped import VALUE
from qarma.core.events.values import as_value, checked_name

_MOST_REMEMBERED = 100_000  # fields of all shapes: a few megabytes, if each record has a new one
# A common shape is still soon remembered, and those that never come again cost little. It is a
# prime, so that shapes which take turns all get theirs.
_REMEMBER_ONE_IN = 13
_NUMBERS = frozenset([float, int, bool, type(None)])
_PLAIN = _NUMBERS | {str}
_DATA, _ENTITY, _TIME, _IGNORE = Role.DATA, Role.ENTITY, Role.TIME, Role.IGNORE
_ABSENT = object()
# A state or a mode is one of a few short texts, which come again and again.
_LONGEST_WORD, _read_text = 100, lru_cache(4096)(as_value)


_Field = tuple[str, str, Role]  # its key, its full name and its role


class Unfamiliar(Exception):
    """A record that needs all of the mapper's rules."""


class _Shape(NamedTuple):
    codes: bytes  # of the columns of its numbers
    pack: Callable[..., bytes]  # its numbers
    other_places: list[int]  # the last one first
    others: list[_Field]


class FamiliarReader:
    """Appends to the buffer as it reads, so the caller drops the cells of a record that fails."""

    def __init__(self, roles: Roles, cells: CellBuffer, most_fields: int, most_depth: int) -> None:
        self._role_of, self._cells = roles.of, cells
        self._most_fields, self._most_depth = most_fields, most_depth
        self._number_codes: dict[str, dict[str, int]] = {}  # by prefix and key
        self._shapes: dict[tuple[Any, ...], _Shape] = {}  # by prefix and keys
        self._remembered = self._unknown = self._fields = 0
        self._entity: Any = _ABSENT
        self._time: Any = _ABSENT

    def read(self, record: dict[Any, Any]) -> tuple[Any, Any]:
        """Return the entity and the time as they were sent, or raise `Unfamiliar`."""
        self._entity = self._time = _ABSENT
        self._fields = 0
        self._read_object(record, "", 1)
        entity, time = self._entity, self._time
        return None if entity is _ABSENT else entity, None if time is _ABSENT else time

    def _read_object(self, record: dict[Any, Any], prefix: str, depth: int) -> None:
        self._fields += len(record)
        if self._fields > self._most_fields:
            raise Unfamiliar
        keys, packed = (prefix, *record), None
        if shape := self._shapes.get(keys):
            codes, pack, other_places, others = shape
            numbers = [*record.values()]
            for place in other_places:
                del numbers[place]
            packed = _pack_numbers(pack, numbers)
        if packed is None:
            codes, packed, others = self._sort_fields(keys, record)
        self._cells.column.frombytes(codes)
        self._cells.value.frombytes(packed)

        for key, name, role in others:
            value = record[key]
            if role is _ENTITY and self._entity is _ABSENT:
                self._entity = value
            elif role is _TIME and self._time is _ABSENT:
                self._time = value
            elif role is _DATA and name:
                if type(value) in _PLAIN:
                    self._read_value(prefix, key, name, value)
                elif depth < self._most_depth:
                    self._read_nested(prefix, key, name, value, depth)
                else:
                    raise Unfamiliar
            elif role is not _IGNORE and not (role is Role.FAILURE_END and value is None):
                raise Unfamiliar

    def _sort_fields(
        self, keys: tuple[Any, ...], record: dict[Any, Any]
    ) -> tuple[bytes, bytes, list[_Field]]:
        """Return the packed codes and values of the numbers, and the other fields."""
        prefix = keys[0]
        known = self._number_codes.get(prefix, {})
        codes, numbers, other_places, others = [], [], list[int](), []
        for key, value in record.items():
            if key in known and type(value) in _NUMBERS:
                codes.append(known[key])
                numbers.append(value)
            elif type(key) is str:
                other_places.append(len(numbers) + len(other_places))
                others.append((key, name := prefix + key.strip(), self._role_of(name)))
            else:
                raise Unfamiliar
        pack_codes, pack = _make_packers(len(codes))
        if (packed := _pack_numbers(pack, numbers)) is None:
            raise Unfamiliar  # a whole number that no float can hold
        packed_codes = pack_codes(*codes)
        self._unknown += 1
        if self._unknown % _REMEMBER_ONE_IN == 0:
            if self._remembered > _MOST_REMEMBERED:
                self._forget_shapes()
            self._remembered += len(keys)
            self._shapes[keys] = _Shape(packed_codes, pack, other_places[::-1], others)
        return packed_codes, packed, others

    def _forget_shapes(self) -> None:
        self._shapes, self._remembered = {}, 0

    def get_number_code(self, key: str) -> int | None:
        """Of a field at the top, if every number in it goes straight to that column."""
        return self._number_codes.get("", {}).get(key)

    def find_cell(self, prefix: str, key: str, name: str, value: Any) -> tuple[int, float] | None:
        """A plain value's column and number, unless it is missing; or raise `Unfamiliar`."""
        is_word = type(value) is str and len(value) <= _LONGEST_WORD
        if (read := _read_text(value) if is_word else as_value(value)) is None:
            return None
        cells = self._cells
        if isinstance(read, str):
            code, read = cells.codes.get((f"{name}={read}", None)), 0.0
        elif (code := cells.codes.get((name, VALUE))) is None:
            pass
        elif cells.is_exact[code]:
            code = code if ((name, VALUE), read) in cells.admitted else None
        elif key not in self._number_codes.get(prefix, ()) and name == prefix + key:
            self._number_codes.setdefault(prefix, {})[key] = code
            self._forget_shapes()  # they count this field among the others
        if code is None:
            raise Unfamiliar
        return code, read

    def _read_value(self, prefix: str, key: str, name: str, value: Any) -> None:
        if cell := self.find_cell(prefix, key, name, value):
            self._cells.column.append(cell[0])
            self._cells.value.append(cell[1])

    def _read_nested(self, prefix: str, key: str, name: str, value: Any, depth: int) -> None:
        if type(value) is dict:
            self._read_object(value, f"{checked_name(name)}.", depth + 1)
            return
        if type(value) is not list or not _PLAIN.issuperset(map(type, value)):
            raise Unfamiliar
        self._fields += len(value)
        if self._fields > self._most_fields:
            raise Unfamiliar
        for each in value:
            self._read_value(prefix, key, name, each)


@cache
def _make_packers(count: int) -> tuple[Callable[..., bytes], Callable[..., bytes]]:
    return struct.Struct(f"{count}i").pack, struct.Struct(f"{count}d").pack


def _pack_numbers(pack: Callable[..., bytes], numbers: list[Any]) -> bytes | None:
    """Returns nothing if one of them is neither a number nor a null."""
    try:
        return pack(*numbers)
    except struct.error:
        try:
            return pack(*[math.nan if number is None else number for number in numbers])
        except struct.error:
            return None
