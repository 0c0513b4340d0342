"""The derived items of a rule set, as the commands and the API list them."""

from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.explanations import DerivedItem
from qarma.core.histories.derived.wording import in_words
from qarma.core.histories.options import HistoryOptions


def list_items(options: HistoryOptions, derivation: Derivation) -> list[DerivedItem]:
    """Those that were asked for, and then those that were found."""
    asked = {definition.name: definition for definition in options.definitions}
    found = [each for each in derivation.read_found() if each.name not in asked]
    return [
        DerivedItem(d.name, str(d.expression), in_words(d.expression), found=d.name not in asked)
        for d in (*asked.values(), *found)
    ]
