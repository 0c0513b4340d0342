"""Targets: the consequents that the user asks for."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import as_value, fold, number_text

_COMPARISON = re.compile(r"(.*?)\s*(>=|<=|==|=|>|<)\s*(.*)", re.DOTALL)


class Target(NamedTuple):
    """`ITEM`, `ITEM>=v`, `ITEM<=v`, `ITEM=v`, or the text item `FIELD=text` as a bare item."""

    item: str
    op: str | None = None
    value: float = 0.0

    def __str__(self) -> str:
        return self.item if self.op is None else f"{self.item}{self.op}{number_text(self.value)}"

    def reveals(self, item: str) -> bool:
        """Whether `item` is this target, or another text in the same field."""
        return fold(item.partition("=")[0]) == fold(self.item.partition("=")[0])

    def revealing(self, items: Iterable[str]) -> set[str]:
        """The items that reveal this target. Another spelling counts only if its own is absent."""
        alike = {item for item in items if item and self.reveals(item)}
        field = self.item.partition("=")[0]
        return {item for item in alike if item.partition("=")[0] == field} or alike

    def columns(self, columns: Sequence[Column], attr: str | None) -> list[Column]:
        """Pick the columns whose values can meet this target."""
        items = self.revealing(column.item for column in columns)
        revealing = [c for c in columns if c.item in items and c.equals is None]
        named = [c for c in revealing if c.item == self.item]
        named = named or [c for c in revealing if fold(c.item) == fold(self.item)]
        if self.op is None:
            return named if "=" in self.item else revealing
        attrs = {column.attr for column in named if column.attr}
        attr = attr or (attrs.pop() if len(attrs) == 1 else VALUE)
        return [column for column in named if column.attr and fold(column.attr) == fold(attr)]

    def met(self, column: Column, low: Floats, high: Floats) -> Flags:
        """Which cells of one of its columns meet the target. A bare one is any value but 0."""
        if self.op is None:
            return (low != 0) | (high != 0) if column.attr == VALUE else np.ones(len(low), np.bool_)
        if self.op == "=":
            equal: Flags = (low == self.value) | (high == self.value)
            return equal
        return high >= self.value if self.op == ">=" else low <= self.value


def parse_target(given: Any) -> Target:
    if isinstance(given, Target):
        return given
    written = str(given).strip()
    match = _COMPARISON.fullmatch(written)
    if written and not match:
        return Target(written)
    if match and match[1]:
        item, op, value = match[1], match[2].replace("==", "="), as_value(match[3])
        if op == "=" and isinstance(value, str):
            return Target(f"{item}={value}")
        if op in (">=", "<=", "=") and isinstance(value, float):
            return Target(item, op, value)
    raise ValueError(f"must be ITEM, 'ITEM>=number', 'ITEM<=number' or 'FIELD=text', not {given!r}")
