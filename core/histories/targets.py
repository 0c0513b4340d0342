"""Targets: the consequents that the user asks for."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import (
    QUOTED_NAME,
    as_value,
    backquote,
    fold,
    fold_cached,
    number_text,
    unquote,
)

_COMPARISON = re.compile(r"(.*?)\s*(>=|<=|==|=|>|<)\s*(.*)", re.DOTALL)
_LAST_BOUND = re.compile(r"(.*[^\s<>=])\s*(>=|<=|==|=)\s*([^=]*)", re.DOTALL)
_QUOTED = re.compile(rf"({QUOTED_NAME.pattern})\s*(?:(>=|<=|==|=)\s*(.*))?", re.DOTALL)
_ALL_IS_WELL = re.compile(
    r"none|no|n|nein|non|nee|nej|nil|ok|okay|normal|healthy|good|-+"
    r"|(no|not|non)[ -]?(fail(ure|ed)?|fault|error)s?"
)


class Target(NamedTuple):
    """`ITEM`, `ITEM>=v`, `ITEM<=v`, `ITEM=v`, or the text item `FIELD=text` as a bare item."""

    item: str
    op: str | None = None
    value: float = 0.0

    def __str__(self) -> str:
        if self.op is None:
            is_plain = _reads_back(self.item, self)
            return self.item if is_plain else backquote(self.item)
        bound = f"{self.op}{number_text(self.value)}"
        return (self.item if _reads_back(self.item + bound, self) else backquote(self.item)) + bound

    def reveals(self, item: str) -> bool:
        """Whether `item` is this target, or another text in the same field."""
        return fold_cached(self._cut_text(item)) == fold_cached(self._cut_text(self.item))

    def _cut_text(self, item: str) -> str:
        """A field that is compared with a number may have `=` in its own name."""
        if self.op and "=" in self.item:
            return item
        return item.partition("=")[0]

    def revealing(self, items: Iterable[str]) -> set[str]:
        """The items that reveal this target. Another spelling counts only if its own is absent."""
        alike = {item for item in items if item and self.reveals(item)}
        field = self._cut_text(self.item)
        return {item for item in alike if self._cut_text(item) == field} or alike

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
        """Which cells of one of its columns meet the target.

        A bare one is any number but 0, and any text but one that says that all is well.
        """
        if self.op is None and column.attr is None and "=" not in self.item:
            return np.full(
                len(low), not _ALL_IS_WELL.fullmatch(fold(column.item.partition("=")[2]))
            )
        if self.op is None:
            return (low != 0) | (high != 0) if column.attr == VALUE else np.ones(len(low), np.bool_)
        if self.op == "=":
            equal: Flags = (low == self.value) | (high == self.value)
            return equal
        return high >= self.value if self.op == ">=" else low <= self.value


class ImpliedTarget(Target):
    """One that nobody has asked for, so that its absence is nothing to tell of."""

    __slots__ = ()


UNUSUAL = Target("unusual")  # what the rules of `--unusual` say
ANSWERED = ImpliedTarget("failure")  # what a real fault becomes, if there is no other target


def parse_target(given: Any) -> Target:
    if isinstance(given, Target):
        return given
    written = str(given).strip()
    if (quoted := _QUOTED.fullmatch(written)) and (name := unquote(quoted[1]).strip()):
        target = _compare(name, quoted[2], quoted[3]) if quoted[2] else Target(name)
    elif match := _COMPARISON.fullmatch(written):
        last = _LAST_BOUND.fullmatch(written)  # the name may hold signs itself: `T>50>=1`
        target = _compare(*match.groups()) or (_compare(*last.groups()) if last else None)
    else:
        target = Target(written) if written else None
    if target is None:
        raise ValueError(
            f"must be ITEM, 'ITEM>=number', 'ITEM<=number' or 'FIELD=text', not {given!r}; put a "
            "name that holds such signs in `backquotes`"
        )
    return target


def spell_target(target: object) -> str:
    """The form in which two spellings of a target are the same."""
    return fold(str(target)).replace(" ", "")


def _compare(item: str, op: str, written: str) -> Target | None:
    op, value = op.replace("==", "="), as_value(written)
    if item and op == "=" and isinstance(value, str):
        return Target(f"{item}={value}")
    if item and op in (">=", "<=", "=") and isinstance(value, float):
        return Target(item, op, value)
    return None


def _reads_back(written: str, target: Target) -> bool:
    try:
        return parse_target(written) == target
    except ValueError:
        return False
