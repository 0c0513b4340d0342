"""The quickest way to map readings: many flat objects at once, a field at a time.

It takes only what `FamiliarReader` would, and of that only objects whose fields it has seen in a
few samples. They are made into one type with all those fields, so JSON needs no dictionaries.
Nor do records that come as columns.
"""

import math
import struct
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.errors import InputError
from qarma.core.events.familiar import FamiliarReader, Unfamiliar
from qarma.core.events.fields import Role, Roles

_SAMPLES = 12  # enough to meet the few shapes that take turns in a stream
_LEAST_FILLED = 0.5  # of the fields, in a usual object: each that it lacks costs time too
_MOST_FIELDS = 2000
_LONGEST_PAUSE = 64  # runs that are not even tried, when they fail time and again
_NUMBER, _PLAIN = float | bool | None, str | int | float | bool | None
_NO_CELL = 0, math.nan


class Run(NamedTuple):
    entities: list[Any]  # as they were sent
    times: list[Any]
    codes: Ints  # a row for each object
    values: Floats  # NaN where there is no cell


class Columns(NamedTuple):
    """Records of one schema. A column is read when it is asked for, and has None for a gap."""

    keys: frozenset[str]
    read: Callable[[str], Sequence[Any]]


class _Layout(NamedTuple):
    kinds: dict[str, Any]  # by key
    decoder: msgspec.json.Decoder[Any]
    codes: list[int]  # of the numbers, which come first
    others: list[tuple[str, Role]]


class FlatReader:
    """Reads records that have been decoded."""

    def __init__(self, roles: Roles, familiar: FamiliarReader) -> None:
        self._role_of, self._familiar = roles.of, familiar
        self._layout: _Layout | None = None
        self._misses = self._pause = 0

    def read(self, objects: Any) -> Run | None:
        """Returns nothing if any of them needs more care."""
        if self._pause:
            self._pause -= 1
            return None
        try:
            self._layout = self._layout or self._lay_out(objects)
            run = self._read_fields(objects, self._layout)
        except (Unfamiliar, InputError, ValueError, TypeError, RecursionError):
            self._layout = None
            self._pause, self._misses = self._misses, min(2 * self._misses + 1, _LONGEST_PAUSE)
            return None
        self._misses //= 2
        return run

    def _sample_keys(self, objects: Any) -> Sequence[Collection[str]]:
        return [msgspec.convert(sample, dict[str, Any]) for sample in _take_samples(objects)]

    def _read_rows(self, objects: Any, layout: _Layout) -> Iterable[tuple[Any, ...]]:
        readings = msgspec.convert(objects, list[layout.decoder.type])  # type: ignore[name-defined]
        return map(msgspec.structs.astuple, readings)

    def _lay_out(self, objects: Any) -> _Layout:
        samples = self._sample_keys(objects)
        keys = sorted(set(chain(*samples)))
        usual = sum(map(len, samples)) / len(samples)
        if not 0 < len(keys) <= min(usual / _LEAST_FILLED, _MOST_FIELDS):
            raise Unfamiliar
        codes = {k: code for k in keys if (code := self._familiar.get_number_code(k)) is not None}
        others = [(key, self._role_of(key.strip())) for key in keys if key not in codes]
        roles = [role for _, role in others if role not in (Role.DATA, Role.IGNORE)]
        if len(set(roles)) < len(roles) or not set(roles) <= {Role.ENTITY, Role.TIME}:
            raise Unfamiliar
        kinds: dict[str, Any] = dict.fromkeys(codes, _NUMBER)
        kinds |= {key: Any if role is Role.TIME else _PLAIN for key, role in others}
        return _Layout(kinds, _make_decoder(tuple(kinds.items())), list(codes.values()), others)

    def _read_fields(self, objects: Any, layout: _Layout) -> Run:
        fields = list(chain.from_iterable(self._read_rows(objects, layout)))
        width = len(layout.kinds)
        absent = [None] * (count := len(fields) // width)
        codes, heads = np.zeros((count, width), np.int32), dict[Role, list[Any]]()
        codes[:, : len(layout.codes)] = layout.codes
        for place, (key, role) in enumerate(layout.others, len(layout.codes)):
            heads[role] = sent = fields[place::width]
            if role is Role.DATA and (name := key.strip()):
                find = self._familiar.find_cell
                cells = {value: find("", key, name, value) or _NO_CELL for value in set(sent)}
                codes[:, place], fields[place::width] = zip(
                    *map(cells.__getitem__, sent), strict=True
                )
                if self._familiar.get_number_code(key) is not None:
                    self._layout = None  # the next has this field among the numbers
            else:
                fields[place::width] = [math.nan] * count
        try:
            values = np.frombuffer(struct.pack(f"{len(fields)}d", *fields))
        except struct.error:  # numpy is slower, but takes a null
            values = np.array(fields, np.float64)
        return Run(heads.get(Role.ENTITY, absent), heads.get(Role.TIME, absent), codes, values)


class FlatJsonReader(FlatReader):
    """Reads the texts of records."""

    def _sample_keys(self, objects: Sequence[bytes]) -> Sequence[Collection[str]]:
        return [msgspec.json.decode(text, type=dict[str, Any]) for text in _take_samples(objects)]

    def _read_rows(self, objects: Sequence[bytes], layout: _Layout) -> Iterable[tuple[Any, ...]]:
        return map(msgspec.structs.astuple, map(layout.decoder.decode, objects))


class FlatColumnReader(FlatReader):
    """Reads the columns of records."""

    def _sample_keys(self, objects: Columns) -> Sequence[Collection[str]]:
        return [objects.keys]

    def _read_rows(self, objects: Columns, layout: _Layout) -> Iterable[tuple[Any, ...]]:
        if objects.keys != layout.kinds.keys():
            raise Unfamiliar
        columns = [
            msgspec.convert(objects.read(key), list[kind])  # type: ignore[valid-type]
            for key, kind in layout.kinds.items()
        ]
        return zip(*columns, strict=True)


def _take_samples(objects: Sequence[Any]) -> Sequence[Any]:
    step = len(objects) // _SAMPLES | 1  # odd, or two shapes in turns could look like one
    return objects[::step]


@lru_cache(maxsize=16)
def _make_decoder(kinds: tuple[tuple[str, Any], ...]) -> msgspec.json.Decoder[Any]:
    keys = {f"field{place}": key for place, (key, _) in enumerate(kinds)}
    fields = [(name, kind, None) for name, (_, kind) in zip(keys, kinds, strict=True)]
    reading = msgspec.defstruct(
        "Reading", fields, rename=keys, forbid_unknown_fields=True, gc=False
    )
    return msgspec.json.Decoder(reading)
