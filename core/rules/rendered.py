"""A rule as it is sent and shown. Published rule sets and alerts also store it in this form.

The commands that ask a service read these types, so this module must not load numba.
"""

from collections.abc import Mapping
from typing import Self

import msgspec

from qarma.core.events.values import plain
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.conditions import Condition


class RenderedCondition(msgspec.Struct, omit_defaults=True, gc=False):
    item: str
    attr: str | None = None
    # A whole number stays one, so that it is written again as it was read.
    min: int | float | None = None
    max: int | float | None = None
    equals: int | float | None = None
    label: str | None = None  # the name that `--labels` gives the item

    @classmethod
    def of(cls, condition: Condition, labels: Mapping[str, str] | None = None) -> Self:
        label = labels.get(condition.item) if labels else None
        least, most, exact = map(plain, condition[2:])
        return cls(condition.item, condition.attr, least, most, exact, label)

    @property
    def condition(self) -> Condition:
        return Condition(self.item, self.attr, self.min, self.max, self.equals)

    @property
    def name(self) -> str:
        """As people see it."""
        return Condition(self.item if self.label is None else self.label, self.attr).name


class RuleName(msgspec.Struct):
    id: str
    text: str


class RenderedRule(RuleName):
    """A measure is None where it is infinite, or where a typed rule has never fired."""

    antecedent: list[RenderedCondition] = msgspec.field(name="if")
    then: RenderedCondition
    count: int
    antecedent_count: int
    support: float | None
    confidence: float | None
    lift: float | None
    conviction: float | None
    leverage: float | None

    @property
    def is_unusual(self) -> bool:
        """Whether it is one of `--unusual`, which promise no failure and have no record."""
        return self.then.item == UNUSUAL.item and any(read_watch(c.item) for c in self.antecedent)


class AlertRule(RenderedRule):
    """With its `Evidence`, which format version 1 did not count."""

    failures: int | None
    entities: int | None


class CurrentCounts(msgspec.Struct):
    count: int
    antecedent_count: int
    support: float | None
    confidence: float | None
    lift: float | None


class LiveRecord(msgspec.Struct):
    right: int
    fired: int  # on histories whose outcome is known
    pending: int  # on the others
    precision: float | None


class Distribution(msgspec.Struct):
    """A histogram of the values that a condition bounds."""

    condition: RenderedCondition
    edges: list[float]
    failing: list[int]
    healthy: list[int]
