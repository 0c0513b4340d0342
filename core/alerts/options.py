"""The options for alerts."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    decimal,
    option,
    switch,
    whole,
)

_MOST_RULES = 30  # a person can still review so many
_MOST_COST = 1e15  # in any currency, and far from where sums overflow


@dataclass(frozen=True, kw_only=True)
class AlertOptions(OptionSet):
    """Which rules to alert on, and when an alert opens and resolves."""

    precision: Fraction | None = option(
        None,
        decimal(1, zero=False),
        "SHARE",
        "Aim for this share of the alarms to be right, such as 0.9.",
    )
    false_alarm_rate: Fraction | None = option(
        None,
        decimal(1),
        "SHARE",
        "Aim for false alarms on at most this share of the healthy histories.",
    )
    failure_cost: Fraction | None = option(
        None,
        decimal(_MOST_COST, zero=False),
        "AMOUNT",
        "What a failure costs that no alert warned of. The rules then aim for the least cost.",
    )
    visit_cost: Fraction | None = option(
        None,
        decimal(_MOST_COST, zero=False),
        "AMOUNT",
        "What it costs to answer an alert, whether it was right or not.",
    )
    alert_rules: int | None = option(
        None,
        whole(1),
        "N",
        "The most alert rules for a target. [default: 30; 15 with --derive auto]",
    )
    open_after: int = option(
        1, whole(1), "N", "Open an alert when a rule has held for this many histories in a row."
    )
    clear_after: int = option(
        1, whole(1), "N", "Resolve an alert after this many clear histories in a row."
    )
    generalize: bool = option(
        False,
        switch,
        "",
        "Let a rule fire a little beyond each threshold, up to the next value seen in mining.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.failure_cost is None) != (self.visit_cost is None):
            raise InputError("--failure-cost and --visit-cost go together; give both")
        if self.failure_cost and not (self.precision is None and self.false_alarm_rate is None):
            raise InputError(
                "the costs decide how many false alarms are worth it, so they cannot go with "
                "--precision or --false-alarm-rate"
            )

    @property
    def most_rules(self) -> int:
        return self.alert_rules or _MOST_RULES


class LifecycleOptions(Protocol):
    """What the lifecycle needs: three of the alert options, and whether histories are windows."""

    @property
    def open_after(self) -> int: ...
    @property
    def clear_after(self) -> int: ...
    @property
    def generalize(self) -> bool: ...
    @property
    def window(self) -> Duration | None: ...
