"""Describes a file's fields, and guesses what each one is for."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.tables import Coded, Table
from qarma.core.events.times import AmbiguousDate, as_time
from qarma.core.events.values import as_value, number_text

_ENTITY = r"machine|unit|device|asset|engine|pump|customer|user|client|serial|equipment|host"
_TIME = r"^(ts|t)$|time$|^time|date|stamp|cycle"
_ITEM = r"^(item|product|movie|film|article|sku|stock)\W?(id|code|no|name)?$"
_ID = r"(?i:^u?u?id$|^udi$|[ _.]id$|[ _.]no$|number$|^index$)|[a-z](ID|Id|No)$"
_TARGET = r"fail|fault|label|class|target|broken|defect|anomal|breakdown|outcome"


@dataclass
class Field:
    name: str
    role: Role
    kind: str  # number, text, time or empty
    filled: int
    counts: dict[Any, int]  # by distinct value

    @property
    def summary(self) -> str:
        if self.kind == "number":
            numbers = [value for value in self.counts if isinstance(value, float)]
            return f"{min(numbers):.6g} to {max(numbers):.6g}"
        commonest = sorted(self.counts, key=lambda value: -self.counts[value])[:3]
        return ", ".join(str(value)[:24] for value in commonest) + (
            ", ..." * (len(self.counts) > 3)
        )

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.name, re.IGNORECASE))

    @property
    def is_whole(self) -> bool:
        return all(not isinstance(value, float) or value.is_integer() for value in self.counts)


@dataclass
class Survey:
    fields: list[Field]
    entity: Field | None
    time: Field | None
    item: Field | None
    ids: list[Field]
    targets: list[tuple[Field, str]]  # the likeliest first


def survey(table: Table, roles: Roles) -> Survey:
    fields = [
        _describe_field(name, roles.of(name), column)
        for name, column in _gather_columns(table).items()
    ]
    data = [field for field in fields if field.role is Role.DATA and field.filled]

    def pick(role: Role, likely: list[Field]) -> Field | None:
        chosen = next(iter([field for field in fields if field.role is role] + likely), None)
        if chosen in data:
            data.remove(chosen)
        return chosen

    time = pick(
        Role.TIME,
        [f for f in data if f.kind == "time"]
        + [f for f in data if f.kind == "number" and f.is_named(_TIME)],
    )
    targets = _guess_targets(data)
    names = [
        field for field in data if field.is_whole and field not in [field for field, _ in targets]
    ]
    item = pick(Role.ITEM, [f for f in names if f.is_named(_ITEM) and 2 * len(f.counts) < f.filled])
    ids = [f for f in names if f in data and (re.search(_ID, f.name) or _is_unique(f))]
    entity = pick(
        Role.ENTITY, [f for f in names if f.is_named(_ENTITY)] + [f for f in ids if _is_unique(f)]
    )
    return Survey(
        fields, entity, time, item, [field for field in ids if field is not entity], targets
    )


def _is_unique(field: Field) -> bool:
    if field.kind == "time" or len(field.counts) < max(field.filled * 0.98, 20):
        return False
    return field.kind == "text" or max(field.counts) - min(field.counts) < 2 * field.filled


def _guess_targets(data: list[Field]) -> list[tuple[Field, str]]:
    found = []
    for field in data:
        values, is_named = field.counts, field.is_named(_TARGET)
        rarest = min(values, key=lambda value: values[value])
        if field.kind == "number" and all(isinstance(value, float) for value in values):
            ordered = sorted(values)
            if len(values) <= 2 and (
                is_named or (set(values) == {0, 1} and values[1] < field.filled / 4)
            ):
                found.append((field, f"{field.name}>={number_text(ordered[-1])}"))
            elif is_named and len(values) > 2:
                # Take the first value above the widest gap between values.
                found.append(
                    (field, f"{field.name}>={number_text(ordered[np.diff(ordered).argmax() + 1])}")
                )
        elif (
            field.kind == "text"
            and len(values) <= 10
            and (is_named or field.is_named("status|state"))
        ):
            found.append((field, f"{field.name}={rarest}"))
    return sorted(found, key=lambda pair: not pair[0].is_named(_TARGET))


def _gather_columns(table: Table) -> dict[str, Any]:
    if table.records is None:
        return dict(table.columns)
    columns: dict[str, list[Any]] = {}

    def gather(name: str, value: Any, depth: int) -> None:
        if isinstance(value, dict) and depth < 16:
            for key, inner in value.items():
                gather(f"{name}.{key}" if name else key, inner, depth + 1)
        elif name:
            columns.setdefault(name, []).append(
                str(value) if isinstance(value, list | dict) else value
            )

    for record in table.records:
        gather("", record, 0)
    return {name: Coded(values, np.arange(len(values))) for name, values in columns.items()}


def _describe_field(name: str, role: Role, column: Any) -> Field:
    if not isinstance(column, Coded):
        distinct, codes = np.unique(column, return_inverse=True)
        column = Coded(distinct.tolist(), codes)
    counts: dict[Any, int] = {}
    uses = np.bincount(column.codes, minlength=len(column.distinct)).tolist()
    for value, count in zip(map(as_value, column.distinct), uses, strict=True):
        if value is not None and count:
            counts[value] = counts.get(value, 0) + count
    texts = [value for value in counts if isinstance(value, str)]
    kind = "empty" if not counts else "number" if not texts else "text"
    if texts and len(texts) == len(counts) and all(map(_is_time, texts[:20])):
        kind = "time"
    return Field(name, role, kind, sum(counts.values()), counts)


def _is_time(text: str) -> bool:
    try:
        as_time(text)
    except InputError as error:
        return isinstance(error, AmbiguousDate)
    return not text.isdigit()
