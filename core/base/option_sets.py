"""Declares options, and parses their values from text or from Python.

A parser takes what the user gave, or what it returned before, and raises `ValueError` with the
end of a sentence that begins with the flag's name.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any, Self, TypeVar

from qarma.core.base.errors import InputError, suggestion

Parser = Callable[[Any], Any]
# What the flag of an option takes: True for a switch, and a list if it is repeated.
Setting = str | float | list[str] | tuple[str, ...]
Part = TypeVar("Part", bound="OptionSet")

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_AMOUNT = re.compile(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)")


def option(default: Any, parse: Parser, metavar: str, help: str, *, repeat: bool = False) -> Any:
    """Declare a field of an `OptionSet`. A switch has the parser `switch`."""
    metadata = {"parse": parse, "metavar": metavar, "help": help, "repeat": repeat}
    return field(default=default, metadata=metadata)


def list_option(metavar: str, help: str, parse: Parser | None = None) -> Any:
    """An option that may be repeated. Without a parser, its values are names."""
    return option((), parse or text, metavar, help, repeat=True)


def choice_option(words: str, help: str, default: str | None = None) -> Any:
    """An option that takes one of some words, which are written as in `both|lower`."""
    return option(default, choice(*words.split("|")), words, help)


def list_values(setting: Setting) -> list[str | float]:
    return list(setting) if isinstance(setting, list | tuple) else [setting]


def flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class OptionSet:
    """Frozen options that are parsed and checked as they are made. `None` means the default."""

    def __post_init__(self) -> None:
        for spec in fields(self):
            given, parse = getattr(self, spec.name), spec.metadata["parse"]
            given = spec.default if given is None else given
            try:
                if given is None:
                    value = None
                elif spec.metadata["repeat"]:
                    several = given if isinstance(given, list | tuple) else [given]
                    value = tuple(dict.fromkeys(map(parse, several)))
                else:
                    value = parse(given)
            except ValueError as error:
                raise InputError(f"{flag_name(spec.name)} {error}") from None
            object.__setattr__(self, spec.name, value)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Make options from names that may be misspelt."""
        valid = {spec.name for spec in fields(cls)}
        for name in sorted(given.keys() - valid):
            raise InputError(f"unknown option {name!r}{suggestion(name, valid)}")
        return cls(**given)

    def narrow_to(self, part: type[Part]) -> Part:
        """Keep only the options of one of this class's bases."""
        return part(**{spec.name: getattr(self, spec.name) for spec in fields(part)})


class Duration(float):
    """Seconds; or, if it was given without a unit, the data's own units such as cycles."""

    text: str
    has_unit: bool
    exact: Fraction  # 100ms is 1/10, which no float is

    def __str__(self) -> str:
        return self.text


def duration(given: Any, *, zero: bool = False) -> Duration:
    written = str(given).strip().lower()
    match = _AMOUNT.fullmatch(written)
    if not match or (match[2] and match[2] not in _SECONDS) or not (zero or float(match[1])):
        least = "" if zero else " above 0"
        raise ValueError(f"must be a duration{least} such as 30s, 5m, 1h, 2d or 30, not {given!r}")
    parsed = Duration(float(match[1]) * _SECONDS.get(match[2], 1))
    parsed.text, parsed.has_unit = written, bool(match[2])
    parsed.exact = Fraction(match[1]) * Fraction(str(_SECONDS.get(match[2], 1)))
    return parsed


def size(given: Any) -> int:
    match = _AMOUNT.fullmatch(str(given).strip().lower())
    unit = match[2].removesuffix("b").removesuffix("i") if match else None
    if not match or unit not in _BYTES or float(match[1]) <= 0:
        raise ValueError(f"must be a size such as 500MB or 4GB, not {given!r}")
    return int(float(match[1]) * _BYTES[unit])


def text(given: Any) -> str:
    if not isinstance(given, str | int) or not str(given).strip():
        raise ValueError(f"must be a name, not {given!r}")
    return str(given).strip()


def switch(given: Any) -> bool:
    word = str(given).strip().lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError(f"must be true or false, not {given!r}")
    return word in ("true", "yes", "on", "1")


def choice(*words: str) -> Parser:
    def parse(given: Any) -> str:
        word = str(given).strip().lower()
        if word not in words:
            raise ValueError(f"must be {' or '.join(words)}, not {given!r}")
        return word

    return parse


def whole(least: int, *words: str) -> Parser:
    """Parse a whole number of at least `least`, or one of `words`."""

    def parse(given: Any) -> int | str:
        word = str(given).strip().lower()
        if word in words:
            return word
        if not re.fullmatch(r"\d+(_\d+)*", word) or int(word) < least:
            allowed = " or ".join([f"a whole number of at least {least}", *words])
            raise ValueError(f"must be {allowed}, not {given!r}")
        return int(word)

    return parse


def decimal(most: float = math.inf, *, zero: bool = True) -> Parser:
    """Parse an exact decimal from 0 to `most`: the float 0.28 means 28/100, as it was typed."""
    allowed = "at least 0" if zero else "above 0"
    if most < math.inf:
        allowed += f" and at most {most:g}"

    def parse(given: Any) -> Fraction:
        try:
            value = Fraction(str(given).strip())
            value = _undo_rounding(value) if isinstance(given, float) else value
        except (ValueError, ZeroDivisionError):
            value = Fraction(-1)
        if not 0 <= value <= most or (value == 0 and not zero):
            raise ValueError(f"must be a number {allowed}, not {given}")
        return value

    return parse


def _undo_rounding(typed: Fraction) -> Fraction:
    """A float with all its digits was computed, as 1/11 or 1 - 0.9 are; find what it stands for."""
    near = typed.limit_denominator(10**7)
    is_computed = (typed * 10**14).denominator > 1
    return near if is_computed and math.isclose(near, typed, rel_tol=2e-15) else typed
