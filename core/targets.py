"""Targets: the consequents that the user asks for."""

import math
import re
from typing import Any, NamedTuple

_COMPARISON = re.compile(r"(.*?)\s*(>=|<=|==|=|>|<)\s*(.*)", re.DOTALL)


def number_text(value: float) -> str:
    """Write a number in the shortest form that reads back the same: `4`, not `4.0`."""
    return repr(float(value) + 0.0).removesuffix(".0")


class Target(NamedTuple):
    """`ITEM`, `ITEM>=v`, `ITEM<=v`, `ITEM=v`, or the text item `FIELD=text` as a bare item."""

    item: str
    op: str | None = None
    value: float = 0.0

    def __str__(self) -> str:
        return self.item if self.op is None else f"{self.item}{self.op}{number_text(self.value)}"

    @property
    def field(self) -> str:
        """The event field that tells this target."""
        return self.item.partition("=")[0]

    def reveals(self, item: str) -> bool:
        """Whether `item` is this target, or another text in the same field."""
        return item.partition("=")[0] == self.field


def parse_target(given: Any) -> Target:
    if isinstance(given, Target):
        return given
    written = str(given).strip()
    match = _COMPARISON.fullmatch(written)
    if written and not match:
        return Target(written)
    if match and match[1] and match[3]:
        item, op, value = match[1], match[2].replace("==", "="), _number(match[3])
        if op == "=" and value is None:
            return Target(f"{item}={match[3]}")
        if op in (">=", "<=", "=") and value is not None:
            return Target(item, op, value)
    raise ValueError(f"must be ITEM, 'ITEM>=number', 'ITEM<=number' or 'FIELD=text', not {given!r}")


def _number(written: str) -> float | None:
    if written.lower() in ("true", "false"):
        return float(written.lower() == "true")
    # As in events, a leading zero marks a code such as 007, which is text.
    if re.match(r"0\d", written) or "_" in written:
        return None
    try:
        value = float(written)
    except ValueError:
        return None
    return value if math.isfinite(value) else None
