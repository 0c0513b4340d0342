"""Maps records, one at a time, to events."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain, repeat
from typing import Any

import numpy as np

from qarma.core.base.errors import InputError
from qarma.core.events.baskets import split_basket
from qarma.core.events.cell_buffer import Cell, CellBuffer, check_field
from qarma.core.events.familiar import FamiliarReader, Unfamiliar
from qarma.core.events.fields import Role, Roles
from qarma.core.events.flat_runs import Columns, FlatColumnReader, FlatJsonReader, FlatReader
from qarma.core.events.mapped import FAILURE_END, VALUE, Column, Events
from qarma.core.events.options import EventOptions
from qarma.core.events.repeated_hours import RepeatedHours
from qarma.core.events.times import as_time
from qarma.core.events.values import as_name, as_value, brief, fold, is_missing
from qarma.core.events.zones import Repeated

MAX_FIELDS = 10_000  # of one event, so that no message can make endless work
MAX_NESTING = 16  # deeper than real events, and far from Python's limit on recursion

# A fleet's names come again and again, and take long to check.
_NAMES_REMEMBERED, _LONGEST_REMEMBERED = 65_536, 200
_LONGEST_PAUSE = 50  # records that skip the quick way, when it fails time and again
_NESTED = (dict, list, tuple)
_DATA, _ENTITY, _TIME, _ITEM = Role.DATA, Role.ENTITY, Role.TIME, Role.ITEM


class Incomplete(InputError):
    """An event without its entity or its item. In a file, such rows are counted and left out."""


class _Names(dict[Any, Any]):
    """Remembers what short names were read as."""

    def __init__(self, read: Callable[[Any], str | None]) -> None:
        self._read = read

    def __missing__(self, sent: Any) -> str | None:
        name = self._read(sent)
        is_short = type(sent) in (str, bytes) and len(sent) <= _LONGEST_REMEMBERED
        is_number = type(sent) is int and 1 < sent < 2**53  # 0 and 1 would answer for booleans
        if is_short or is_number or sent is None:
            if len(self) >= _NAMES_REMEMBERED:
                self.clear()
            self[sent] = name
        return name


class Mapper:
    """Gathers events. One that is refused, with an `InputError`, leaves no trace.

    `admit` and `exact` are those of `CellBuffer`. An event with one of the `facts` fields needs no
    time.
    """

    def __init__(
        self,
        options: EventOptions,
        admit: Callable[[list[Column]], None] | None = None,
        *,
        needs_time: bool = False,
        facts: Iterable[str] = (),
        exact: list[str] | str | None = None,
    ) -> None:
        self._date_order, self._roles = options.date_order, Roles(options, unwrapped=True)
        self._has_baskets, self._zone = options.baskets, options.zone
        self.hours = RepeatedHours()
        self._needs_time, self._facts = needs_time, set(map(fold, facts))
        self._cells = CellBuffer(admit, exact)
        self._familiar = FamiliarReader(self._roles, self._cells, MAX_FIELDS, MAX_NESTING)
        self._flat_readers: dict[type, FlatReader] = {
            dict: FlatReader(self._roles, self._familiar),
            bytes: FlatJsonReader(self._roles, self._familiar),
            Columns: FlatColumnReader(self._roles, self._familiar),
        }
        self._misses = self._pause = 0
        self._names, self._keys = _Names(as_name), _Names(self._read_default_entity)
        self._last_time: tuple[Any, float] = (None, math.nan)
        self._reset()

    def _reset(self) -> None:
        self._entities: dict[str, int] = {}
        self._heads: list[int] = []  # per event: its entity, position, kind and count of cells
        self._times = array("d")
        self._repeated: list[tuple[int, Repeated]] = []

    def add(self, record: Any, position: int, default_entity: Any = None) -> None:
        """Map one record. `default_entity` stands in where it has no entity field."""
        if self._pause:
            self._pause -= 1
        elif self._add_familiar(record, position, default_entity):
            self._misses = 0
            return
        else:
            self._pause, self._misses = self._misses, min(self._misses + 1, _LONGEST_PAUSE)
        self._add_any(record, position, default_entity)

    def add_together(
        self,
        objects: list[dict[str, Any]] | list[bytes] | Columns,
        positions: Iterable[int],
        default_entities: Sequence[Any],
    ) -> bool:
        """Map all of these records, or texts in JSON, at once; or none. Says whether it could."""
        reader = self._flat_readers[Columns if isinstance(objects, Columns) else type(objects[0])]
        if self._has_baskets or not (run := reader.read(objects)):
            return False
        try:
            named = zip(map(self._names.__getitem__, run.entities), default_entities, strict=True)
            entities = [name or self._keys[default] for name, default in named]
            times = list(map(self._read_time, run.times))
        except InputError:
            return False
        if self._needs_time and any(map(math.isnan, times)):
            return False
        if self._zone:
            numbered = enumerate(times, len(self._times))
            self._repeated += [(row, time) for row, time in numbered if type(time) is Repeated]
        known = self._entities
        codes = [known.setdefault(entity, len(known)) for entity in entities]
        self._heads += chain(*zip(codes, positions, repeat(False), repeat(run.codes.shape[1])))
        self._times.fromlist(times)
        self._cells.column.frombytes(run.codes.tobytes())
        self._cells.value.frombytes(run.values.tobytes())
        return True

    def _add_familiar(self, record: Any, position: int, default_entity: Any) -> bool:
        """Whether it could. All refusals are left to `_add_any`."""
        if type(record) is not dict or self._has_baskets:
            return False
        first = len(self._cells.value)
        try:
            entity, time = self._familiar.read(record)
            entity = self._names[entity] or self._keys[default_entity]
            time = self._read_time(time)
            if self._needs_time and math.isnan(time):
                raise Unfamiliar
        except (Unfamiliar, InputError, TypeError):  # the last is of a name that has no hash
            self._cells.drop_from(first)
            return False
        self._append_head(entity, time, position, False, len(self._cells.value) - first)
        return True

    def _add_any(self, record: Any, position: int, default_entity: Any) -> None:
        basket = None
        if self._has_baskets:
            record, basket = split_basket(record, self._roles)
            if len(basket) > MAX_FIELDS:
                raise _refuse_too_many_fields()
        elif type(record) is not dict and not isinstance(record, Mapping):
            hint = "; if it is a basket, pass --baskets" * isinstance(record, list | tuple | set)
            raise InputError(f"an event must be an object with fields, not {brief(record)}{hint}")
        if len(record) > MAX_FIELDS:
            raise _refuse_too_many_fields()
        entity, time, end, item, data = self._split_fields(record.items())
        if entity is None:
            entity = self._read_default_entity(default_entity)
        if self._needs_time and math.isnan(time) and not self._has_fact(data):
            raise InputError(f"no time: windows need the field {self._roles.wanted(Role.TIME)}")
        cells: list[Cell]
        if basket is not None:
            cells = [((name, None), 0.0) for name in basket]
        elif item is None:
            cells = [
                ((name, VALUE), value) if type(value) is float else ((f"{name}={value}", None), 0.0)
                for name, value in data
            ]
        else:
            cells = [((item, name), value) for name, value in data if type(value) is float]
            cells = cells or [((item, None), 0.0)]
        if not math.isnan(end):
            cells.append((FAILURE_END[:2], end))
        self._cells.append(cells)
        is_transaction = item is not None or basket is not None
        self._append_head(entity, time, position, is_transaction, len(cells))

    def _append_head(
        self, entity: str, time: float, position: int, is_transaction: bool, width: int
    ) -> None:
        if type(time) is Repeated:
            self._repeated.append((len(self._times), time))
        code = self._entities.setdefault(entity, len(self._entities))
        self._heads += code, position, is_transaction, width
        self._times.append(time)

    def _has_fact(self, data: list[tuple[str, Any]]) -> bool:
        return any(fold(name) in self._facts for name, _ in data)

    def finish(self) -> Events:
        """Hand over the events gathered so far, and start afresh."""
        heads = np.array(self._heads, np.int64).reshape(-1, 4)
        entity, position, is_transaction, width = np.ascontiguousarray(heads.T)
        columns, cell_event, cell_column, cell_value = self._cells.finish(width)
        events = Events(
            entities=list(self._entities),
            entity=entity.astype(np.int32),
            time=np.array(self._times),
            position=position,
            is_transaction=is_transaction.astype(np.bool_),
            columns=columns,
            cell_event=cell_event,
            cell_column=cell_column,
            cell_value=cell_value,
        )
        if self._repeated:
            self.hours.place(events, self._repeated)
        self._reset()
        return events

    def _split_fields(
        self, fields: Iterable[tuple[Any, Any]], flat: bool = False
    ) -> tuple[str | None, float, float, str | None, list[tuple[str, Any]]]:
        """Return the entity, the time, a failure's end, the item, and the fields with a value."""
        entity = item = None
        time, end, has_item, role_of = math.nan, math.nan, False, self._roles.of
        data: list[tuple[str, Any]] = []
        for key, value in fields:
            name = key.strip() if type(key) is str else str(key)
            role, kind = role_of(name), type(value)
            if role is _DATA and name and kind is float:
                if value - value == 0:  # finite
                    data.append((name, value))
            elif not flat and kind is not str and isinstance(value, _NESTED):
                return self._split_fields(self._flatten_fields(fields), flat=True)
            else:
                try:
                    if role is _DATA:
                        if name and (read := as_value(value)) is not None:
                            data.append((name, read))
                    elif role is _ENTITY:
                        entity = entity or as_name(value)
                    elif role is _ITEM:
                        item, has_item = item or as_name(value), True
                    elif role is _TIME and math.isnan(time):
                        time = self._read_time(value)
                    elif role is Role.FAILURE_END:
                        end = as_time(value, self._date_order, self._zone)
                except InputError as error:
                    raise type(error)(f"the field {brief(name)} {error}") from None
        if has_item and item is None:
            raise Incomplete(f"no item: the field {self._roles.wanted(Role.ITEM)} is empty")
        return entity, time, end, item, data

    def _flatten_fields(self, fields: Iterable[tuple[Any, Any]]) -> list[tuple[str, Any]]:
        flat, identity = [], dict[str, Any]()
        for key, value in fields:
            for name, leaf in self._walk_leaves(str(key).strip(), value, 1):
                flat.append((name, leaf))
                if len(flat) > MAX_FIELDS:
                    raise _refuse_too_many_fields()
                if self._roles.of(name) not in (_ENTITY, _TIME) or isinstance(leaf, _NESTED):
                    continue
                if not is_missing(leaf) and identity.setdefault(name, leaf) != leaf:
                    raise InputError(
                        f"the field {brief(name)} is both {brief(identity[name])} and "
                        f"{brief(leaf)}; name the array of events with --events-in"
                    )
        return flat

    def _walk_leaves(self, name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
        """Join nested names with dots. A list holds several values of one field."""
        role = self._roles.of(name)
        if role is Role.IGNORE:
            return
        if role is not _DATA or not isinstance(value, dict | list | tuple):
            yield name, value
        elif depth >= MAX_NESTING:
            raise refuse_nesting()
        elif isinstance(value, dict):
            check_field(name, name)
            for key, inner in value.items():
                yield from self._walk_leaves(f"{name}.{str(key).strip()}", inner, depth + 1)
        else:
            for inner in value:
                yield from self._walk_leaves(name, inner, depth + 1)

    def _read_time(self, value: Any) -> float:
        # Events in a row often share their time. The two hours of an autumn night compare equal.
        last, kind = self._last_time[0], type(value)
        if (
            kind is not type(last)
            or value != last
            or (kind is datetime and value.fold != last.fold)
        ):
            self._last_time = value, as_time(value, self._date_order, self._zone)
        return self._last_time[1]

    def _read_default_entity(self, entity: Any) -> str:
        if isinstance(entity, bytes):
            entity = entity.decode(errors="replace")
            if not entity.isprintable() or "\ufffd" in entity:
                raise Incomplete(
                    "no entity: the event names none, and its key is not text; if the key has a "
                    "schema, pass --entity kafka:key"
                )
            if len(entity) > 1 and entity[0] == entity[-1] == '"':  # a key serialized as JSON
                entity = entity[1:-1]
        try:
            name = as_name(entity)
        except InputError as error:
            raise InputError(f"the key {error}") from None
        if name is None:
            raise Incomplete(f"no entity: the field {self._roles.wanted(Role.ENTITY)} is missing")
        return name


def refuse_nesting() -> InputError:
    return InputError(f"the event is nested more than {MAX_NESTING} deep, which is the limit")


def _refuse_too_many_fields() -> InputError:
    return InputError(f"the event has more than {MAX_FIELDS:,} values, which is the limit")
