"""The leaks that vary while all is well, and show by their course around the failures."""

import re

import numpy as np

from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Flags, Floats

REMAINING_LIFE = r"(^|[^a-z])(rul|ttf)([^a-z]|$)|remaining|(to|until)[ _]?fail"
_VERDICT = rf"fail|fault|label|target|predict|downtime|{REMAINING_LIFE}"
LEAST_FAILURES = 5  # the course of a sensor may fit fewer by chance
_ALL_BUT = 0.9  # of the cases: a few wrong labels must not hide a pattern
_FIRST_TRIED = 2000  # rows: quick to sort, and enough to rule out most sensors
_MOST_TEXTS = 50  # of one field; each costs a pass over the histories


def classify_course(
    timeline: Timeline, field: str, failures: Flags, waits: Floats, *, is_sample: bool
) -> str | None:
    """`waits` is the time from each history to the next failure."""
    is_usual = timeline.step and field in timeline.usual_fields
    # A sensor may part failures from the rest as sharply as a verdict, so the name must agree.
    is_named = re.search(_VERDICT, field, re.IGNORECASE)
    values = timeline.read_numbers(field) if is_usual or is_named else None
    if is_named and values is not None and _parts_sharply(values, failures):
        return "verdict"
    if is_usual and values is not None and _counts_down_to(values, waits):
        return "countdown"
    # A sample lacks most false alarms, and the readings between a sign and its failure.
    if not is_usual or is_sample:
        return None
    texts = timeline.list_texts(field)[:_MOST_TEXTS]
    marks = [timeline.flag_rows(timeline.histories.column(text).rows) for text in texts]
    raised = [] if values is None else [values > np.nanmin(values)]
    if any(_marks_span_before(each, waits, timeline) for each in raised + marks):
        return "span"
    courses = [mark.astype(float) for mark in marks] + ([] if values is None else [values])
    return "turn" if any(_turns_at(timeline, each, failures, waits) for each in courses) else None


def _parts_sharply(values: Floats, failures: Flags) -> bool:
    failing, healthy = (values[rows & ~np.isnan(values)] for rows in (failures, ~failures))
    if not (len(failing) and len(healthy)):
        return False
    low, high = np.quantile(healthy, [0.01, 0.99])
    return bool(max((failing < low).mean(), (failing > high).mean()) >= _ALL_BUT)


def _counts_down_to(values: Floats, waits: Floats) -> bool:
    """Whether the value is the wait for the next failure, in some unit, rounded or capped."""
    rows = np.flatnonzero(np.isfinite(waits + values))
    # Sorting all rows is slow, and a few show that a sensor falls as much as it rises.
    for part, most_fall in ((rows[:: len(rows) // _FIRST_TRIED + 1], 0.5), (rows, 0.02)):
        steps = np.diff(values[part[np.lexsort((values[part], waits[part]))]])
        if -steps[steps < 0].sum() > most_fall * steps[steps > 0].sum():
            return False
    return bool((steps > 0).sum() >= 3)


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
    usual, least = np.nanmedian(steps), max(LEAST_FAILURES, timeline.count_onsets(failures) / 5)
    for is_jump in (steps > usual + 1e-9, steps < min(usual, 0) - 1e-9):
        hits = int((waits[after[is_jump]] == 0).sum())
        if hits >= max(_ALL_BUT * is_jump.sum(), least):
            return True
    return False
