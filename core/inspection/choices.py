"""What `inspect` decides: each setting, with its reason."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import msgspec

from qarma.core.base.option_sets import Setting, list_values
from qarma.core.histories.options import DataOptions
from qarma.core.rules.wording import join_words

_MOST_NAMED = 4  # so that a reason stays short


class Choice(msgspec.Struct, frozen=True):
    """A choice without settings says why one is left out, and has a `subject` in their place."""

    settings: Mapping[str, Setting]
    reason: str
    subject: str = ""

    def list_names(self, setting: str) -> list[str]:
        return list(map(str, list_values(self.settings.get(setting, []))))


def extend_options(options: DataOptions, settings: Mapping[str, Setting]) -> DataOptions:
    """An option with several values gains those that were chosen."""
    for name, value in settings.items():
        if hasattr(options, name):
            known = getattr(options, name)
            new: Any = [*known, *list_values(value)] if type(known) is tuple else value
            options = replace(options, **{name: new})
    return options


def apply_choices(options: DataOptions, choices: Iterable[Choice]) -> DataOptions:
    for choice in choices:
        options = extend_options(options, choice.settings)
    return options


def list_in_words(names: Iterable[object], joint: str = "and") -> str:
    """As in `a, b and c`. A long list is cut short."""
    words = list(map(str, names))
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} more"]
    return join_words(words, joint)


def name_others(names: Iterable[object]) -> str:
    """The sentence that says what else a choice might have been."""
    words = list_in_words(names, "or")
    return f" It might also have been {words}." if words else " No other field fits."
