"""The options of mapping, mining and alerting: the same for every command and for Python."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    decimal,
    duration,
    option,
    size,
    switch,
    text,
    whole,
)
from qarma.core.events.values import fold
from qarma.core.histories.targets import Target, parse_target


def _history(given: Any) -> str | Duration:
    if given in ("entity", "event"):
        return str(given)
    try:
        return duration(given)
    except ValueError:
        raise ValueError(f"must be entity, event or a duration such as 1h, not {given!r}") from None


@dataclass(frozen=True, kw_only=True)
class Options(OptionSet):
    """What histories to make of events, which rules to mine from them, and when to alert."""

    entity: tuple[str, ...] = option(
        (), text, "FIELD", "Field that names the entity. [default: entity]", repeat=True
    )
    time: tuple[str, ...] = option(
        (), text, "FIELD", "Field that holds the time. [default: time]", repeat=True
    )
    item: tuple[str, ...] = option(
        (), text, "FIELD", "Field that names a transaction's item. [default: item]", repeat=True
    )
    ignore: tuple[str, ...] = option((), text, "FIELD", "Field to drop.", repeat=True)
    date_order: str | None = option(
        None,
        choice("dmy", "mdy", "serial"),
        "dmy|mdy|serial",
        "Whether 01/02/2026 is 1 February or January 2; serial is a spreadsheet's count of days.",
    )
    history: str | Duration | None = option(
        None,
        _history,
        "entity|event|DURATION",
        "What one history is. [default: entity for transactions, event for readings]",
    )

    target: tuple[Target, ...] = option(
        (),
        parse_target,
        "TARGET",
        "What to predict: ITEM, 'ITEM>=v', 'ITEM<=v' or 'FIELD=text'.",
        repeat=True,
    )
    horizon: Duration | None = option(
        None, duration, "DURATION", "Predict the target this long ahead: 2d, or 30 for cycles."
    )
    unlabelled: str = option(
        "auto",
        choice("auto", "healthy", "unknown"),
        "auto|healthy|unknown",
        "What a history without the target's field is, when there is no horizon.",
    )
    attr: str | None = option(
        None, text, "NAME", "Attribute of consequents. [default: value, or the only one]"
    )
    consequent: str = option(
        "min", choice("min", "exact"), "min|exact", "Consequents are attr >= v, or attr = v."
    )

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

    precision: Fraction | None = option(
        None, decimal(1, zero=False), "SHARE", "Precision to ask of the alert set."
    )
    false_alarm_rate: Fraction | None = option(
        None, decimal(1), "SHARE", "Most false alarms per healthy history to allow the alert set."
    )
    alert_rules: int = option(30, whole(1), "N", "Most rules in a target's alert set.")
    open_after: int = option(1, whole(1), "N", "Firing histories in a row that open an alert.")
    clear_after: int = option(1, whole(1), "N", "Clear histories in a row that resolve an alert.")
    generalize: bool = option(
        False, switch, "", "When firing, widen each bound up to the next value seen in mining."
    )

    workers: int | None = option(None, whole(1), "N", "Mining workers. [default: one per core]")
    scheduler: str | None = option(None, text, "ADDRESS", "Mine on this Dask scheduler's workers.")
    max_rules: int = option(20_000_000, whole(1), "N", "Stop a search that finds more rules.")
    max_memory: int = option("4GB", size, "SIZE", "Stop a search that needs more memory.")
    max_time: Duration = option("30m", duration, "DURATION", "Stop a search that takes longer.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.horizon and not self.target:
            raise InputError("--horizon needs a --target to predict")
        if self.horizon and self.history == "entity":
            raise InputError("--horizon needs histories that end: use --history event or a window")
        if self.consequent == "exact" and any(t.op in (">=", "<=") for t in self.target):
            raise InputError("--consequent exact cannot go with a --target that has >= or <=")

    @property
    def window(self) -> Duration | None:
        return self.history if isinstance(self.history, Duration) else None

    def of_histories(self) -> dict[str, str | list[str]]:
        """The options that map and label data, as text. Rules carry these with them."""
        names = (
            "entity time item ignore date_order history target horizon unlabelled attr consequent"
        )
        values = {name: getattr(self, name) for name in names.split()}
        return {
            name: list(map(str, value)) if isinstance(value, tuple) else str(value)
            for name, value in values.items()
            if value
        }

    def shape(self) -> dict[str, Any]:
        """The options that decide what histories hold. A store is tied to these."""
        timed_targets = self.target if self.window and self.horizon else ()
        return {
            "entity": list(self.entity or ["entity"]),
            "time": list(self.time or ["time"]),
            "item": list(self.item or ["item"]),
            "ignore": sorted(self.ignore),
            "date order": self.date_order,
            "history": float(self.window) if self.window else self.history,
            "exact consequents": self.exact_items(),
            "targets of windows": sorted(map(str, timed_targets)),
        }

    def exact_items(self) -> list[str] | str:
        """The items whose distinct values a history must keep, or `all`."""
        if self.consequent == "exact" and not self.target:
            return "all"
        return sorted(
            {fold(t.item) for t in self.target if t.op == "=" or self.consequent == "exact"}
        )
