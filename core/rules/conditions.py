"""Conditions: what a rule asks of one item, or of one of its attributes."""

import json
import math
import re
from hashlib import blake2b
from typing import NamedTuple

from qarma.core.events.mapped import VALUE
from qarma.core.events.values import number_text, plain

# A name that could be mistaken for a rule's own syntax, or for a spreadsheet formula.
_MISLEADING = re.compile(r'^[=+\-@]|["<>]| and | = ')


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
        if self.min is not None and self.max is not None and self.min <= self.max:
            interval = f"{number_text(self.min)} <= {name} <= {number_text(self.max)}"
            # A spreadsheet takes a cell that starts with a minus for a formula.
            return f"({interval})" if self.min < 0 else interval
        bounds = ((">=", self.min), ("<=", self.max))
        parts = [f"{name} {op} {number_text(v)}" for op, v in bounds if v is not None]
        return " and ".join(parts) or name

    def to_json(self) -> dict[str, str | float]:
        return {key: plain(value) for key, value in self._asdict().items() if value is not None}

    def digest(self, side: bytes) -> int:
        """64 bits that stand for this condition, on the `if` or the `then` side of a rule."""
        bounds = [None if value is None else number_text(value) for value in self[2:]]
        written = json.dumps([self.item, self.attr, *bounds]).encode()
        return int.from_bytes(blake2b(written, digest_size=8, person=side).digest(), "big")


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
