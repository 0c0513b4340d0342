"""Rows of events, as a reader hands them on: by column, or as records."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qarma.core.base.arrays import Floats, Ints, compact, number_distinct
from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.fields import Role, Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.times import FINER_UNITS_FROM, AmbiguousDate, as_time, lacks_zone
from qarma.core.events.values import are_names, as_name, brief, fold
from qarma.core.events.zones import Repeated

Read = TypeVar("Read")
Adapted = TypeVar("Adapted", bound=EventOptions)

_NESTED = frozenset([dict, list])
_TIMES_SAMPLED = 20  # of each file: enough to show how it writes them


class Coded(NamedTuple):
    """A column as its distinct values and, for each row, an index into them."""

    distinct: list[Any]
    codes: Ints


@dataclass(frozen=True, eq=False)
class Table:
    """Rows of events, by column or as records. In a column of floats, NaN is missing."""

    source: str
    length: int
    columns: Mapping[str, Floats | Coded] = field(default_factory=dict)
    records: Sequence[Any] | None = None
    lines: Ints | None = None  # the line of each row in its file
    rows: Ints | None = None  # where each row stood, if some were taken out or split
    used_up: Sequence[str] = ()  # the fields that unwrapping has removed
    units: Mapping[str, str] = field(default_factory=dict)  # that were written in a field's cells
    # What holds for this file, whatever holds for the others:
    date_order: str | None = None
    timezone: str | None = None
    is_plain: bool = False  # it is in no envelope, and has no array of events

    def adapt(self, options: Adapted) -> Adapted:
        own: Any = {n: value for n in ("date_order", "timezone") if (value := getattr(self, n))}
        if self.is_plain and (options.envelope or options.events_in):
            options = options.without_wrapping()
        return replace(options, **own) if own else options

    @classmethod
    def of_lines(cls, source: str, numbered: Sequence[tuple[int, Any]]) -> "Table":
        """From records, each after the number of its line."""
        lines = np.array([line for line, _ in numbered], np.int64)
        return cls(source, len(numbered), records=[record for _, record in numbered], lines=lines)

    def place(self, row: int) -> str:
        if self.lines is not None:
            return f"{self.source}, line {self.lines[row]}"
        return f"{self.source}, row {(row if self.rows is None else self.rows[row]) + 1}"

    def name_fields(self, roles: Roles, role: Role) -> list[str]:
        """The columns that have a role."""
        return [name for name in self.columns if name and roles.of(name) is role]

    def take(self, rows: Ints) -> "Table":
        return replace(
            self,
            length=len(rows),
            columns={name: _take_rows(column, rows) for name, column in self.columns.items()},
            records=None if self.records is None else [self.records[row] for row in rows.tolist()],
            lines=None if self.lines is None else self.lines[rows],
            rows=rows if self.rows is None else self.rows[rows],
        )

    def list_records(self) -> Sequence[Any]:
        if self.records is not None:
            return self.records
        columns = [
            [column.distinct[code] for code in column.codes.tolist()]
            if isinstance(column, Coded)
            else [None if value != value else value for value in column.tolist()]
            for column in self.columns.values()
        ]
        rows = zip(*columns, strict=True) if columns else [()] * self.length
        return [dict(zip(self.columns, row, strict=True)) for row in rows]

    def sample(self, most: int) -> Sequence[Any]:
        """Runs of records from all over the table."""
        if self.length <= most:
            return self.list_records()
        starts = np.linspace(0, self.length - most // 10, 10).astype(np.int64)
        return self.take((starts[:, None] + np.arange(most // 10)).ravel()).list_records()

    def fields(self) -> list[str]:
        if self.records is None:
            return list(self.columns)
        names: dict[Any, Any] = {}
        for record in self.records:
            if isinstance(record, Mapping):
                is_nested = not _NESTED.isdisjoint(map(type, record.values()))
                names.update(_walk(record) if is_nested else record)
        return list(dict.fromkeys(str(name).strip() for name in names))


def _take_rows(column: Floats | Coded, rows: Ints) -> Floats | Coded:
    if not isinstance(column, Coded):
        return column[rows]
    return Coded(*compact(column.distinct, column.codes[rows]))


def as_coded(column: Floats | Coded) -> Coded:
    if isinstance(column, Coded):
        return column
    distinct, codes = np.unique(column, return_inverse=True)
    return Coded(distinct.tolist(), codes)


def _walk(record: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in record.items() if isinstance(record, Mapping) and depth < 32 else ():
        yield (name := prefix + str(key).strip()), value
        for inner in value if type(value) is list else [value]:
            if type(inner) is dict:
                yield from _walk(inner, name + ".", depth + 1)


def list_hidden_fields(table: Table, roles: Roles) -> list[str]:
    """What else a flag may name: the fields that unwrapping used up, and a long form's tags."""
    return [*table.used_up, *read_names(table, roles, Role.TAG)[0]]


def check_fields(fields: Iterable[str], roles: Roles, sources: Sequence[str] = ()) -> None:
    """Refuse an option that names a field which the data does not have."""
    present = {fold(name): name for name in fields}
    where = f" in {' or '.join(sources[:2])}" * bool(sources) + " or the others" * (
        len(sources) > 2
    )
    for role, names in roles.given.items():
        for name in names:
            if present and fold(name) not in present:
                hint = suggestion(name, present.values())
                hint = hint or f"; the fields are {brief(list(present.values()))}"
                raise InputError(f"--{role.value}: there is no field {name!r}{where}{hint}")


def read_distinct(table: Table, name: str, read: Callable[[Any], Read]) -> tuple[list[Read], Ints]:
    """Apply a value rule once to each distinct value of a column."""
    column = as_coded(table.columns[name])
    results: list[Read] = []
    try:
        results.extend(map(read, column.distinct))
    except InputError as error:
        row = int(np.argmax(column.codes == len(results)))
        raise type(error)(f"{table.place(row)}: the field {name!r} {error}") from None
    return results, column.codes


def read_names(table: Table, roles: Roles, role: Role) -> tuple[list[str], Ints]:
    """Return the distinct names in the first of a role's fields that a row fills; -1 for none."""
    fields = table.name_fields(roles, role)
    if len(fields) == 1 and (plain := _read_plain_names(table.columns[fields[0]])):
        return plain
    names: dict[str, int] = {}
    chosen = np.full(table.length, -1, np.int32)
    for name in fields:
        read, codes = read_distinct(table, name, as_name)
        recoded = [-1 if value is None else names.setdefault(value, len(names)) for value in read]
        chosen = np.where(chosen < 0, np.array(recoded, np.int32)[codes], chosen)
    return list(names), chosen


def list_entities(table: Table, roles: Roles) -> set[str] | None:
    """`None` if it has no field for them."""
    if table.records is None:
        has_field = table.name_fields(roles, Role.ENTITY)
        return set(read_names(table, roles, Role.ENTITY)[0]) if has_field else None
    found: set[str | None] = set()
    for record in table.records:
        for value in _walk_values(record, roles, Role.ENTITY):
            with suppress(InputError):  # which is reported when the row becomes an event
                found.add(as_name(value))
    return set(filter(None, found)) if found else None


def _walk_values(record: Any, roles: Roles, role: Role) -> Iterator[Any]:
    for name in roles.given[role] or [role.value]:
        if type(record) is dict and name in record:
            yield record[name]
            return
    for name, value in _walk(record):
        if roles.of(name) is role:
            yield value


def _read_plain_names(column: Floats | Coded) -> tuple[list[str], Ints] | None:
    """Read a full column of tidy texts, or of whole numbers, all at once; `None` for any other."""
    if isinstance(column, Coded):
        is_plain = are_names(column.distinct) and len(set(column.distinct)) == len(column.distinct)
        return (list(column.distinct), column.codes.astype(np.int32)) if is_plain else None
    if not (len(column) and np.abs(column).max() < 2**53):
        return None
    if not np.array_equal(ids := column.astype(np.int64), column):
        return None
    distinct, codes = number_distinct(ids)
    return list(map(str, distinct.tolist())), codes


class Times(NamedTuple):
    time: Floats  # of each row
    repeated: list[tuple[int, Repeated]]  # the rows whose time the clock shows twice


def read_times(table: Table, name: str, options: EventOptions) -> Times:
    column, options = table.columns[name], table.adapt(options)
    if not isinstance(column, Coded):
        in_seconds = np.nanmax(np.abs(column), initial=0) < FINER_UNITS_FROM
        if in_seconds and options.date_order != "serial":
            return Times(column, [])

    def times(order: str | None) -> Times:
        zone = options.zone
        read, codes = read_distinct(table, name, lambda value: as_time(value, order, zone))
        twice = {code: time for code, time in enumerate(read) if type(time) is Repeated}
        rows = np.flatnonzero(np.isin(codes, list(twice))).tolist() if twice else []
        return Times(np.array(read, np.float64)[codes], [(row, twice[codes[row]]) for row in rows])

    return settle_date_order(times, options.date_order)


def explain_mixed_zones(tables: Iterable[Table], options: EventOptions) -> str | None:
    """Times without a zone are most often local ones, if others beside them have a zone."""
    roles, sources = Roles(options), dict[bool | None, str]()
    for table in () if options.timezone else tables:
        for record in table.sample(_TIMES_SAMPLED):
            for name, value in record.items() if isinstance(record, Mapping) else ():
                if roles.of(str(name).strip()) is Role.TIME:
                    lacks = lacks_zone(value, table.date_order or options.date_order)
                    sources.setdefault(lacks and not table.timezone, table.source)
    if not sources.keys() >= {True, False}:
        return None
    others = "others there" if sources[True] == sources[False] else f"those in {sources[False]}"
    return (
        f"times in {sources[True]} state no zone, but {others} do; the former are read as UTC, so "
        "name their zone with --timezone"
    )


def settle_date_order(read: Callable[[str | None], Read], date_order: str | None) -> Read:
    """One date such as 13/01 settles day and month for the whole table."""
    try:
        return read(date_order)
    except AmbiguousDate:
        readings = []
        for order in ("dmy", "mdy"):
            with suppress(InputError):
                readings.append(read(order))
        if len(readings) != 1:
            raise
        return readings[0]
    except InputError as error:
        if other := {"dmy": "mdy", "mdy": "dmy"}.get(date_order or ""):
            try:
                read(other)
            except InputError:
                raise error from None
            raise InputError(
                f"{error}; this file's dates fit the order {other} and not {date_order}, so give "
                f"it its own with --for-file 'FILE: date_order={other}'"
            ) from None
        raise
