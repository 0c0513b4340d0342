"""Errors that are fit to show to a user as one line."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches

Notify = Callable[[str], None]  # hears what the user should know, though the work goes on


class QarmaError(Exception):
    """Something went wrong that the message explains in full. Exit status 1."""


class InputError(QarmaError, ValueError):
    """A mistake in the user's data or options. Exit status 2."""


class BudgetError(InputError):
    """A search stopped at its budget of rules, memory or time. It has no partial result."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """Return `; did you mean 'x'?` for the nearest valid name, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in sorted(valid)}
    nearest = get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
