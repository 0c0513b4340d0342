"""What was recognised, and the flags that read it."""

import shlex
from collections.abc import Mapping
from typing import NamedTuple

from qarma.core.base.option_sets import Setting, flag_name, list_values


class Finding(NamedTuple):
    what: str  # ends the sentence "The data seems to hold ..."
    options: Mapping[str, Setting]
    is_needed: bool = True  # or else the options only give the items plainer names

    def __str__(self) -> str:
        return f"the data seems to hold {self.what}; if so, pass {shlex.join(spell(self.options))}"


def spell(options: Mapping[str, Setting]) -> list[str]:
    """The words of the flags that give these options."""
    words = []
    for name, given in options.items():
        for value in list_values(given):
            words += [flag_name(name)] if value is True else [flag_name(name), str(value)]
    return words
