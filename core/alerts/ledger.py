"""What firing on some histories would save, counted in failures and visits and not in rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.objectives import LeastCost
from qarma.core.alerts.scoring.fleet_scores import find_false_visits
from qarma.core.base.arrays import Flags, Floats, Ints, sort_rows
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys


@dataclass(frozen=True, eq=False)
class Ledger:
    """Of the histories whose outcome is known, in their order."""

    costs: LeastCost
    horizon: float | None
    entity: Ints
    time: Floats
    failure: Ints  # the one that each history leads to; -1 if it is healthy
    weight: Floats  # of a healthy history, or of a positive one's failure

    @classmethod
    def of(
        cls, keys: Keys, outcomes: Outcomes, horizon: float | None, costs: LeastCost, failures: int
    ) -> Self:
        """A sample may hold only some of the `failures`."""
        positive, known = outcomes.positive, outcomes.known
        failure = np.full(len(positive), -1)
        failure[positive] = number_failures(keys, outcomes, horizon).clip(0)
        weight = np.ones(len(positive)) if outcomes.weight is None else outcomes.weight.copy()
        if horizon:
            weight[positive] = failures / max(len(np.unique(failure[positive])), 1)
        return cls(costs, horizon, keys.entity, keys.time, failure, weight).take(
            np.flatnonzero(known)
        )

    def take(self, rows: Ints) -> Self:
        arrays = self.entity[rows], self.time[rows], self.failure[rows], self.weight[rows]
        return type(self)(self.costs, self.horizon, *arrays)

    def list_savings(self, fired: Flags) -> Floats:
        """For each history: a catch is booked on one of its firings, and so is a false visit."""
        right, wrong = (
            np.flatnonzero(fired & own) for own in (self.failure >= 0, self.failure < 0)
        )
        right = right[np.unique(self.failure[right], return_index=True)[1]]
        savings = np.zeros(len(fired))
        savings[right] = (self.costs.failure - self.costs.visit) * self.weight[right]
        visits, weight = self._find_visits(wrong)
        savings[visits] = -self.costs.visit * weight
        return savings

    def save(self, fired: Flags) -> float:
        return float(self.list_savings(fired).sum())

    def _find_visits(self, wrong: Ints) -> tuple[Ints, Floats]:
        if not (self.horizon and len(wrong)):
            return wrong, self.weight[wrong]
        wrong = wrong[sort_rows(self.entity[wrong], self.time[wrong])]
        firsts = find_false_visits(self.entity[wrong], self.time[wrong], self.horizon)
        # A sample misses whole visits. By Turing's estimate, those seen only once tell how many.
        seen = 1 - (np.diff(firsts, append=len(wrong)) == 1).sum() / len(wrong)
        return wrong[firsts], np.minimum(self.weight[wrong[firsts]], 1 / max(seen, 1e-9))
