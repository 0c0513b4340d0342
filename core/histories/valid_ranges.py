"""The ranges of `--valid`, outside which a reading counts as missing."""

import math
from typing import Any, NamedTuple

from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import QUOTED_NAME, fold_cached, number_text, unquote


class ValidRange(NamedTuple):
    field: str
    low: float
    high: float

    def __str__(self) -> str:
        low, high = (number_text(end) if math.isfinite(end) else "" for end in self[1:])
        return f"{self.field}={low}..{high}"

    def covers(self, column: Column) -> bool:
        if not (column.item and column.attr):
            return False
        name = column.item if column.attr == VALUE else f"{column.item}.{column.attr}"
        return fold_cached(name) == fold_cached(self.field)

    def admits(self, values: Floats) -> Flags:
        return (self.low <= values) & (values <= self.high)


def parse_valid(given: Any) -> ValidRange:
    if isinstance(given, ValidRange):
        return given
    field, _, ends = (part.strip() for part in str(given).rpartition("="))
    low, dots, high = (part.strip() for part in ends.partition(".."))
    try:
        valid = ValidRange(field, float(low or "-inf"), float(high or "inf"))
    except ValueError:
        valid = None
    if not (valid and field and dots and (low or high) and valid.low <= valid.high):
        raise ValueError(f"must be FIELD=LOW..HIGH, such as 'temp=-40..200', not {given!r}")
    return valid._replace(field=unquote(field)) if QUOTED_NAME.fullmatch(field) else valid
