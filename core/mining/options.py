"""The options of a search: what it looks for, and what it may use."""

from dataclasses import dataclass
from fractions import Fraction

from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice_option,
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
        "The least share of all histories that a rule must be right about. [default: 0.1; with a "
        "target, it suits the number of failures]",
    )
    confidence: Fraction | None = option(
        None,
        decimal(1),
        "SHARE",
        "The least share of a rule's firings that must be right. [default: 0.8; with a target, it "
        "suits the share of failures]",
    )
    lift: Fraction | None = option(
        None, decimal(), "X", "A rule must be right at least X times as often as chance."
    )
    conviction: Fraction | None = option(
        None, decimal(), "X", "Chance must be wrong at least X times as often as a rule."
    )
    leverage: Fraction | None = option(
        None, decimal(1), "X", "A rule's support must exceed that of chance by at least X."
    )
    max_items: int | None = option(
        None,
        whole(2),
        "N",
        "The most items in a rule, counting the one that it predicts. [default: 3; with a target, "
        "it suits the data]",
    )
    max_conditions: int | None = option(
        None,
        whole(0),
        "N",
        "The most thresholds on the left side of a rule. [default: no limit; with a target, it "
        "suits the data]",
    )
    bounds: str = choice_option(
        "both|lower", "Whether the left side may have both >= and <=, or only >=.", default="both"
    )
    keep: str = choice_option(
        "all|widest",
        "Keep every rule that no other rule outdoes, or only the widest: those whose thresholds "
        "cannot be loosened.",
        default="all",
    )
    levels: int | str = option(
        "auto",
        whole(1, "all", "auto"),
        "N|all|auto",
        "Try at most N thresholds for each item. With auto, only items with too many values to "
        "search are limited.",
    )
    sample: int | None = option(
        None,
        whole(10),
        "N",
        "With a target, hold at most N histories in memory. The counts stay exact. [default: "
        "250000]",
    )


@dataclass(frozen=True, kw_only=True)
class BudgetOptions(OptionSet):
    """Where a search runs, and when it gives up. None of these changes a rule."""

    workers: int | None = option(None, whole(1), "N", "How many cores to mine on. [default: all]")
    scheduler: str | None = option(
        None, text, "ADDRESS", "Mine on the workers of this Dask scheduler."
    )
    max_rules: int = option(
        20_000_000, whole(1), "N", "Stop a search that finds more rules than this."
    )
    max_memory: int = option("4GB", size, "SIZE", "Stop a search that needs more memory than this.")
    max_time: Duration = option(
        "30m", duration, "DURATION", "Stop a search that takes longer than this."
    )
