"""Estimates and recommendations: what the firing rules say of each item, for one entity."""

from collections.abc import Mapping

import msgspec
import numpy as np

from qarma.core.base.arrays import Ints, offsets, renumber
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer
from qarma.core.rules.rendered import RenderedRule
from qarma.core.rules.rendering import Renderer

NO_RULE = -1


class RenderedEstimate(msgspec.Struct, kw_only=True, omit_defaults=True):
    item: str
    label: str | None = None
    value: int | float | None
    reason: str
    rule: RenderedRule | None


class Estimator:
    """Holds the rules by item, each item's by value and then confidence, the highest first."""

    def __init__(self, rules: RuleArrays) -> None:
        self.items: dict[str, int] = {}
        conditions = [consequent.condition for consequent in rules.consequents]
        item = renumber((condition.item for condition in conditions), self.items)[rules.consequent]
        value = np.array([c.value for c in conditions], np.float64)[rules.consequent]
        confidence = rules.measure("confidence")
        order = np.lexsort((-rules.count, -confidence, -value, item))
        self._firer = Firer(rules.take(order))
        self.rules = self._firer.rules
        self.value, self.confidence = value[order], confidence[order]
        self._starts = offsets(np.bincount(item, minlength=len(self.items)))

    def best(self, histories: Histories) -> Ints:
        """For each item, the first rule that fires for any of the histories, or `NO_RULE`."""
        bits = self._firer.bits(histories)
        fired = np.flatnonzero(bits[:, 0] != 0 if bits.shape[1] == 1 else bits.any(axis=1))
        first = np.append(fired, len(self.rules))[np.searchsorted(fired, self._starts[:-1])]
        return np.where(first < self._starts[1:], first, NO_RULE)

    def sort_by_merit(self, found: list[tuple[str, int]]) -> list[tuple[str, int]]:
        """Order items for recommending: by the value of their rules, then by the confidence."""
        rules = np.array([rule for _, rule in found], np.int64)
        return [found[n] for n in np.lexsort((-self.confidence[rules], -self.value[rules]))]


def rank(estimator: Estimator, histories: Histories, top: int) -> list[tuple[str, int]]:
    """The `top` items that the entity lacks, each with the rule that speaks for it."""
    best, has = estimator.best(histories).tolist(), histories.items
    new = [
        (item, best[n]) for item, n in estimator.items.items() if best[n] >= 0 and item not in has
    ]
    return estimator.sort_by_merit(new)[: max(top, 0)]


def reranked(estimator: Estimator, histories: Histories, items: list[str]) -> list[tuple[str, int]]:
    """Move the items that a rule speaks for to the front, the best first."""
    best = np.append(estimator.best(histories), NO_RULE)
    found = [(item, int(best[estimator.items.get(item, -1)])) for item in items]
    spoken = [pair for pair in found if pair[1] != NO_RULE]
    return estimator.sort_by_merit(spoken) + [pair for pair in found if pair[1] == NO_RULE]


def render_estimates(
    estimator: Estimator, found: list[tuple[str, int]], labels: Mapping[str, str]
) -> list[RenderedEstimate]:
    """Estimates as the command line and the HTTP API give them."""
    chosen = np.array([rule for _, rule in found if rule != NO_RULE], np.int64)
    rules = iter(Renderer(estimator.rules.take(chosen), labels).objects())
    listed = []
    for item, number in found:
        rule = None if number == NO_RULE else next(rules)
        listed.append(
            RenderedEstimate(
                item=item,
                label=labels.get(item),
                value=rule.then.condition.value if rule else None,
                reason=rule.text if rule else "no rule applies",
                rule=rule,
            )
        )
    return listed
