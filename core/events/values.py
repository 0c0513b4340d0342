"""The rules for single values. Files, Kafka events and Python records all follow them."""

import math
import re
import unicodedata
from collections.abc import Callable
from datetime import date, time, timedelta
from decimal import Decimal
from functools import lru_cache
from numbers import Integral, Real
from typing import Any
from uuid import UUID

from qarma.core.base.errors import InputError

MISSING_MARKS = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "?", "<na>", "nat"])
INFINITIES = frozenset(sign + word for sign in ("", "+", "-") for word in ("inf", "infinity"))
TRUTHS = {"true": 1.0, "false": 0.0}
MAX_NAME_LENGTH = 1000  # characters: anything longer is free text
# How a flag gives a name that holds signs. A quote within it is doubled.
QUOTED_NAME = re.compile(r"""`(?:[^`]|``)*`|"(?:[^"]|"")*"|'(?:[^']|'')*'""")

# A leading zero marks a code such as 007, which is text.
_NUMBER = re.compile(r"[+-]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_WHOLE_WITH_POINT = re.compile(r"(-?(?:0|[1-9][0-9]*))\.0+")
_SEPARATORS = re.compile(r"[\s_]+")


def fold(name: str) -> str:
    """The form in which a name in an option is compared with a name in the data."""
    return _SEPARATORS.sub(" ", tidy(name).casefold())


fold_cached: Callable[[str], str] = lru_cache(maxsize=65536)(fold)


def backquote(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def unquote(written: str) -> str:
    """The name within a match of `QUOTED_NAME`."""
    return written[1:-1].replace(written[0] * 2, written[0])


def tidy(text: str) -> str:
    """Make texts that look the same the same: in their spaces, and in how accents are composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.strip()


def number_text(value: float) -> str:
    """Write a number in the shortest form that reads back the same: `4`, not `4.0`."""
    return repr(float(value) + 0.0).removesuffix(".0")


def plain(value: Any) -> Any:
    """Show a whole number without its point."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def as_name(value: Any) -> str | None:
    """Read an entity's or an item's name. `17850.0` is `17850`; `007` stays `007`."""
    if isinstance(value, str):
        name = tidy(value)
        if name.lower() in MISSING_MARKS:
            return None
        whole = _WHOLE_WITH_POINT.fullmatch(name) if name[-1] == "0" else None
        return whole[1] if whole else checked_name(name)
    if value is None:
        return None
    if isinstance(value, UUID):
        return str(value)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"must be text or a number, not {brief(value)}")
    if isinstance(value, Integral):
        return checked_name(str(int(value)))
    if not math.isfinite(value):
        return None
    if isinstance(value, Decimal) and abs(value) >= 2**53:  # a float would lose digits
        whole_part, _, fraction = f"{value:f}".partition(".")
        return f"{whole_part}.{fraction}".rstrip("0").removesuffix(".")
    return str(int(float(value))) if float(value).is_integer() else repr(float(value))


def are_names(values: list[Any]) -> bool:
    """A quick test that `as_name` would return each of these as it is. It may err towards no."""
    if set(map(type, values)) != {str}:
        return False
    joined = "".join(values)
    return (
        joined.isascii()
        and not (".0" in joined and any(map(_WHOLE_WITH_POINT.fullmatch, values)))
        and max(map(len, values)) <= MAX_NAME_LENGTH
        and list(map(str.strip, values)) == values
        and MISSING_MARKS.isdisjoint(map(str.lower, values))
    )


def as_value(value: Any) -> float | str | None:
    """Read a field's value as a finite number, a text, or `None` where it is missing."""
    if isinstance(value, str):
        written = tidy(value)
        if not _NUMBER.fullmatch(written):
            word = written.lower()
            return (
                None if word in MISSING_MARKS or word in INFINITIES else TRUTHS.get(word, written)
            )
    elif value is None:
        return None
    elif isinstance(value, date):
        return value.isoformat()
    try:
        number = float(value)
    except OverflowError:
        return None
    except (TypeError, ValueError):
        return _read_rare_value(value)
    return number if math.isfinite(number) else None


def _read_rare_value(value: Any) -> float | str:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, time | UUID):
        return str(value)
    raise InputError(f"must be a number, a Boolean or text, not {brief(value)}") from None


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, str | float) and as_value(value) is None)


def checked_name(name: str) -> str:
    """Refuse a name that could not be stored, or that is no name but free text."""
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(
            f"makes a name of {len(name):,} characters; the limit is {MAX_NAME_LENGTH:,}"
        )
    if not name.isascii():
        try:
            name.encode()
        except UnicodeEncodeError:
            raise InputError("holds text that is not valid Unicode") from None
    return name


def brief(value: Any) -> str:
    """Quote a value in a message, on one line."""
    try:
        written = repr(value)
    except (RecursionError, ValueError):  # too deep, or a number with too many digits
        written = "..."
    return written if len(written) <= 60 else written[:57] + "..."
