"""The expressions that define derived items, their functions, and their one spelling."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from qarma.core.base.option_sets import Duration
from qarma.core.events.values import backquote, number_text
from qarma.core.histories.targets import Target


class Kind(Enum):
    """What a function takes. Each value is how a message shows it."""

    VALUE = "VALUE"
    FIELD = "FIELD"
    EVENT = "EVENT"
    WINDOW = "WINDOW"
    UNIT = "UNIT"
    MODE = "MODE"


class Signature(NamedTuple):
    kinds: tuple[Kind, ...]
    least: int  # the others may be left out


_OVER_A_WINDOW = Signature((Kind.VALUE, Kind.WINDOW), 2)
WINDOWED = ("mean", "min", "max", "std", "sum", "change", "slope")
WATCHES = ("above_normal", "below_normal", "unsteady")
OF_THE_NORMAL = (*WATCHES, "residual")  # these need what `--unusual` has learned
FUNCTIONS = {
    **dict.fromkeys(("abs", "sqrt", "log"), Signature((Kind.VALUE,), 1)),
    **dict.fromkeys((*WINDOWED, "early"), _OVER_A_WINDOW),
    "drift": Signature((Kind.VALUE, Kind.WINDOW, Kind.WINDOW), 3),
    "count": Signature((Kind.EVENT, Kind.WINDOW), 2),
    "excess": Signature((Kind.VALUE, Kind.MODE), 2),
    "since": Signature((Kind.EVENT, Kind.UNIT), 1),
    "age": Signature((Kind.UNIT,), 0),
    "last": Signature((Kind.FIELD, Kind.WINDOW), 1),
    **dict.fromkeys(OF_THE_NORMAL, Signature((Kind.FIELD,), 1)),
}
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
NEGATION = "negative"
PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, NEGATION: 3}

NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Words, and units in square brackets: `Torque [Nm]` needs no quotes.
BARE_NAME = re.compile(r"\w[\w.]*(?: *\[[^\[\]`\"']*\]| +\w[\w.]*)*")


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return number_text(self.value)


@dataclass(frozen=True)
class Field:
    name: str
    at: int = field(default=0, compare=False, repr=False)  # where it was written, for messages

    def __str__(self) -> str:
        return spell_name(self.name)


@dataclass(frozen=True)
class Event:
    """A history that meets a condition, which is written as a target is."""

    condition: Target
    at: int = field(default=0, compare=False, repr=False)

    @property
    def name(self) -> str:
        return self.condition.item.partition("=")[0]

    def __str__(self) -> str:
        item, op, value = self.condition
        name, is_text, text = item.partition("=")
        if is_text:
            return f"{spell_name(name)}={spell_name(text)}"
        return spell_name(item) + (f"{op}{number_text(value)}" if op else "")


@dataclass(frozen=True)
class Call:
    """A function or an operator."""

    function: str
    arguments: tuple["Argument", ...]

    def __str__(self) -> str:
        rank = PRECEDENCE.get(self.function)
        if rank is None:
            return f"{self.function}({', '.join(map(str, self.arguments))})"
        if self.function == NEGATION:
            return "-" + _enclose(self.arguments[0], rank)
        left, right = self.arguments
        return f"{_enclose(left, rank)} {self.function} {_enclose(right, rank + 1)}"


Node = Number | Field | Call
Argument = Node | Event | Duration | str  # a text is one of the `UNITS`


@dataclass(frozen=True)
class Definition:
    expression: Node
    given_name: str | None = None
    source: str = field(default="", compare=False, repr=False)

    @property
    def name(self) -> str:
        """The item's name in rules."""
        return self.given_name or str(self.expression)

    def __str__(self) -> str:
        named = f"{spell_name(self.given_name)} = " if self.given_name else ""
        return f"{named}{self.expression}"


def spell_name(name: str) -> str:
    if BARE_NAME.fullmatch(name) and not NUMBER.match(name):
        return name
    return backquote(name)


def spell_unit(window: Duration) -> str:
    """The unit in which a window was given, such as `h`; empty for a plain number."""
    return re.sub(r"[^a-z]", "", window.text)


def walk(argument: Argument) -> Iterator[Argument]:
    """The argument, and all that lie within it."""
    yield argument
    for inner in argument.arguments if isinstance(argument, Call) else ():
        yield from walk(inner)


def list_inputs(argument: Argument) -> list[Field | Event]:
    return list(dict.fromkeys(n for n in walk(argument) if isinstance(n, Field | Event)))


def _enclose(operand: Argument, least: int) -> str:
    is_looser = isinstance(operand, Call) and PRECEDENCE.get(operand.function, least) < least
    return f"({operand})" if is_looser else str(operand)
