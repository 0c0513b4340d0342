"""Rules while they are being shaped: single bounds, and their way to and from `RuleArrays`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import fire_antecedent


class Side(NamedTuple):
    """What a bound limits. An upper bound's values are negated, so higher is always narrower."""

    item: str
    attr: str  # empty for the item's presence, whose value is 1
    upper: bool = False

    def read(self, histories: Histories) -> tuple[Ints, Floats]:
        """The histories that have it, and their values."""
        if not self.attr:
            rows = histories.rows_with(self.item)
            return rows, np.ones(len(rows))
        rows, low, high = histories.column(Column(self.item, self.attr))
        return rows, 0.0 - low if self.upper else high


Antecedent = dict[Side, float]  # the least value on each side


def fire_bounds(antecedent: Antecedent, histories: Histories) -> Flags:
    return fire_antecedent(make_conditions(antecedent), histories)


def fire_any(antecedents: Iterable[Antecedent], histories: Histories) -> Flags:
    fired = np.zeros(len(histories), np.bool_)
    for antecedent in antecedents:
        fired |= fire_bounds(antecedent, histories)
    return fired


def make_antecedent(conditions: Iterable[Condition]) -> Antecedent:
    antecedent = {}
    for item, attr, least, most, _ in conditions:
        if least is not None:
            antecedent[Side(item, attr or "")] = least
        if most is not None:
            antecedent[Side(item, attr or "", upper=True)] = 0.0 - most
        if least is None and most is None:
            antecedent[Side(item, "")] = 1.0
    return antecedent


def list_antecedents(rules: RuleArrays) -> list[Antecedent]:
    return [make_antecedent(rules.antecedent(rule)) for rule in range(len(rules))]


def count_rules(
    antecedents: Sequence[Antecedent], histories: Histories, positive: Flags, consequent: Consequent
) -> RuleArrays:
    """Make rules with exact counts, in the order given."""
    counts = np.zeros((2, len(antecedents)), np.int32)
    for number, antecedent in enumerate(antecedents):
        fired = fire_bounds(antecedent, histories)
        counts[:, number] = np.count_nonzero(fired & positive), np.count_nonzero(fired)
    beyond = find_beyond(antecedents, histories, np.ones(len(histories), np.bool_))
    return spell_rules(antecedents, beyond, counts, consequent)


def spell_rules(
    antecedents: Sequence[Antecedent], beyond: Floats, counts: Ints, consequent: Consequent
) -> RuleArrays:
    """`counts` has a row of hits, and one of firings."""
    return RuleArrays.of(list(map(make_conditions, antecedents)), beyond, consequent, counts)


def make_conditions(antecedent: Antecedent) -> list[Condition]:
    """Spell an antecedent as the miner would, so that the same rule has the same id."""
    conditions: dict[tuple[str, str], Condition] = {}
    bounded = {side.item for side in antecedent if side.attr}
    for (item, attr, upper), least in sorted(antecedent.items()):
        if attr:
            condition = conditions.get((item, attr), Condition(item, attr))
            bound = condition._replace(max=0.0 - least) if upper else condition._replace(min=least)
            conditions[item, attr] = bound
        elif item not in bounded:
            conditions[item, attr] = Condition(item)
    return list(conditions.values())


def find_beyond(antecedents: Sequence[Antecedent], histories: Histories, known: Flags) -> Floats:
    """For each condition of the antecedents, the known values just outside its bounds, or NaN."""
    conditions = [c for antecedent in antecedents for c in make_conditions(antecedent)]
    beyond = []
    for item, attr, least, most, _ in conditions:
        rows, low, high = histories.column(Column(item, attr))
        is_known = known[rows] if len(rows) < len(known) else known
        below = -np.inf if least is None else _find_below(1.0 * high, is_known, least)
        beyond.append((below, np.inf if most is None else 0.0 - _find_below(-low, is_known, -most)))
    found = np.array(beyond, np.float64).reshape(-1, 2)
    return np.where(np.isinf(found), np.nan, found)


@kernel
def _find_below(values: Floats, known: Flags, bound: float) -> float:
    best = -np.inf
    for cell in range(len(values)):
        if (values[cell] > best) & (values[cell] < bound) & known[cell]:
            best = values[cell]
    return best
