"""The options of a search: what it looks for, and what it may use."""

from dataclasses import dataclass
from fractions import Fraction

from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    decimal,
    duration,
    option,
    size,
    text,
    whole,
)


@dataclass(frozen=True, kw_only=True)
class MiningOptions(OptionSet):
    """Which rules to find."""

    support: Fraction | None = option(
        None,
        decimal(1, zero=False),
        "SHARE",
        "Least share of histories for which a rule holds. [default: 0.1; follows a target]",
    )
    confidence: Fraction | None = option(
        None, decimal(1), "SHARE", "Least confidence. [default: 0.8; follows a target]"
    )
    lift: Fraction | None = option(None, decimal(), "X", "Least lift.")
    conviction: Fraction | None = option(None, decimal(), "X", "Least conviction.")
    leverage: Fraction | None = option(None, decimal(1), "X", "Least leverage.")
    max_items: int | None = option(
        None,
        whole(2),
        "N",
        "Most items in a rule, with its consequent. [default: 3; follows a target]",
    )
    max_conditions: int | None = option(
        None, whole(0), "N", "Most bounds in an antecedent. [default: no cap; follows a target]"
    )
    bounds: str = option(
        "both", choice("both", "lower"), "both|lower", "Which bounds an antecedent may have."
    )
    keep: str = option(
        "all", choice("all", "widest"), "all|widest", "Every non-dominated rule, or the widest."
    )
    levels: int | str = option(
        "auto",
        whole(1, "all", "auto"),
        "N|all|auto",
        "Thin longer columns to N levels; auto thins only those too long to search.",
    )
    sample: int | None = option(
        None,
        whole(10),
        "N",
        "With a target, hold at most N histories in memory; counts stay exact. [default: 250,000]",
    )


@dataclass(frozen=True, kw_only=True)
class BudgetOptions(OptionSet):
    """Where a search runs, and when it gives up. None of these changes a rule."""

    workers: int | None = option(None, whole(1), "N", "Mining workers. [default: one per core]")
    scheduler: str | None = option(None, text, "ADDRESS", "Mine on this Dask scheduler's workers.")
    max_rules: int = option(20_000_000, whole(1), "N", "Stop a search that finds more rules.")
    max_memory: int = option("4GB", size, "SIZE", "Stop a search that needs more memory.")
    max_time: Duration = option("30m", duration, "DURATION", "Stop a search that takes longer.")
