"""The fields of a sample, and their values. Files with much the same fields are read as one."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints, offsets
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.mapping import MAX_NESTING
from qarma.core.events.recognition.names import TIME_NAME, says
from qarma.core.events.tables import Coded, Table, read_names
from qarma.core.events.times import looks_like_time
from qarma.core.events.values import as_name, as_value, brief

_ENTITY = (
    r"machine|unit|device|asset|engine|pump|customer|user|client|serial|equipment|host|turbine"
    r"|vehicle|truck|compressor|robot|maschine|anlage"
)
_SENSOR = (
    r"temp(erature)?$|heat|speed|rpm|pressure|load|state|status|fail|fault|hours|type$|model$"
    r"|[ _]age$|mode$|price|count$"
)
_ID = r"(?i:^u?u?id$|^udi$|[ _.]id$|[ _.]no$|number$|^index$)|[a-z](ID|Id|No)$"
_LEAST_NAMED = 0.3  # of the rows, which an entity's field fills
_SHARED_FIELDS = 0.7  # an export may gain a column one day, and still be the same export


@dataclass(eq=False)
class Field:
    """A row may have several values of a field, or none."""

    name: str
    role: Role
    length: int  # of the rows, filled or not
    rows: Ints  # of each value
    numbers: Floats  # of each value; NaN for a text
    text: Ints  # of each value: its index in `texts`, or -1
    texts: list[str]

    @property
    def filled(self) -> int:
        return len(self.rows)

    @cached_property
    def levels(self) -> Floats:
        """The distinct numbers, ascending."""
        return np.unique(self.numbers[self.text < 0])

    @property
    def distinct(self) -> int:
        return len(self.levels) + len(self.texts)

    @cached_property
    def kind(self) -> str:
        if not self.texts:
            return "number" if self.filled else "empty"
        is_time = not len(self.levels) and all(map(looks_like_time, self.texts[:20]))
        return "time" if is_time else "text"

    def list_codes(self) -> Ints:
        """For each row, a number that stands for its value; -1 if it has none."""
        codes = np.full(self.length, -1)
        of_numbers = len(self.texts) + np.searchsorted(self.levels, self.numbers)
        codes[self.rows] = np.where(self.text < 0, of_numbers, self.text)
        return codes

    def list_numbers(self) -> Floats:
        """Each row's number, or NaN."""
        numbers = np.full(self.length, np.nan)
        numbers[self.rows] = self.numbers
        return numbers

    def list_names(self) -> set[str]:
        """The distinct values, as entities would be named by them."""
        return {*filter(None, map(as_name, self.levels.tolist())), *self.texts}

    @property
    def summary(self) -> str:
        if self.kind == "number":
            return f"{self.levels[0]:.6g} to {self.levels[-1]:.6g}"
        uses = np.bincount(self.text[self.text >= 0], minlength=len(self.texts))
        commonest = [self.texts[code][:24] for code in np.argsort(-uses, kind="stable")[:3]]
        return ", ".join(commonest) + ", ..." * (self.distinct > 3)

    def is_named(self, pattern: str) -> bool:
        return says(pattern, self.name)

    @cached_property
    def is_whole(self) -> bool:
        return bool((self.levels == np.floor(self.levels)).all())

    @property
    def is_named_as_entity(self) -> bool:
        return self.is_named(_ENTITY) and not self.is_named(_SENSOR)

    @property
    def is_named_as_id(self) -> bool:
        return bool(re.search(_ID, self.name))

    @property
    def is_unique(self) -> bool:
        """Whether it numbers or names the rows, as no sensor does."""
        if self.kind == "time" or self.distinct < max(self.filled * 0.98, 20) or not self.is_whole:
            return False
        if self.kind == "text" or self.is_named_as_id:
            return True
        return bool(np.ptp(self.levels) < 2 * self.filled)

    @property
    def is_id(self) -> bool:
        return self.is_whole and (self.is_named_as_id or self.is_unique)


class Source(NamedTuple):
    """One file, or several with much the same fields, such as one for each day."""

    tables: list[Table]
    fields: list[Field]

    @property
    def length(self) -> int:
        return sum(table.length for table in self.tables)

    @property
    def title(self) -> str:
        more = len(self.tables) - 1
        return self.tables[0].source + f" and {more:,} more like it" * bool(more)

    @property
    def paths(self) -> list[str]:
        return [table.source for table in self.tables]

    def find(self, role: Role) -> Field | None:
        return next((field for field in self.fields if field.role is role), None)

    def list_unclaimed(self) -> list[Field]:
        """A log may use the name of the readings' tag, or of their time of day, otherwise."""
        free = [Role.DATA] + [Role.TAG] * (not self.find(Role.VALUE))
        free += [Role.TIME_OF_DAY] * (not self.find(Role.TIME))
        return [field for field in self.fields if field.role in free and field.filled]

    def list_data(self) -> list[Field]:
        return [field for field in self.fields if field.role is Role.DATA and field.filled]


def gather_sources(tables: Sequence[Table], roles: Roles) -> list[Source]:
    """In the order of their first files."""
    groups: list[tuple[set[str], list[Table]]] = []
    for table in (table for table in tables if table.length):
        names = set(table.fields())
        for known, alike in groups:
            if len(known & names) >= _SHARED_FIELDS * len(known | names):
                alike.append(table)
                break
        else:
            groups.append((names, [table]))
    return [Source(alike, describe_fields(alike, roles)) for _, alike in groups]


def describe_fields(tables: Sequence[Table], roles: Roles) -> list[Field]:
    """The tags of a long form are listed as fields too."""
    firsts = offsets(np.array([table.length for table in tables]))
    parts: dict[tuple[str, Role], list[tuple[Ints, Floats | Coded]]] = {}
    for table, first in zip(tables, firsts, strict=False):
        for name, rows, column in gather_columns(table):
            parts.setdefault((name, roles.of(name)), []).append((rows + first, column))
        for tag, rows, column in _gather_tags(table, roles):
            role = Role.IGNORE if roles.of(tag) is Role.IGNORE else Role.DATA
            parts.setdefault((tag, role), []).append((rows + first, column))
    return [_join_parts(name, role, int(firsts[-1]), own) for (name, role), own in parts.items()]


def rank_times(fields: list[Field]) -> list[Field]:
    """By their kind and their names alone."""
    data = [field for field in fields if field.role is Role.DATA]
    numbers = [field for field in data if field.kind == "number" and field.is_named(TIME_NAME)]
    return [field for field in data if field.kind == "time"] + numbers


def rank_entities(fields: list[Field]) -> list[Field]:
    """By their names alone. A host is more often a gateway than a machine."""
    named = [f for f in fields if f.role is Role.DATA and f.is_whole and f.is_named_as_entity]
    # A column such as `Host Connected` is empty but for a few events.
    named = [f for f in named if f.kind != "time" and f.filled > _LEAST_NAMED * f.length]
    return sorted(named, key=lambda field: (field.is_named("host"), field.distinct < 2))


def gather_columns(table: Table) -> Iterator[tuple[str, Ints, Floats | Coded]]:
    if table.records is None:
        rows = np.arange(table.length)
        yield from ((name, rows, column) for name, column in table.columns.items())
        return
    columns: dict[str, tuple[list[int], list[Any]]] = {}

    def gather(row: int, name: str, value: Any, depth: int) -> None:
        if isinstance(value, dict) and depth < MAX_NESTING:
            for key, inner in value.items():
                gather(row, f"{name}.{key}" if name else key, inner, depth + 1)
        elif isinstance(value, list) and depth < MAX_NESTING:
            for inner in value:
                if not isinstance(inner, dict):  # an array of objects is no field
                    gather(row, name or "items", inner, depth + 1)
        elif name:
            own_rows, values = columns.setdefault(name, ([], []))
            own_rows.append(row)
            values.append(value)

    for row, record in enumerate(table.records):
        gather(row, "", record, 0)
    for name, (own_rows, values) in columns.items():
        yield name, np.array(own_rows), Coded(values, np.arange(len(values)))


def _gather_tags(table: Table, roles: Roles) -> Iterator[tuple[str, Ints, Floats | Coded]]:
    """Each tag's values, in a long form that is still in columns."""
    tags, tag = read_names(table, roles, Role.TAG)
    order = np.argsort(tag, kind="stable")
    starts = np.searchsorted(tag[order], np.arange(len(tags) + 1))
    for number, name in enumerate(tags):
        rows = order[starts[number] : starts[number + 1]]
        own = table.take(rows)
        yield from ((name, rows, own.columns[f]) for f in table.name_fields(roles, Role.VALUE))


def _read_value(value: Any) -> float | str | None:
    try:
        return as_value(value)
    except InputError:
        return brief(value)


def _join_parts(
    name: str, role: Role, length: int, parts: list[tuple[Ints, Floats | Coded]]
) -> Field:
    texts: dict[str, int] = {}
    joined = []
    for rows, column in parts:
        if isinstance(column, Coded):
            read = list(map(_read_value, column.distinct))
            numbers = np.array([v if isinstance(v, float) else np.nan for v in read])[column.codes]
            codes = [texts.setdefault(v, len(texts)) if isinstance(v, str) else -1 for v in read]
            text = np.array(codes, np.int32)[column.codes]
        else:
            numbers, text = column, np.full(len(column), -1, np.int32)
        has_value = np.isfinite(numbers) | (text >= 0)
        joined.append((rows[has_value].astype(np.int32), numbers[has_value], text[has_value]))
    rows, numbers, text = map(np.concatenate, zip(*joined, strict=True))
    return Field(name, role, length, rows, numbers, text, list(texts))
