"""Scores that count failures and visits, since the histories of one entity are not independent."""

import numpy as np

from qarma.core.alerts.scoring.catches import find_catches
from qarma.core.alerts.scoring.intervals import resample_entities
from qarma.core.alerts.scoring.results import FiringScores, TimeUnit
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.outcomes import Outcomes


def score_firings(
    entity: Ints, time: Floats, outcomes: Outcomes, fired: Flags, horizon: float | None
) -> FiringScores:
    """Score any model by the histories that it fired on, which may be in any order.

    Without a horizon there are only the scores of rows, and their interval.
    """
    positive, known = outcomes.positive, outcomes.known
    is_false = fired & known & ~positive
    # Each F1 is 2 × right / (2 × right + wrong).
    tallies = [(entity[fired & positive], entity[is_false | (positive & ~fired)])]
    if horizon:
        failed = outcomes.occurrences[0]
        warning_times = find_warning_times(entity, time, outcomes, fired, horizon)
        is_caught = ~np.isnan(warning_times)
        visited = find_false_visits(entity[is_false], time[is_false], horizon)
        tallies.append((failed[is_caught], np.append(failed[~is_caught], visited)))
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
        interval=resample_entities(entity[known], tallies),
    )
    if horizon:
        caught = int(is_caught.sum())
        scores.failures, scores.failures_caught = len(failed), caught
        scores.false_visits = len(visited)
        scores.failure_f1 = 2 * caught / max(caught + len(failed) + len(visited), 1)
        scores.warning_time_median = find_median(warning_times[is_caught])
        scores.time_unit = find_time_unit(time)
    return scores


def find_warning_times(
    entity: Ints, time: Floats, outcomes: Outcomes, fired: Flags, horizon: float
) -> Floats:
    """For each failure, the time since the run of firings that caught it began; NaN if none did.

    Only a history whose outcome is known ends a run: the others hold no reading, or come after
    the entity's last failure.
    """
    failed, failed_at = outcomes.occurrences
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
    """The entity of each visit that these false firings cost."""
    order = np.lexsort((time, entity))
    entity = entity[order].astype(np.int64)
    return entity[_mark_visits(entity, time[order].astype(np.float64), float(horizon))]


@kernel
def _mark_visits(entity: Ints, time: Floats, horizon: float) -> Flags:
    """The firings are sorted by entity and time. A horizon includes its end, as for outcomes."""
    is_visit = np.zeros(len(entity), np.bool_)
    last = -1
    for row in range(len(entity)):
        if last < 0 or entity[row] != entity[last] or time[row] > time[last] + horizon:
            is_visit[row], last = True, row
    return is_visit
