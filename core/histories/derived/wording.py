"""Derived items in plain words. Commands read these, so this must not load numba."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from qarma.core.base.option_sets import Duration
from qarma.core.events.values import number_text
from qarma.core.histories.derived.expressions import (
    NEGATION,
    PRECEDENCE,
    Argument,
    Call,
    Event,
    Field,
    spell_unit,
)
from qarma.core.histories.derived.parsing import read_item

_WORDS = {
    "+": "{0} plus {1}",
    "-": "{0} less {1}",
    "*": "{0} times {1}",
    "/": "{0} divided by {1}",
    NEGATION: "minus {0}",
    "abs": "the size of {0}",
    "sqrt": "the square root of {0}",
    "log": "the logarithm of {0}",
    "mean": "the mean of {0} over the last {1}",
    "min": "the least {0} in the last {1}",
    "max": "the greatest {0} in the last {1}",
    "std": "the deviation of {0} over the last {1}",
    "sum": "the sum of {0} over the last {1}",
    "change": "the change in {0} over the last {1}",
    "slope": "the rise of {0} per {unit} over the last {1}",
    "early": "the mean of {0} over the first {1} of the run",
    "drift": "how far the mean of {0} over the last {1} lies above that of the run's first {2}",
    "count": "how often {0} occurred in the last {1}",
    "excess": "{0} above its healthy mean for the same {1}",
    "since": "the {time} since the last {0}",
    "age": "the {time} since the run began",
    "last": "the last value of {0}",
    "above_normal": "how far {0} lies above what is expected, as a multiple of its limit",
    "below_normal": "how far {0} lies below what is expected, as a multiple of its limit",
    "unsteady": "how much {0} scatters, as a multiple of its limit",
    "residual": "{0} less what is expected of it",
}
# As the subject of a sentence, which goes on with "is at least".
_SUBJECTS = _WORDS | {
    "-": "{0} minus {1}",
    "min": "the lowest {0} in the last {1}",
    "max": "the highest {0} in the last {1}",
    "std": "the scatter of {0} over the last {1}",
    "drift": "the drift of {0} from its first {2} to the last {1}",
    "count": "the count of {0} in the last {1}",
    "excess": "the excess of {0} over its usual level for that {1}",
    "since": "the time{in_unit} since the last {0}",
    "age": "the age{in_unit}",
    "residual": "the gap between {0} and its expected value",
}
_UNITS = {
    "": "time unit",
    "ms": "millisecond",
    "s": "second",
    "m": "minute",
    "min": "minute",
    "h": "hour",
    "d": "day",
    "w": "week",
}


def in_words(argument: Argument) -> str:
    """What an expression means, in full."""
    return _say(argument, _WORDS)


@lru_cache(8192)
def name_item(item: str) -> str | None:
    """A derived item in few words. None for a name that is, or may well be, a sensor's own."""
    # `Pump 1 - inlet` and `flow / hour` may be sensors, and read well enough if they are not.
    if not any(sign in item for sign in "(*`") or (node := read_item(item)) is None:
        return None
    return _say(node, _SUBJECTS)


def _say(argument: Argument, phrases: Mapping[str, str]) -> str:
    if isinstance(argument, Field):
        return argument.name
    if isinstance(argument, Event):
        item, op, value = argument.condition
        return f"{item}{op}{number_text(value)}" if op else item
    if isinstance(argument, Duration):
        unit = spell_unit(argument)
        count = argument.text.removesuffix(unit)
        return _UNITS[unit] if count == "1" else f"{count} {_UNITS[unit]}s"
    if not isinstance(argument, Call):
        return str(argument)
    last: Any = argument.arguments[-1] if argument.arguments else None
    words = phrases[argument.function].format(
        *(_enclose(inner, argument, phrases) for inner in argument.arguments),
        unit=_UNITS[spell_unit(last)] if isinstance(last, Duration) else "",
        time=last if isinstance(last, str) else "time",
        in_unit=f" in {last}" if isinstance(last, str) else "",
    )
    is_limited = argument.function == "last" and isinstance(last, Duration)
    return f"{words} within the last {_say(last, phrases)}" if is_limited else words


def _enclose(inner: Argument, outer: Call, phrases: Mapping[str, str]) -> str:
    """Brackets stand where the words alone could be read in two ways."""
    words = _say(inner, phrases)
    if not isinstance(inner, Call):
        return words
    is_plain = outer.function in PRECEDENCE and inner.function not in PRECEDENCE
    return words if is_plain else f"({words})"
