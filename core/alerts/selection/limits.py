"""What the user's options ask of each alert rule, and of the set."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

from qarma.core.alerts.objectives import Objective
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.selection.climbing import MOST_TERMS
from qarma.core.mining.options import MiningOptions

_TERMS, _TERMS_OF_FLAGS = 4, 6  # what a technician still takes in at a glance


@dataclass(frozen=True)
class Limits:
    """Only options that were given count here: the miner's defaults merely bound its search."""

    mining: MiningOptions
    alerts: AlertOptions
    objective: Objective
    positives: int
    total: int
    threads: int  # that the selection may use; they change no result

    @cached_property
    def confidence(self) -> Fraction:
        mining, share = self.mining, Fraction(self.positives, max(self.total, 1))
        least = max(mining.confidence or Fraction(0), (mining.lift or 0) * share)
        if mining.conviction:
            least = max(least, 1 - (1 - share) / mining.conviction)
        return least

    @property
    def most_items(self) -> int:
        return min((self.mining.max_items or MOST_TERMS + 1) - 1, MOST_TERMS)

    @property
    def most_bounds(self) -> int:
        given = self.mining.max_conditions
        return MOST_TERMS if given is None else min(given, MOST_TERMS)

    def count_terms(self, has_only_flags: bool) -> int:
        """The most terms in a rule. Flags are quick to read, and say little each."""
        usual = _TERMS_OF_FLAGS if has_only_flags else _TERMS
        return max(usual, self.most_items) if self.mining.max_items else usual

    @property
    def least_hits(self) -> int:
        return math.ceil((self.mining.support or 0) * self.total)

    def admits_rule(self, hits: int, fired: int) -> bool:
        leverage = Fraction(hits * self.total - fired * self.positives, self.total**2)
        has_leverage = self.mining.leverage is None or leverage >= self.mining.leverage
        return hits >= self.least_hits and hits >= self.confidence * fired and has_leverage

    @property
    def has_goal(self) -> bool:
        return bool(self.objective.limit_flags)

    def meets_goal(self, hits: float, false_alarms: float) -> bool:
        return self.objective.allows(hits, false_alarms, self.total - self.positives)

    @property
    def advice(self) -> str:
        """What to try when no rule is good enough."""
        if self.has_goal:
            return f"relax {self.objective.limit_flags}"
        if self.confidence or self.least_hits:
            return "lower --confidence or --support, or add fields that tell more"
        return "wait for more failures, or add fields that tell more"
