"""Scores that count failures and visits, since the histories of one entity are not independent."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.catches import find_catches
from qarma.core.alerts.scoring.intervals import resample_entities
from qarma.core.alerts.scoring.results import FiringScores, TimeUnit
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.outcomes import Outcomes


class Answers(NamedTuple):
    """What an F1 counts: it is 2 × right / (2 × right + wrong)."""

    entity: Ints
    time: Floats
    is_right: Flags


def list_answers(
    entity: Ints, time: Floats, outcomes: Outcomes, fired: Flags, horizon: float | None
) -> Answers:
    """Each failure and each false visit. Without a horizon, each positive and each false alarm."""
    is_false = fired & outcomes.known & ~outcomes.positive
    if not horizon:
        rows = np.flatnonzero(is_false | outcomes.positive)
        return Answers(entity[rows], time[rows], (fired & outcomes.positive)[rows])
    failed, failed_at = outcomes.occurrences
    is_caught = ~np.isnan(find_warning_times(entity, time, outcomes, fired, horizon))
    visits = np.flatnonzero(is_false)[find_false_visits(entity[is_false], time[is_false], horizon)]
    is_right = np.append(is_caught, np.zeros(len(visits), np.bool_))
    return Answers(np.append(failed, entity[visits]), np.append(failed_at, time[visits]), is_right)


def score_firings(
    entity: Ints, time: Floats, outcomes: Outcomes, fired: Flags, horizon: float | None
) -> FiringScores:
    """Score any model by the histories that it fired on, which may be in any order.

    Without a horizon there are only the scores of rows, and their interval.
    """
    positive, known = outcomes.positive, outcomes.known
    tallies = [list_answers(entity, time, outcomes, fired, None)]
    tallies += [list_answers(entity, time, outcomes, fired, horizon)] if horizon else []
    tn, fn, fp, tp = np.bincount(2 * fired[known] + positive[known], minlength=4).tolist()
    scores = FiringScores(
        tp=tp,
        fp=fp,
        fn=fn,
        tn=tn,
        precision=tp / max(tp + fp, 1),
        recall=tp / max(tp + fn, 1),
        f1=2 * tp / max(2 * tp + fp + fn, 1),
        false_alarm_rate=fp / max(fp + tn, 1),
        unknown=int((~known).sum()),
        interval=resample_entities(
            entity[known], [(e[right], e[~right]) for e, _, right in tallies]
        ),
    )
    if horizon:
        answers, caught = len(tallies[1].is_right), int(tallies[1].is_right.sum())
        scores.failures, scores.failures_caught = len(outcomes.occurrences[0]), caught
        scores.false_visits = answers - scores.failures
        scores.failure_f1 = 2 * caught / max(caught + answers, 1)
        warning_times = find_warning_times(entity, time, outcomes, fired, horizon)
        scores.warning_time_median = find_median(warning_times[~np.isnan(warning_times)])
        scores.time_unit = find_time_unit(time)
    return scores


def find_warning_times(
    entity: Ints, time: Floats, outcomes: Outcomes, fired: Flags, horizon: float
) -> Floats:
    """For each failure, the time since the run of firings that caught it began; NaN if none did.

    Only a history whose outcome is known ends a run: the others hold no reading, are left out, or
    come after the entity's last failure.
    """
    (failed, failed_at), fired = outcomes.occurrences, outcomes.drop_excused(fired)
    rows = np.flatnonzero((fired | outcomes.known) & ~np.isnan(time) & np.isin(entity, failed))
    rows = rows[np.lexsort((time[rows], entity[rows]))]
    entity, time, fired = entity[rows], time[rows], fired[rows]
    goes_on = np.zeros(len(rows), np.bool_)
    goes_on[1:] = fired[:-1] & (entity[1:] == entity[:-1])
    began = time[np.maximum.accumulate(np.where(goes_on, 0, np.arange(len(rows))))]
    catches = find_catches(outcomes.occurrences, (entity[fired], time[fired]), horizon)
    warned_at = np.append(began[fired], np.nan)[catches.first]
    return np.where(catches.is_caught, failed_at - warned_at, np.nan)


def find_median(warning_times: Floats) -> float | None:
    return float(np.median(warning_times)) if len(warning_times) else None


def find_time_unit(time: Floats) -> TimeUnit:
    return "seconds" if np.fmin.reduce(time, initial=np.inf) >= FIRST_TIMESTAMP else "units"


def find_false_visits(entity: Ints, time: Floats, horizon: float) -> Ints:
    """Which of these false firings each cost a visit."""
    order = np.lexsort((time, entity))
    ordered = entity[order].astype(np.int64), time[order].astype(np.float64)
    return order[_mark_visits(*ordered, float(horizon))]


@kernel
def _mark_visits(entity: Ints, time: Floats, horizon: float) -> Flags:
    """The firings are sorted by entity and time. A horizon includes its end, as for outcomes."""
    is_visit = np.zeros(len(entity), np.bool_)
    last = -1
    for row in range(len(entity)):
        if last < 0 or entity[row] != entity[last] or time[row] > time[last] + horizon:
            is_visit[row], last = True, row
    return is_visit
