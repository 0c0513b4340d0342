"""Finds the fields that would make a score look better than it is: ids, clocks and leaks."""

import re
from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.warnings.identifiers import classify_field
from qarma.core.alerts.warnings.leaks import find_leaks
from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Flags, Floats
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled
from qarma.core.inspection.choices import Choice
from qarma.core.inspection.fields import Field, Source
from qarma.core.inspection.targets import REMAINING_LIFE

_MANY_TEXTS = 1000  # each would be an item of its own
_MANY_IDS = 50  # fewer may be the codes of errors, of sites or of products
_ALL_BUT = 0.9
_LEAST_FAILURES = 5
_VERDICT = rf"fail|fault|label|target|predict|downtime|{REMAINING_LIFE}"

_KEEP = " Keep a field only if it is truly known before the failure."
_REASONS = {
    "id": "An id names a row or an entity, and a rule on it would only remember the past.",
    "text": "Free text seldom comes twice, so no rule on it would hold again.",
    "clock": "Another clock or counter of time would give rules that go by the date or by age, and "
    "not by condition. Keep one if you want rules on age.",
    "record": "This exists only where a failure is recorded, so it comes too late to warn.",
    "repeat": "This repeats the target: it is set at failures, and seldom or never before them."
    + _KEEP,
    "sibling": "This rare flag stands among those that repeat the target, and seems to be one more "
    "kind of failure." + _KEEP,
    "turn": "This changes its course when a failure has happened, and hardly ever else." + _KEEP,
    "foresight": "This follows the next failure so exactly that it must have been worked out from "
    "it." + _KEEP,
}


def choose_ids(sources: list[Source], spared: set[str]) -> list[Choice]:
    """Those that show in the rows alone. They go first, as each of their texts would be an item."""
    fields = [f for source in sources for f in source.list_data() if f.name not in spared]
    main = max(sources, key=lambda source: source.length)
    return _explain({f.name: kind for f in fields if (kind := _classify_rows(f, f in main.fields))})


def _classify_rows(field: Field, is_in_readings: bool) -> str | None:
    if field.kind == "time":
        return "clock"
    if not is_in_readings or field.filled < field.length / 4:
        return None  # it may be all that a list of failures says
    if field.is_unique or (field.is_id and field.distinct > _MANY_IDS):
        return "id"
    return "text" if len(field.texts) >= _MANY_TEXTS else None


def choose_counters(timeline: Timeline, options: DataOptions) -> list[Choice]:
    """The ids and clocks that show once the rows are sorted by entity and time."""
    found = {}
    for field, columns in timeline.fields.items():
        if any(target.reveals(field) for target in options.target):
            continue
        kind = classify_field(timeline.histories, columns)
        if kind == "id" or _names_each_fact(timeline, field):
            found[field] = "id"
        elif kind or _is_calendar(timeline, field):
            found[field] = "clock"
    return _explain(found)


def _names_each_fact(timeline: Timeline, field: str) -> bool:
    """As the serial numbers in a list of machines do."""
    rows = timeline.rows[field]
    is_fact = timeline.step and np.isnan(timeline.keys.time[rows]).all()
    return bool(is_fact and len(timeline.list_texts(field)) >= max(_ALL_BUT * len(rows), 5))


def _is_calendar(timeline: Timeline, field: str) -> bool:
    """Whether all entities have the same value at one time, and it never falls, as a month's."""
    values, rows = timeline.read_numbers(field), timeline.rows[field]
    if values is None or not timeline.step or len(np.unique(timeline.keys.entity[rows])) < 2:
        return False
    steps = np.diff(values[rows[np.argsort(timeline.keys.time[rows], kind="stable")]])
    return bool(field in timeline.usual_fields and (steps >= 0).all() and steps.any())


def choose_leaks(
    timeline: Timeline, failures: Flags, sources: list[Source], options: DataOptions
) -> list[Choice]:
    histories = timeline.histories
    found = {
        warning.field: "record" if warning.kind == "only_at_failure" else "repeat"
        for outcomes in Labelled(histories, options).outcomes
        for warning in find_leaks(histories, outcomes, options)
        if warning.field
    }
    targets = {f for f in timeline.fields if any(target.reveals(f) for target in options.target)}
    waits = timeline.measure_waits(failures)
    for field in timeline.fields:
        if field not in found and (kind := _classify_leak(timeline, field, failures, waits)):
            found[field] = kind
    for source in sources:
        names = [field.name for field in source.list_data() if field.name in timeline.fields]
        if targets & set(names) and not set(names) & set(timeline.usual_fields):
            found |= dict.fromkeys(names, "record")
        found |= dict.fromkeys(_find_siblings(source, found, targets, failures), "sibling")
    return _explain({field: kind for field, kind in found.items() if field not in targets})


def _classify_leak(timeline: Timeline, field: str, failures: Flags, waits: Floats) -> str | None:
    """The leaks that a backtest's warnings do not see."""
    values = timeline.read_numbers(field)
    if failures.sum() < _LEAST_FAILURES:
        return None
    if values is not None and _is_verdict(field, values, failures):
        return "repeat"
    if not timeline.step or field not in timeline.usual_fields:
        return None
    if values is not None and _counts_down_to(values, waits):
        return "foresight"
    texts = timeline.list_texts(field)[:_MANY_IDS]
    marks = [timeline.flag_rows(timeline.histories.column(text).rows) for text in texts]
    raised = [] if values is None else [values > np.nanmin(values)]
    if any(_marks_span_before(each, waits, timeline) for each in raised + marks):
        return "foresight"
    courses = [mark.astype(float) for mark in marks] + ([] if values is None else [values])
    return "turn" if any(_turns_at(timeline, each, failures, waits) for each in courses) else None


def _is_verdict(field: str, values: Floats, failures: Flags) -> bool:
    """A sensor may part failures from the rest as sharply, so here the name must agree."""
    failing, healthy = (values[rows & ~np.isnan(values)] for rows in (failures, ~failures))
    if not (len(failing) and len(healthy) and re.search(_VERDICT, field, re.IGNORECASE)):
        return False
    low, high = np.quantile(healthy, [0.01, 0.99])
    return bool(max((failing < low).mean(), (failing > high).mean()) >= _ALL_BUT)


def _counts_down_to(values: Floats, waits: Floats) -> bool:
    """Whether the value is the wait for the next failure, in some unit, rounded or capped."""
    rows = np.flatnonzero(np.isfinite(waits + values))
    steps = np.diff(values[rows[np.lexsort((values[rows], waits[rows]))]])
    return bool((steps > 0).sum() >= 3 and -steps[steps < 0].sum() <= 0.02 * steps[steps > 0].sum())


def _marks_span_before(marked: Flags, waits: Floats, timeline: Timeline) -> bool:
    """Whether a flag is set for just the same time before each failure, as no true alarm is."""
    ahead = np.sort(waits[marked])
    span = ahead[int(0.98 * (len(ahead) - 1))] if len(ahead) else np.inf
    within = timeline.is_reading & (waits > 0) & (waits <= span)
    is_short = np.isfinite(span) and 0 < within.sum() < timeline.count / 2
    return bool(is_short and marked[within].mean() >= 0.98)


def _turns_at(timeline: Timeline, values: Floats, failures: Flags, waits: Floats) -> bool:
    """Whether it jumps in a failure's own reading, as a count of failures or a state does."""
    before, after = timeline.before, timeline.after
    steps = values[after] - values[before]
    if np.isnan(steps).all():
        return False
    usual = np.nanmedian(steps)
    for is_jump in (steps > usual + 1e-9, steps < min(usual, 0) - 1e-9):
        hits = int((waits[after[is_jump]] == 0).sum())
        if hits >= max(
            _ALL_BUT * is_jump.sum(), _LEAST_FAILURES, timeline.count_onsets(failures) / 5
        ):
            return True
    return False


def _find_siblings(
    source: Source, leaks: dict[str, str], targets: set[str], failures: Flags
) -> Iterator[str]:
    """A table of failures' causes may have one that the label leaves out."""
    block: list[Field] = []
    for field in [*source.list_data(), None]:
        if field and field.name not in targets and field.levels.tolist() == [0, 1]:
            block.append(field)
            continue
        rest = [flag for flag in block if flag.name not in leaks]
        if len(block) - len(rest) > max(len(rest), 1):
            yield from (flag.name for flag in rest if flag.numbers.sum() < failures.sum() / 4)
        block = []


def _explain(found: dict[str, str]) -> list[Choice]:
    by_kind = {kind: [field for field in found if found[field] == kind] for kind in _REASONS}
    return [
        Choice({"ignore": fields}, _REASONS[kind]) for kind, fields in by_kind.items() if fields
    ]
