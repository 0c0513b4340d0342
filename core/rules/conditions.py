"""Conditions: what a rule asks of one item, or of one of its attributes."""

import json
import math
import re
from hashlib import blake2b
from typing import NamedTuple, Self

from qarma.core.events.mapped import VALUE
from qarma.core.events.values import number_text, plain

# A name that could be mistaken for a rule's own syntax, or for a spreadsheet formula.
_MISLEADING = re.compile(r'^[=+\-@]|["<>]| and | = ')

_TYPED_DIGITS = 13  # a measured value is seldom the neighbour of a number with so few


class Bound(NamedTuple):
    """A bound as it was meant. `x > 75` is stored as at least the next number after 75."""

    value: float
    is_strict: bool

    @classmethod
    def of(cls, stored: float, outwards: float) -> Self:
        beside = math.nextafter(stored, outwards)
        is_strict = beside == 0 or (_is_short(beside) and not _is_short(stored))
        return cls(beside if is_strict else stored, is_strict)

    def spell(self, sign: str) -> str:
        return sign if self.is_strict else f"{sign}="


class Condition(NamedTuple):
    """The item is present and, if `attr` is given, that attribute meets the bounds.

    Each bound may be met by a different transaction of the history.
    """

    item: str
    attr: str | None = None
    min: float | None = None
    max: float | None = None
    equals: float | None = None

    @property
    def name(self) -> str:
        """The item; and the attribute, unless it is a reading's value."""
        return self.item if self.attr in (None, VALUE) else f"{self.item}.{self.attr}"

    @property
    def value(self) -> float | None:
        """As a consequent: the least value that it promises."""
        return self.min if self.equals is None else self.equals

    @property
    def lower(self) -> Bound | None:
        return None if self.min is None else Bound.of(self.min, -math.inf)

    @property
    def upper(self) -> Bound | None:
        return None if self.max is None else Bound.of(self.max, math.inf)

    @property
    def is_interval(self) -> bool:
        """Whether it has both bounds, and one value can meet them."""
        return self.min is not None and self.max is not None and self.min <= self.max

    @property
    def is_sound(self) -> bool:
        """Whether it names an item, and has finite bounds exactly if it has an attribute."""
        bounds = [value for value in self[2:] if value is not None]
        return (
            bool(self.item) and all(map(math.isfinite, bounds)) and bool(bounds) == bool(self.attr)
        )

    @property
    def text(self) -> str:
        name = quoted(self.name)
        if self.equals is not None:
            return f"{name} = {number_text(self.equals)}"
        lower, upper = self.lower, self.upper
        if lower and upper and self.is_interval:
            least, most = number_text(lower.value), number_text(upper.value)
            interval = f"{least} {lower.spell('<')} {name} {upper.spell('<')} {most}"
            # A spreadsheet takes a cell that starts with a minus for a formula.
            return f"({interval})" if lower.value < 0 else interval
        bounds = ((">", lower), ("<", upper))
        parts = [f"{name} {b.spell(sign)} {number_text(b.value)}" for sign, b in bounds if b]
        return " and ".join(parts) or name

    def to_json(self) -> dict[str, str | float]:
        return {key: plain(value) for key, value in self._asdict().items() if value is not None}

    def digest(self, side: bytes) -> int:
        """64 bits that stand for this condition, on the `if` or the `then` side of a rule."""
        bounds = [None if value is None else number_text(value) for value in self[2:]]
        written = json.dumps([self.item, self.attr, *bounds]).encode()
        return int.from_bytes(blake2b(written, digest_size=8, person=side).digest(), "big")


def _is_short(value: float) -> bool:
    return float(f"{value:.{_TYPED_DIGITS}g}") == value


def quoted(name: str) -> str:
    """Quote a name, with escapes, where it would not read as one piece of text."""
    if name.isprintable() and not _MISLEADING.search(name):
        return name
    return '"' + printable(name.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def printable(text: str) -> str:
    """Spell out line breaks and escape codes, so that they cannot act on a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
