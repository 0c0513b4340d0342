"""Derived items in plain words."""

from typing import Any

from qarma.core.base.option_sets import Duration
from qarma.core.histories.derived.evaluation import spell_unit
from qarma.core.histories.derived.expressions import NEGATION, PRECEDENCE, Argument, Call, Field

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
    if isinstance(argument, Field):
        return argument.name
    if isinstance(argument, Duration):
        unit = spell_unit(argument)
        count = argument.text.removesuffix(unit)
        return _UNITS[unit] if count == "1" else f"{count} {_UNITS[unit]}s"
    if not isinstance(argument, Call):
        return str(argument)
    last: Any = argument.arguments[-1] if argument.arguments else None
    words = _WORDS[argument.function].format(
        *(_enclose(inner, argument) for inner in argument.arguments),
        unit=_UNITS[spell_unit(last)] if isinstance(last, Duration) else "",
        time=last if isinstance(last, str) else "time",
    )
    is_limited = argument.function == "last" and isinstance(last, Duration)
    return f"{words} within the last {in_words(last)}" if is_limited else words


def _enclose(inner: Argument, outer: Call) -> str:
    """Brackets stand where the words alone could be read in two ways."""
    if not isinstance(inner, Call):
        return in_words(inner)
    is_plain = outer.function in PRECEDENCE and inner.function not in PRECEDENCE
    return in_words(inner) if is_plain else f"({in_words(inner)})"
