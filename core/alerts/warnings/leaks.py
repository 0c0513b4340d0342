"""Finds fields that tell of a failure only because it has happened, for `inspect` and for scores.

A sensor with a sharp threshold predicts well too, but it takes many values while all is well. Most
leaks are blank or at one usual value until the failure, and this module finds those by counting.
`courses.py` finds the others.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.warnings.courses import LEAST_FAILURES, classify_course
from qarma.core.alerts.warnings.fields import group_by_field, suggest_ignoring
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.alerts.warnings.timeline import Timeline, pair_neighbours
from qarma.core.base.arrays import Flags, Ints
from qarma.core.events.mapped import Column
from qarma.core.events.values import fold
from qarma.core.histories.notes import find_idle
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    Outcomes,
    find_holding,
    find_readings,
    fix_alert_level,
    is_evidence,
)
from qarma.core.histories.table import Histories

_ALL_BUT = 0.95  # the share that counts as all; labels have a few mistakes
_LEAST_FAILURES, _LEAST_SHARE = 3, 0.05  # of the failures: one of many causes still has this many
_BY_CHANCE = 1e-6  # so that thousands of innocent texts raise no warning
_SUDDEN = 10  # how many times likelier a flag is at a failure than in other histories
_UNHERALDED = 4  # and than in the history just before the failure
_SAMPLE = 1000  # enough values to find the one that most healthy histories have

_COURSES = {
    "verdict": "is named as a verdict is, and sets nearly every failure apart",
    "countdown": "counts down to the next failure",
    "span": "is set for just the same time before each failure",
    "turn": "changes its course at failures, and hardly ever else",
}


class Leak(NamedTuple):
    field: str
    kind: str  # record, repeat, or one of _COURSES
    evidence: str  # continues a sentence that begins with the field

    def warn(self) -> ScoreWarning:
        finding, advice = f"{self.field!r} {self.evidence}", suggest_ignoring(self.field)
        if self.kind == "record":
            return ScoreWarning("only_at_failure", self.field, f"{finding}; {advice}")
        message = f"{finding}; unless it is known before the failure, {advice}"
        return ScoreWarning("repeats_target", self.field, message)


def detect_leaks(
    histories: Histories, targets: Sequence[Outcomes], options: HistoryOptions
) -> list[Leak]:
    """The first finding about each field."""
    found: dict[str, Leak] = {}
    for outcomes in targets:
        for leak in _count_marks(histories, outcomes, options):
            found.setdefault(leak.field, leak)
    # A countdown, or a count of failures, seldom tells their kinds apart.
    levels = (fix_alert_level(histories, target, options) for target in options.target)
    failures = np.any([find_holding(histories, target, options) for target in levels], axis=0)
    if failures.sum() >= LEAST_FAILURES:
        timeline, is_sample = Timeline(histories), targets[0].weight is not None
        waits = timeline.measure_waits(failures)
        for field, columns in timeline.fields.items():
            if field in found or not _may_leak(field, columns, options):
                continue
            if kind := classify_course(timeline, field, failures, waits, is_sample=is_sample):
                found[field] = Leak(field, kind, _COURSES[kind])
    return list(found.values())


def _may_leak(field: str, columns: list[Column], options: HistoryOptions) -> bool:
    """A fault's own code lies within the lead, and the other codes of its field may well warn."""
    is_code = options.lead and fold(field) in map(fold, options.category)
    return is_evidence(columns[0], options) and not is_code


def _count_marks(
    histories: Histories, outcomes: Outcomes, options: HistoryOptions
) -> Iterator[Leak]:
    failures = _Failures(histories, outcomes, options)
    if not 0 < failures.count <= failures.judged_count / 2:
        return
    sudden: list[tuple[str, Ints]] = []
    for field, columns in group_by_field(histories).items():
        if not _may_leak(field, columns, options):
            continue
        yield from _check_presence(field, columns, failures)
        for column in columns:
            marked, is_flag = _find_marked(histories, column, failures)
            if len(marked) < _LEAST_FAILURES:
                continue
            # A text in the last event before a failure may well be a true alarm code.
            failing = failures.in_reading if column.attr else failures.holding
            yield from _check_repeating(field, marked, failing, failures)
            if is_flag and _is_sudden(marked, failing, failures):
                sudden.append((field, marked[failing[marked]]))
    yield from _check_sudden_flags(sudden, failures)


class _Failures:
    """Where a target's failures lie among the histories."""

    def __init__(self, histories: Histories, outcomes: Outcomes, options: HistoryOptions) -> None:
        self.histories, self.outcomes, self.horizon = histories, outcomes, options.horizon
        self.holding = find_holding(histories, outcomes.target, options)
        self.judged = outcomes.known | self.holding
        self.count, self.judged_count = outcomes.count(self.holding), outcomes.count(self.judged)
        # A window that holds a failure is idle, but its readings are still that failure's.
        is_reading = find_readings(histories, options)
        self._has_evidence = is_reading & (self.holding | ~find_idle(histories))

    @cached_property
    def in_reading(self) -> Flags:
        """A failure that came as an event of its own is put with the last reading before it."""
        alone = self.holding & ~self._has_evidence
        if not self.horizon or not alone.any():
            return self.holding
        return (self.holding & ~alone) | self._find_previous(alone)

    @cached_property
    def before(self) -> Flags:
        """The last reading before the one of each failure."""
        return self._find_previous(self.in_reading) & ~self.in_reading

    def are_many(self, hits: int) -> bool:
        """Whether a field that marks this many failures, and little else, is no accident."""
        is_enough = hits >= max(_LEAST_FAILURES, _LEAST_SHARE * self.count)
        return is_enough and (self.count / self.judged_count) ** hits < _BY_CHANCE

    def _find_previous(self, chosen: Flags) -> Flags:
        keys = self.histories.keys
        is_wanted = np.isin(keys.entity, keys.entity[chosen]) & (self._has_evidence | chosen)
        before, after = pair_neighbours(keys, np.flatnonzero(is_wanted))
        previous = np.zeros(len(chosen), np.bool_)
        previous[before[chosen[after]]] = True
        return previous & self._has_evidence


def _find_marked(histories: Histories, column: Column, failures: _Failures) -> tuple[Ints, bool]:
    """The histories with a text or an unusual value, and whether all have the same one."""
    rows, low, high = histories.column(column)
    judged = failures.judged[rows]
    if column.attr is None:
        return rows[judged], True
    healthy = high[judged & ~failures.holding[rows]]
    if not len(healthy):
        return rows[:0], False
    values, counts = np.unique(healthy[:: len(healthy) // _SAMPLE + 1], return_counts=True)
    if counts.max() < counts.sum() / 2:
        return rows[:0], False
    usual = values[counts.argmax()]
    is_marked = judged & ((low != usual) | (high != usual))
    unusual = np.where(high[is_marked] != usual, high[is_marked], low[is_marked])
    return rows[is_marked], bool((unusual == unusual[:1]).all())


def _check_presence(field: str, columns: list[Column], failures: _Failures) -> Iterator[Leak]:
    rows = np.concatenate([failures.histories.column(column).rows for column in columns])
    # A repair's number or cost may have been added to the last reading afterwards.
    is_number = any(column.attr for column in columns)
    failing = failures.holding | failures.in_reading if is_number else failures.holding
    # A window with two texts of the field still counts once.
    hits = failures.outcomes.count(np.unique(rows[failing[rows]]))
    total = hits + failures.outcomes.count(rows[failures.judged[rows] & ~failing[rows]])
    if hits >= _ALL_BUT * total and failures.are_many(hits):
        target = failures.outcomes.target
        counted = f"{hits:,} of the {total:,} readings that have it are at {target}"
        yield Leak(field, "record", f"exists only at the failure: {counted}")


def _check_repeating(
    field: str, marked: Ints, failing: Flags, failures: _Failures
) -> Iterator[Leak]:
    outcomes = failures.outcomes
    total, where = outcomes.count(marked), "are at a failure"
    hits = outcomes.count(marked[failing[marked]])
    is_repeat = hits >= _ALL_BUT * total and failures.are_many(hits)
    if not is_repeat and failures.horizon and failures.count >= _LEAST_FAILURES:
        # A label that was worked out beforehand. A true alarm marks only a part of each horizon.
        hits = outcomes.count(marked[outcomes.positive[marked]])
        is_repeat = hits >= _ALL_BUT * max(total, outcomes.count(outcomes.positive))
        where = f"lie within {failures.horizon} before a failure"
    if is_repeat:
        counted = f"{hits:,} of the {total:,} readings that it marks {where}"
        yield Leak(field, "repeat", f"all but repeats the target {outcomes.target}: {counted}")


def _is_sudden(marked: Ints, failing: Flags, failures: _Failures) -> bool:
    """Whether a rare flag comes up with failures, and not before: as a record of repairs does."""
    count = failures.outcomes.count
    hits = count(marked[failing[marked]])
    at_failure = hits / failures.count
    elsewhere = (count(marked) - hits) / (failures.judged_count - failures.count)
    if not failures.are_many(hits) or at_failure < _SUDDEN * elsewhere:
        return False
    # Without earlier readings, nothing tells a record of the failure from a cause of it.
    earlier = int(failures.before.sum())
    return earlier >= failures.holding.sum() / 2 and bool(
        at_failure >= _UNHERALDED * failures.before[marked].sum() / earlier
    )


def _check_sudden_flags(sudden: list[tuple[str, Ints]], failures: _Failures) -> Iterator[Leak]:
    """Such flags repeat the target if, between them, they mark all but every failure."""
    if not sudden:
        return
    count = failures.outcomes.count
    if count(np.unique(np.concatenate([rows for _, rows in sudden]))) < _ALL_BUT * failures.count:
        return
    for field, rows in sudden:
        evidence = (
            f"seems to record the target {failures.outcomes.target}: it is set at {count(rows):,} "
            f"of {failures.count:,} failures, and seldom just before them or at other times"
        )
        yield Leak(field, "repeat", evidence)
