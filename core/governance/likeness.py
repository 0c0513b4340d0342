"""Tells whether a rule is a disabled one that has come back with other numbers."""

import math
from collections.abc import Sequence

from qarma.core.alerts.selection.bounds import Antecedent, make_antecedent
from qarma.core.governance.kept_sets import KeptRule

# With a bound more or less, a rule is still the same if the other bounds are this near...
_NEAR_BOUND = 0.15
# ...and it fires about as often. A bound that sheds more than a quarter makes it another rule.
_SAME_REACH = 0.75


def resembles(rule: KeptRule, disabled: KeptRule, spared: Sequence[KeptRule] = ()) -> bool:
    """Bounds on the same items, in the same directions, count at any threshold: no share of a
    number is "slightly" for every sensor's scale.

    A set may have several such rules, as steps along one border. So a rule is let through if it
    is nearer to one of `spared`, which stayed in force when the other was disabled.
    """
    if rule.id == disabled.id:
        return True
    bounds, banned = make_antecedent(rule.conditions), make_antecedent(disabled.conditions)
    if any(rule.id == other.id for other in spared):
        return False
    if bounds.keys() == banned.keys():
        others = [make_antecedent(other.conditions) for other in spared]
        gaps = [sum(_list_gaps(bounds, o)) for o in others if o.keys() == bounds.keys()]
        return sum(_list_gaps(bounds, banned)) <= min(gaps, default=math.inf)
    is_nested = bounds.keys() < banned.keys() or bounds.keys() > banned.keys()
    if not is_nested or max(_list_gaps(bounds, banned)) > _NEAR_BOUND:
        return False
    rarer, commoner = sorted(map(_measure_reach, (rule, disabled)))
    return rarer >= _SAME_REACH * commoner


def _list_gaps(one: Antecedent, other: Antecedent) -> list[float]:
    """For each side that both bound: the distance, as a share of the larger threshold."""
    pairs = [(one[side], other[side]) for side in sorted(one.keys() & other.keys())]
    return [abs(a - b) / (max(abs(a), abs(b)) or 1) for a, b in pairs]


def _measure_reach(rule: KeptRule) -> float:
    return rule.antecedent_count / max(rule.consequent.total, 1)
