"""What `qarma inspect` decides: each setting, with its reason."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from qarma.core.histories.options import DataOptions

_MOST_NAMED = 4


class Choice(NamedTuple):
    """A choice without settings says why one is left out, and has a `subject` in their place."""

    settings: dict[str, Any]
    reason: str
    subject: str = ""


def apply_choices(options: DataOptions, choices: Iterable[Choice]) -> DataOptions:
    """A setting with several values gains those that were chosen."""
    for choice in choices:
        changes: dict[str, Any] = {}
        for name, value in choice.settings.items():
            if hasattr(options, name):
                known = getattr(options, name)
                more = value if isinstance(value, list | tuple) else [value]
                changes[name] = [*known, *more] if isinstance(known, tuple) else value
        options = replace(options, **changes)
    return options


def list_in_words(names: Iterable[Any], joint: str = "and") -> str:
    """As in `a, b and c`. A long list is cut short."""
    words = list(map(str, names))
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} more"]
    return f" {joint} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def name_others(names: Iterable[Any]) -> str:
    """The sentence that says what else a choice might have been."""
    words = list_in_words(names, "or")
    return f" It might also have been {words}." if words else " No other field fits."


def count_things(count: int, one: str, many: str = "") -> str:
    return f"1 {one}" if count == 1 else f"{count:,} {many or one + 's'}"
