"""What makes one set of alert rules better than another.

The search, the choice among folds, the revision of a set in force and the single threshold all ask
an objective. Counts may be weighted, and may be arrays.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, TypeVar

from qarma.core.alerts.options import AlertOptions
from qarma.core.base.arrays import Floats

Count = TypeVar("Count", float, Floats)


class Objective:
    """F1, unless a subclass says otherwise."""

    name: ClassVar[str] = "F1"
    # If set, the set with the most hits that `allows` accepts is sought, whatever its score.
    limit_flags: ClassVar[str] = ""

    def score(self, hits: Count, alarms: Count, positives: float) -> Count:
        """At most 1, for a set that makes no error. It must be linear in the hits."""
        return 2 * hits / (alarms + positives)

    def price(self, hits: Count, alarms: Count, positives: float) -> Count:
        """The risk above which one more alarm improves on a set with these counts."""
        return hits / (alarms + positives)

    def least_price(self, base_rate: float) -> float:
        """No lower price is worth a search."""
        return base_rate

    def allows(self, hits: float, false_alarms: float, healthy: float) -> bool:
        return True


@dataclass(frozen=True)
class RecallUnderLimit(Objective):
    precision: Fraction
    false_alarm_rate: Fraction

    limit_flags = "--precision or --false-alarm-rate"

    def allows(self, hits: float, false_alarms: float, healthy: float) -> bool:
        right, wrong, rate = Fraction(hits), Fraction(false_alarms), self.false_alarm_rate
        is_quiet = rate == 1 or wrong <= rate * Fraction(healthy)
        return is_quiet and right >= self.precision * (right + wrong)


@dataclass(frozen=True)
class LeastCost(Objective):
    """By rows, each is a failure or a visit of its own. With a horizon, a `Ledger` counts those."""

    failure: float
    visit: float

    name = "saving"

    def score(self, hits: Count, alarms: Count, positives: float) -> Count:
        """The share that is saved, of the most that could be."""
        most = max((self.failure - self.visit) * positives, 1e-9 * self.visit)
        return (self.failure * hits - self.visit * alarms) / most

    def price(self, hits: Count, alarms: Count, positives: float) -> Count:
        return 0 * hits + self.visit / self.failure

    def least_price(self, base_rate: float) -> float:
        return self.visit / self.failure

    def add_up(self, missed: Count, visits: Count) -> Count:
        """`visits` are those that caught a failure, and the false ones."""
        return self.failure * missed + self.visit * visits


def choose_objective(options: AlertOptions) -> Objective:
    if options.failure_cost and options.visit_cost:
        return LeastCost(float(options.failure_cost), float(options.visit_cost))
    precision, rate = options.precision, options.false_alarm_rate
    if precision is None and rate is None:
        return Objective()
    return RecallUnderLimit(precision or Fraction(0), Fraction(1) if rate is None else rate)
