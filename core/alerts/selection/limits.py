"""What the user's options ask of each alert rule, and of the set."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.selection.climbing import MOST_TERMS
from qarma.core.mining.options import MiningOptions

_TERMS = 4  # what a technician still takes in at a glance


@dataclass(frozen=True)
class Limits:
    """Only options that were given count here: the miner's defaults merely bound its search."""

    mining: MiningOptions
    alerts: AlertOptions
    positives: int
    total: int
    confidence: Fraction
    threads: int  # that the selection may use; they change no result

    @classmethod
    def of(
        cls, mining: MiningOptions, alerts: AlertOptions, positives: int, total: int, threads: int
    ) -> Self:
        share = Fraction(positives, max(total, 1))
        least = max(mining.confidence or Fraction(0), (mining.lift or 0) * share)
        if mining.conviction:
            least = max(least, 1 - (1 - share) / mining.conviction)
        return cls(mining, alerts, positives, total, least, threads)

    @property
    def most_items(self) -> int:
        return min((self.mining.max_items or MOST_TERMS + 1) - 1, MOST_TERMS)

    @property
    def most_bounds(self) -> int:
        given = self.mining.max_conditions
        return MOST_TERMS if given is None else min(given, MOST_TERMS)

    def count_terms(self, has_only_flags: bool) -> int:
        """The most terms in a rule. Flags are quick to read, and say little each."""
        usual = _TERMS + 2 * has_only_flags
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
        """Whether a precision or a false-alarm rate takes the place of F1."""
        return self.alerts.precision is not None or self.alerts.false_alarm_rate is not None

    def meets_goal(self, hits: float, false_alarms: float) -> bool:
        precision, rate = self.alerts.precision or 0, self.alerts.false_alarm_rate
        right, wrong = Fraction(hits), Fraction(false_alarms)
        is_quiet = rate is None or rate == 1 or wrong <= rate * (self.total - self.positives)
        return is_quiet and right >= precision * (right + wrong)

    @property
    def advice(self) -> str:
        """What to try when no rule is good enough."""
        if self.has_goal:
            return "relax --precision or --false-alarm-rate"
        if self.confidence or self.least_hits:
            return "lower --confidence or --support, or add fields that tell more"
        return "wait for more failures, or add fields that tell more"
