"""Rules while they are being shaped: single bounds, and their way to and from `RuleArrays`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, offsets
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


Draft = dict[Side, float]  # a rule's antecedent: the least value on each side


def fire_draft(draft: Draft, histories: Histories) -> Flags:
    return fire_antecedent(_make_conditions(draft), histories)


def fire_any(drafts: Iterable[Draft], histories: Histories) -> Flags:
    fired = np.zeros(len(histories), np.bool_)
    for draft in drafts:
        fired |= fire_draft(draft, histories)
    return fired


def make_draft(antecedent: Iterable[Condition]) -> Draft:
    draft = {}
    for item, attr, least, most, _ in antecedent:
        if least is not None:
            draft[Side(item, attr or "")] = least
        if most is not None:
            draft[Side(item, attr or "", upper=True)] = 0.0 - most
        if least is None and most is None:
            draft[Side(item, "")] = 1.0
    return draft


def list_drafts(rules: RuleArrays) -> list[Draft]:
    return [make_draft(rules.antecedent(rule)) for rule in range(len(rules))]


def count_rules(
    drafts: Sequence[Draft], histories: Histories, positive: Flags, consequent: Consequent
) -> RuleArrays:
    """Make rules with exact counts, in the order given."""
    counts = np.zeros((2, len(drafts)), np.int32)
    for number, draft in enumerate(drafts):
        fired = fire_draft(draft, histories)
        counts[:, number] = np.count_nonzero(fired & positive), np.count_nonzero(fired)
    beyond = find_beyond(drafts, histories, np.ones(len(histories), np.bool_))
    return spell_rules(drafts, beyond, counts, consequent)


def spell_rules(
    drafts: Sequence[Draft], beyond: Floats, counts: Ints, consequent: Consequent
) -> RuleArrays:
    """`counts` has a row of hits, and one of firings."""
    antecedents = [_make_conditions(draft) for draft in drafts]
    conditions = [condition for antecedent in antecedents for condition in antecedent]
    return RuleArrays(
        conditions,
        beyond,
        [consequent] if drafts else [],
        offsets(np.array(list(map(len, antecedents)), np.int64)),
        np.arange(len(conditions), dtype=np.int32),
        np.zeros(len(drafts), np.int32),
        *counts.astype(np.int32),
    )


def _make_conditions(draft: Draft) -> list[Condition]:
    """Spell a draft as the miner would, so that the same rule has the same id."""
    conditions: dict[tuple[str, str], Condition] = {}
    bounded = {side.item for side in draft if side.attr}
    for (item, attr, upper), least in sorted(draft.items()):
        if attr:
            condition = conditions.get((item, attr), Condition(item, attr))
            bound = condition._replace(max=0.0 - least) if upper else condition._replace(min=least)
            conditions[item, attr] = bound
        elif item not in bounded:
            conditions[item, attr] = Condition(item)
    return list(conditions.values())


def find_beyond(drafts: Sequence[Draft], histories: Histories, known: Flags) -> Floats:
    """For each condition of the drafts, the known values just outside its bounds, or NaN."""
    beyond = []
    for item, attr, least, most, _ in (c for draft in drafts for c in _make_conditions(draft)):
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
