"""Answers become labels: an alert that found a real fault has prevented a failure."""

import numpy as np

from qarma.core.base.arrays import Flags, Ints, pair_up, sort_rows
from qarma.core.events.times import TIME_STEP
from qarma.core.histories.notes import Verdict
from qarma.core.histories.options import DataOptions
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.histories.screening.failures import Holdings
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import UNUSUAL, Target, spell_target


def judge_by_answers(
    histories: Histories,
    is_running: Flags,
    target: Target,
    options: DataOptions,
    corrections: Corrections,
) -> Ints:
    """Each history's `Verdict`, or 0."""
    verdicts, keys, name = np.zeros(len(histories), np.int8), histories.keys, spell_target(target)
    if not (corrections.real_faults or corrections.false_alarms):
        return verdicts
    rows = np.flatnonzero(is_running & ~np.isnan(keys.time))
    rows = rows[sort_rows(keys.entity[rows], keys.time[rows])]
    moments, horizon = pair_up(keys.entity[rows], keys.time[rows]), options.horizon or 0
    holdings = Holdings.of(histories, target, options)
    failures = pair_up(holdings.entity, holdings.first)
    codes = {entity: code for code, entity in enumerate(keys.entities)}

    def find(among: np.ndarray, span: AlertSpan, start: float, end: float) -> slice:
        first, last = (complex(codes[span.entity], time) for time in (start, end))
        return slice(np.searchsorted(among, first), np.searchsorted(among, last, "right"))

    def list_fired(span: AlertSpan) -> tuple[Ints, Ints]:
        """All that it fired on, and the first horizon of those, of which the answer speaks."""
        end = np.inf if span.resolved is None else span.resolved + TIME_STEP
        fired = rows[find(moments, span, span.opened - TIME_STEP, end)]
        fired = fired[: max(len(fired) - span.clear, 1)]
        return fired, fired[keys.time[fired] <= keys.time[fired[:1]] + (horizon or np.inf)]

    def is_unusual(span: AlertSpan) -> bool:
        return options.unusual and span.target == str(UNUSUAL)

    def is_own(span: AlertSpan) -> bool:
        # Without a horizon, the alerts of a bare target name its level too.
        # An unusual alert names no kind of failure, so its answer counts for the first.
        asked = spell_target(options.target[0] if is_unusual(span) else span.target)
        return span.entity in codes and name in (asked, asked.rpartition(">=")[0])

    for span in filter(is_own, corrections.false_alarms):
        verdicts[list_fired(span)[1]] = Verdict.HEALTHY
    # One fault may raise an unusual alert beside the target's own, and is still one failure.
    for span in sorted(filter(is_own, corrections.real_faults), key=is_unusual):
        fired, early = list_fired(span)
        if not len(fired) or (is_unusual(span) and (verdicts[fired] >= Verdict.REAL_FAULT).any()):
            continue
        opened, last, ended = keys.time[[fired[0], early[-1], fired[-1]]]
        near = rows[find(moments, span, last - horizon, ended)]
        verdicts[near[verdicts[near] == 0]] = Verdict.AVERTED
        if not horizon:
            verdicts[early] = Verdict.REAL_FAULT
        elif not len(
            failures[find(failures, span, opened - (options.window or 0), ended + horizon)]
        ):
            verdicts[early], verdicts[early[-1]] = Verdict.REAL_FAULT, Verdict.PREVENTED
    return verdicts
