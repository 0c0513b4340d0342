"""The options for histories and their labels."""

from dataclasses import dataclass, fields
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice,
    duration,
    option,
    text,
)
from qarma.core.events.options import EventOptions
from qarma.core.events.values import fold
from qarma.core.histories.targets import Target, parse_target


def _parse_history(given: Any) -> str | Duration:
    if given in ("entity", "event"):
        return str(given)
    try:
        return duration(given)
    except ValueError:
        raise ValueError(f"must be entity, event or a duration such as 1h, not {given!r}") from None


@dataclass(frozen=True, kw_only=True)
class HistoryOptions(OptionSet):
    """What one history is, and what is to be said of it."""

    history: str | Duration | None = option(
        None,
        _parse_history,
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

    def exact_items(self) -> list[str] | str:
        """The items whose distinct values a history must keep, or `all`."""
        if self.consequent == "exact" and not self.target:
            return "all"
        return sorted(
            {fold(t.item) for t in self.target if t.op == "=" or self.consequent == "exact"}
        )


@dataclass(frozen=True, kw_only=True)
class DataOptions(HistoryOptions, EventOptions):
    """All that turns data into labelled histories. Rules carry these with them."""

    def as_text(self) -> dict[str, str | list[str]]:
        """Those that are set, in the form that `of` reads."""
        values = {spec.name: getattr(self, spec.name) for spec in fields(DataOptions)}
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
