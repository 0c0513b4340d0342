"""Chooses what goes by the rate of readings: the window, the horizon and the test."""

from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.discovery.pace import OF_A_CLOCK, OF_A_COUNT, round_length
from qarma.core.alerts.unusual.fleet import LEAST_OF_A_FLEET, LEAST_OF_A_MACHINE
from qarma.core.alerts.warnings.timeline import Sign, Timeline
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.option_sets import Duration
from qarma.core.events.recognition.names import says
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.notes import find_idle
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.targets import LOOKS_AHEAD
from qarma.core.rules.wording import count_things

_DAY = 86400
_LONGEST = 7 * _DAY  # a team plans its visits about a week ahead
_USUAL_READINGS = 24  # of a horizon, where the data does not suggest one
_MOST_POSITIVE = 0.2  # of the readings; with more, firing always would look good
_STILL_SHOWS = 0.25  # of a sign's strength just before the failure
LEAST_FAILURES = 5  # as alerts need
_FEW_TESTED, _ENOUGH_TESTED = 10, 50  # failures
_TEST_SHARE = 0.3  # as a backtest holds back by default
_MOST_FOR_FOLDS, _MOST_FOR_DERIVING = 500_000, 2_000_000  # histories; more would take long


def choose_window(timeline: Timeline, options: DataOptions) -> Iterator[Choice]:
    """Rules can join only what one history holds."""
    if not timeline.step or options.history or options.hold:
        return
    time, step = timeline.keys.time, timeline.step
    facts = [timeline.rows[field] for field in options.fixed if field in timeline.rows]
    if (np.isnan(time) & ~timeline.flag_rows(*facts)).any():
        return
    window = round_length(step, list_lengths(timeline))
    is_between = ~(timeline.is_reading | np.isnan(time) | find_idle(timeline.histories))
    evidence = [f for f in timeline.fields if not options.reveals_target(f)]
    lone = [f for f in evidence if is_between[timeline.rows[f]].mean() > 0.5]
    fullest = max(len(rows) for rows in timeline.rows.values())
    is_daily = step == _DAY and not (time[timeline.is_reading] % _DAY).any()
    if is_daily and (time[is_between] % _DAY).any():
        reason = (
            "Each reading has only a date, and may sum up that whole day, while other events have "
            "a time of day. A day is therefore used only once it has ended. Without this, its "
            "evening could give away a failure in its morning."
        )
    elif lone or timeline.count > 1.5 * fullest:
        reason = (
            f"The fields come at different times, about every {window}, and a rule can join only "
            "what falls in one window. You could instead carry values forward with --hold."
        )
    else:
        return
    yield Choice({"history": str(window)}, reason)


def choose_horizon(
    timeline: Timeline, failures: Flags, options: DataOptions, scale: float
) -> Iterator[Choice]:
    """The data has `scale` times as many readings as the timeline."""
    if options.horizon:
        return
    reason = None
    if not timeline.step:
        reason = "The rows do not follow machines over time, so each is judged by its own label."
    elif options.history == "entity":
        reason = "Each history is an entity's whole life, so nothing comes after it."
    elif failures.sum() > 2 * timeline.count_onsets(failures) and any(
        says(LOOKS_AHEAD, target.item) for target in options.target
    ):
        reason = "The target already marks the time before each failure, as its name says."
    if reason or not timeline.step:
        yield Choice({}, reason or "", "no --horizon")
        return
    step, lengths = timeline.step, list_lengths(timeline)
    waits, onsets = timeline.measure_waits(failures), max(timeline.count_onsets(failures), 1)
    possible = [length for length in lengths if length >= 1.9 * step] or lengths[-1:]
    longest = _MOST_POSITIVE * scale * timeline.count * step / onsets
    longest = min(longest, max(_LONGEST, 4.5 * step) if lengths is OF_A_CLOCK else 1000 * step)
    possible = [length for length in possible if length <= longest] or possible[:1]
    reason = f"Readings are about {round_length(step, lengths)} apart"
    if lead := _measure_lead(timeline, failures, waits, possible):
        field, horizon = lead
        more = "or more " * (horizon is possible[-1])
        reason += f", and {field} is unusual from about {horizon} {more}before a failure."
    else:
        horizon = round_length(_USUAL_READINGS * step, possible)
        reason += ". No field shows clearly how early a failure begins, so this is a guess."
    reason += (
        " Make it the notice that your team needs. Without it, alerts would detect failures "
        "instead of predicting them."
    )
    yield Choice({"horizon": str(horizon)}, reason)


def list_lengths(timeline: Timeline) -> list[Duration]:
    return OF_A_CLOCK if np.nanmin(timeline.keys.time) >= FIRST_TIMESTAMP else OF_A_COUNT


def _measure_lead(
    timeline: Timeline, failures: Flags, waits: Floats, possible: list[Duration]
) -> tuple[str, Duration] | None:
    """How long before the failures one of their clearest signs begins to show."""
    strongest: dict[str, tuple[Sign, float]] = {}
    for sign, gain in timeline.find_signs(failures):
        strongest.setdefault(sign.field, (sign, gain))
    leads = []
    for sign, gain in list(strongest.values())[:3]:
        lead = possible[0]
        for length in possible[1:]:
            band = timeline.is_reading & (waits > lead) & (waits <= length)
            if band.any() and sign.shows[band].mean() - sign.usual < _STILL_SHOWS * gain:
                break
            lead = length
        leads.append((sign.field, lead))
    return max(leads, key=lambda each: each[1], default=None)


def choose_test(timeline: Timeline, failures: Flags, scale: float) -> Choice:
    """`failures` flags the first history of each."""
    keys, count = timeline.keys, int(failures.sum())
    failing = len(np.unique(keys.entity[failures]))
    times = keys.time[~np.isnan(keys.time)]
    is_dated = bool(len(times) and times.min() >= FIRST_TIMESTAMP and np.ptp(times))
    cut = np.quantile(times, 1 - _TEST_SHARE) if len(times) else np.inf
    later = int((failures & (keys.time >= cut)).sum())
    fails_once = timeline.step is not None and count < 1.2 * failing
    has_both_sides = min(later, count - later) >= _FEW_TESTED
    who = "entities" if timeline.step else "rows"
    if (is_dated and has_both_sides and not fails_once) or (timeline.step and failing < 3):
        reason = (
            f"Rules learn from the past and are tested on the latest 30%, with "
            f"{count_things(later, 'failure')}, as they would be in service."
        )
        others = " --split entity would test on machines that they never saw." * (failing >= 3)
        return Choice({"split": "time"}, reason + others * bool(timeline.step))
    why = "The rows have no dates"
    if is_dated:
        why = "An entity fails only once" if fails_once else "A split by time leaves few failures"
    if _TEST_SHARE * count >= _ENOUGH_TESTED or scale * timeline.count > _MOST_FOR_FOLDS:
        reason = (
            f"{why}, so 30% of the {who} are held back, with about {_TEST_SHARE * count:,.0f} "
            "failures. --folds 3 would test on all of them, and take longer."
        )
        return Choice({"split": "entity"}, reason)
    reason = (
        f"{why}, so rules are tested on {who} that they never saw. A steady score needs all "
        f"{count_things(count, 'failure')}, a third at a time. --split entity would be quicker."
    )
    return Choice({"folds": 3}, reason + " --split time would test on the latest." * is_dated)


def choose_unusual(
    timeline: Timeline, failures: int, options: DataOptions, scale: float
) -> Iterator[Choice]:
    """Only machines that are followed over time have a normal of their own."""
    keys = timeline.keys
    readings = np.bincount(keys.entity[timeline.is_reading], minlength=1)
    is_long = (
        scale * readings[scale * readings >= LEAST_OF_A_MACHINE].sum() * (1 - _TEST_SHARE)
        >= LEAST_OF_A_FLEET
    )
    sensors = [field for field in timeline.sensors if not options.reveals_target(field)]
    if not options.unusual and failures < LEAST_FAILURES and timeline.step and sensors and is_long:
        few = (
            f"{count_things(failures, 'failure')} cannot teach any rule"
            if failures
            else "There are no failures to learn from"
        )
        reason = (
            f"{few}, so qarma learns what is normal from healthy running, and alerts on what "
            "departs from it. Alerts that your team answers as real faults become failures."
        )
        yield Choice({"unusual": True}, reason)


def choose_deriving(
    timeline: Timeline, failures: Flags, options: DataOptions, scale: float
) -> Iterator[Choice]:
    if options.derive:
        return
    sensors = [f for f in timeline.sensors if not options.reveals_target(f)]
    if failures.sum() < LEAST_FAILURES:
        reason = f"It needs at least {LEAST_FAILURES} failures by which to judge derived items."
    elif scale * timeline.count > _MOST_FOR_DERIVING:
        reason = "It would take long on so many rows. Try it once the plain rules work."
    elif timeline.step or len(sensors) > 1:
        what = "Trends and combinations" if timeline.step else "Products, ratios and differences"
        reason = (
            f"{what} of sensors may tell more than their single values. qarma keeps only those "
            "that help on held-back data. Leave it out for a quicker run."
        )
        yield Choice({"derive": ["auto"]}, reason)
        return
    else:
        reason = "There are neither readings over time nor two sensors to combine."
    yield Choice({}, reason, "no --derive")
