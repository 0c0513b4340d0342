"""The options for histories and their labels."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import (
    Duration,
    OptionSet,
    choice_option,
    duration,
    list_option,
    option,
    switch,
    text,
    whole,
)
from qarma.core.events.options import EventOptions
from qarma.core.events.values import fold
from qarma.core.histories.derived.declarations import (
    AUTO,
    Hold,
    check_declarations,
    parse_derive,
    parse_hold,
)
from qarma.core.histories.derived.expressions import OF_THE_NORMAL, Call, Definition, walk
from qarma.core.histories.targets import ANSWERED, UNUSUAL, Target, parse_target, spell_target
from qarma.core.histories.valid_ranges import ValidRange, parse_valid

Shape = dict[str, str | bool | int | float | list[str] | None]


def _parse_history(given: Any) -> str | Duration:
    if given in ("entity", "event"):
        return str(given)
    try:
        return duration(given)
    except ValueError:
        raise ValueError(f"must be entity, event or a duration such as 1h, not {given!r}") from None


class AlertBudget(NamedTuple):
    alerts: int
    period: Duration

    def __str__(self) -> str:
        return f"{self.alerts}/{self.period}"


def _parse_budget(given: Any) -> AlertBudget:
    alerts, _, period = str(given).partition("/")
    try:
        return AlertBudget(int(whole(1)(alerts)), duration(period))
    except ValueError:
        raise ValueError(
            f"must be a number of alerts in a period, such as 1/30d, not {given!r}"
        ) from None


def _parse_length(given: Any) -> Duration:
    return duration(given, zero=True)


@dataclass(frozen=True, kw_only=True)
class HistoryOptions(OptionSet):
    """What one history is, and what is to be said of it."""

    history: str | Duration | None = option(
        None,
        _parse_history,
        "entity|event|DURATION",
        "What one history holds: all of an entity's events, one event, or a window such as 1h. "
        "[default: event for readings; entity for purchases and ratings]",
    )

    target: tuple[Target, ...] = list_option(
        "TARGET",
        "What to predict, such as 'failure>=1', 'pressure<=2', 'status=broken' or just a field's "
        "name.",
        parse=parse_target,
    )
    unusual: bool = option(
        False,
        switch,
        "",
        "Learn what is normal from healthy running, and alert on readings that depart from it. "
        "This needs no failures.",
    )
    alert_budget: AlertBudget | None = option(
        None,
        _parse_budget,
        "N/DURATION",
        "With --unusual, aim for at most this many false alerts for each machine. [default: 1/30d]",
    )
    horizon: Duration | None = option(
        None,
        duration,
        "DURATION",
        "Predict the target up to this long ahead, such as 2d, or 30 if time counts cycles. "
        "Without it, rules only detect the target as it happens.",
    )
    lead: Duration | None = option(
        None,
        _parse_length,
        "DURATION",
        "The time that your team needs to act. A later warning catches nothing. [default: 0]",
    )
    unlabelled: str = choice_option(
        "auto|healthy|unknown",
        "How to count a history that lacks the target's field, when there is no --horizon.",
        default="auto",
    )
    attr: str | None = option(
        None,
        text,
        "NAME",
        "The number that rules predict of an item that has several, such as its price. [default: "
        "value, or the only one]",
    )
    consequent: str = choice_option(
        "min|exact",
        "Whether a rule predicts at least a value, or exactly that value.",
        default="min",
    )
    fails_at_end: bool = option(
        False, switch, "", "Take each entity to fail at its last time, as in run-to-failure files."
    )

    merge_failures: Duration | None = option(
        None,
        _parse_length,
        "DURATION",
        "Take a failure to last until this long passes without another, as in a burst of alarms.",
    )
    running: Target | None = option(
        None,
        parse_target,
        "CONDITION",
        "When a machine runs, such as 'rpm>=100' or 'state=on'. At other times, nothing is learned "
        "and no alert opens.",
    )
    settle: Duration | None = option(
        None, _parse_length, "DURATION", "Also leave out this long after each start."
    )
    valid: tuple[ValidRange, ...] = list_option(
        "FIELD=LOW..HIGH",
        "Take a value outside this range to be missing, as in 'temp=-40..200'.",
        parse=parse_valid,
    )
    category: tuple[str, ...] = list_option(
        "FIELD", "Read this number as a code, so that rules name its values and no ranges."
    )

    derive: tuple[Definition | str, ...] = list_option(
        "auto|EXPRESSION",
        "With auto, find the trends and combinations of sensors that help. Or add your own, such "
        "as 'power = torque * speed' or 'change(errors, 7d)'.",
        parse=parse_derive,
    )
    hold: tuple[Hold, ...] = list_option(
        "FIELD",
        "Carry a field's last value forward. 'FIELD for 1h' limits its age, and '*' means all "
        "fields.",
        parse=parse_hold,
    )
    fixed: tuple[str, ...] = list_option(
        "FIELD",
        "Apply a field that comes without a time, such as the model, to all of its entity's "
        "histories.",
    )
    reset_on: tuple[Target, ...] = list_option(
        "EVENT",
        "Start an entity's trends afresh after this event, such as a repair. Write it as a target.",
        parse=parse_target,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fails_at_end and not self.target:
            object.__setattr__(self, "target", (Target("failure", ">=", 1.0),))
        if self.alert_budget and not self.unusual:
            raise InputError(
                "--alert-budget needs --unusual; --false-alarm-rate limits other alerts"
            )
        if self.unusual and spell_target(UNUSUAL) in map(spell_target, self.target):
            raise InputError(f"--unusual adds the target {UNUSUAL}, so --target cannot name it too")
        if self.unusual and self.history == "entity":
            raise InputError("--unusual needs single readings: use --history event or a window")
        for call in (part for own in self.definitions for part in walk(own.expression)):
            if isinstance(call, Call) and call.function in OF_THE_NORMAL and not self.unusual:
                raise InputError(f"--derive: {call} needs --unusual, which learns what is expected")
        if self.derives_auto and not self.alert_targets:
            raise InputError("--derive auto needs a --target, by which to judge the items")
        carried = [("--hold", hold.field) for hold in self.hold]
        carried += [("--fixed", name) for name in self.fixed]
        check_declarations(self.definitions, carried, self.target)
        if self.horizon and not self.alert_targets:
            raise InputError("--horizon needs a --target to predict")
        if self.horizon and self.history == "entity":
            raise InputError("--horizon needs histories that end: use --history event or a window")
        if self.lead and self.lead >= (self.horizon or 0):
            raise InputError("--lead needs a --horizon that is longer than the lead")
        if self.merge_failures and not self.alert_targets:
            raise InputError("--merge-failures needs a --target")
        for name in filter(self.reveals_target, self.category):
            raise InputError(f"--category cannot take {name!r}, which is the target's field")
        if self.consequent == "exact" and any(t.op in (">=", "<=") for t in self.target):
            raise InputError("--consequent exact cannot go with a --target that has >= or <=")

    @property
    def window(self) -> Duration | None:
        return self.history if isinstance(self.history, Duration) else None

    @property
    def alert_targets(self) -> tuple[Target, ...]:
        """The number of an alert set is its target's place among these."""
        return (*self.target, UNUSUAL) if self.unusual else self.target

    @property
    def served_targets(self) -> tuple[Target, ...]:
        """In a service, the answers to unusual alerts give failures to learn from."""
        return self.target or (ANSWERED,) * self.unusual

    def is_unusual(self, number: int) -> bool:
        return self.unusual and number == len(self.target)

    def find_judge(self, number: int) -> int:
        """The target by whose failures an alert set is scored: the first, for what is unusual."""
        return 0 if self.is_unusual(number) else number

    @property
    def definitions(self) -> list[Definition]:
        """The derived items that were asked for by name."""
        return [each for each in self.derive if isinstance(each, Definition)]

    @property
    def derives_auto(self) -> bool:
        return AUTO in self.derive

    def reveals_target(self, item: str) -> bool:
        return any(target.reveals(item) for target in self.target)

    @property
    def needs_time(self) -> bool:
        return bool(self.horizon or self.window)

    def exact_items(self) -> list[str] | str:
        """The items whose distinct values a history must keep, or `all`."""
        if self.consequent == "exact" and not self.target:
            return "all"
        return sorted(
            {fold(t.item) for t in self.target if t.op == "=" or self.consequent == "exact"}
        )

    def marked_items(self) -> list[str] | str:
        """Categories need their distinct values too, but a store is not tied to them."""
        exact = self.exact_items()
        return exact if isinstance(exact, str) else [*exact, *map(fold, self.category)]


@dataclass(frozen=True, kw_only=True)
class DataOptions(HistoryOptions, EventOptions):
    """All that turns data into labelled histories. Rules carry these with them."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.failure_end and not self.alert_targets:
            raise InputError("--failure-end needs a --target")
        if self.settle and not (self.running or self.failure_end):
            raise InputError("--settle needs --running or --failure-end, to know of the starts")
        taken = [*(self.entity or ["entity"]), *(self.time or ["time"])]
        if self.failure_end and (
            fold(self.failure_end) in map(fold, taken) or self.reveals_target(self.failure_end)
        ):
            raise InputError(f"--failure-end cannot take {self.failure_end!r}, which has a role")

    @property
    def needs_machines(self) -> bool:
        return self.unusual

    def as_text(self) -> dict[str, str | list[str]]:
        """Those that are set, in the form that `of` reads."""
        values = {spec.name: getattr(self, spec.name) for spec in fields(DataOptions)}
        return {
            name: list(map(str, value)) if type(value) is tuple else str(value)
            for name, value in values.items()
            if value
        }

    def shape(self) -> Shape:
        """The options that decide what histories hold. A store is tied to these."""
        timed_targets = self.served_targets if self.window and self.horizon else ()
        return {
            "entity": list(self.entity or ["entity"]),
            "time": list(self.time or ["time"]),
            "item": list(self.item or ["item"]),
            "ignore": sorted(self.ignore),
            "date order": self.date_order,
            # Each of these is None while it is not set, as in the stores from before it existed.
            "time of day": list(self.time_of_day) or None,
            "envelope": self.envelope,
            "name by measurement": self.name_by_measurement or None,
            "events in": self.events_in,
            "tag": list(self.tag) or None,
            "value": list(self.value or ["value"]) if self.tag else None,
            "quality": list(self.quality) or None,
            "good": sorted(self.good) or None,
            "baskets": self.baskets or None,
            "history": float(self.window) if self.window else self.history,
            "exact consequents": self.exact_items(),
            "targets of windows": sorted(map(str, timed_targets)),
        }
