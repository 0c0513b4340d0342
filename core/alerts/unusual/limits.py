"""Sets each sensor's limits from its held-out residuals, and finds the faults among those."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.histories.derived.normals import SPREAD, WINDOWS
from qarma.core.histories.derived.residuals import summarize_windows

# A limit is this many times the greatest held-out value, or so many deviations if that is more.
MARGIN, _SPREAD_MARGIN, _DEVIATIONS = 1.4, 1.4, 3.5
# Deviations of single readings by which a level may move for no reason: for a sensor that others
# explain fully, and for one that they do not explain at all. A long history would have shown such
# moves, and then half is enough.
_LEAST_SHIFT = (0.0, 4.5)
# A residual that keeps close to its last value wanders, and has not shown how far it will go.
_WANDERING, _WANDERS_FULLY, _WANDERING_MARGIN = 0.7, 0.98, 5.0
_MISJUDGED_NOISE = 1.1  # a deviation from a few hundred readings may be too small by so much
_BULK, _BULK_DEVIATIONS = 0.75, 1.15  # a quantile of a normal noise's size, and where it lies
_CLEAR = 1.5  # times the limit: the peak of a fault, as against the tail of the noise
_GROSS = 20  # times the limit: a sensor would be blind if that counted as normal
_PADDING = 5  # readings around a fault, in which it may have been growing
_LEAST_WINDOWS = 2 * WINDOWS[-1]  # fewer full ones are a few by chance


class Faults(NamedTuple):
    rows: Flags  # of those that are taken out
    taken: int
    clear: int  # all of them


def count_deviations(chances: float) -> float:
    """How far out a limit must lie, for noise to pass it about once in so many tries."""
    return max(
        MARGIN * _DEVIATIONS, -_MISJUDGED_NOISE * NormalDist().inv_cdf(0.5 / max(chances, 2))
    )


def set_limits(
    left: Floats, first: Ints, deviations: float, unexplained: float, shown: float
) -> list[float]:
    """For each window and for the spread, from one sensor's residuals; none if they are few.

    `shown` is the share that the history has of one that is long enough for the budget.
    """
    wandering, limits = _allow_for_wandering(left, first), list[float]()
    least = float(np.interp(unexplained, [0, 1], _LEAST_SHIFT)) * (1 - min(shown, 1) / 2)
    for check, column in enumerate(summarize_windows(left, first).T):
        sizes = np.abs(column[~np.isnan(column)])
        if len(sizes) < _LEAST_WINDOWS:
            limits.append(math.inf)
        elif check == SPREAD:
            usual = (sizes.mean() + _DEVIATIONS * sizes.std()) * wandering
            limits.append(_SPREAD_MARGIN * max(sizes.max(), usual))
        else:
            usual = max(deviations * _measure_size(column), least * _measure_size(left))
            limits.append(max(MARGIN * sizes.max(), usual * wandering))
    return [float(f"{max(limit, 1e-300):.3g}") for limit in limits] if limits[0] < math.inf else []


def score_roughly(left: Floats, first: Ints, deviations: float, resolution: float) -> Floats:
    """Each reading's multiple of limits that a few faults among the readings cannot widen."""
    sizes, scores = np.abs(summarize_windows(left, first)[:, :SPREAD]), np.zeros(len(left))
    noises = [_measure_noise(column) for column in sizes.T]
    calm = np.where(sizes[:, 0] < deviations * noises[0], left, np.nan)
    margin = _allow_for_wandering(calm, first)
    for column, noise in zip(sizes.T, noises, strict=True):
        limit = max(deviations * noise, _LEAST_SHIFT[1] * noises[0], 2 * resolution)
        np.fmax(scores, column / (limit * margin), out=scores)
    return scores


def find_faults(scores: Floats, stretch: Ints, most: int) -> Faults:
    """Takes out the `most` clearest faults, and any that are gross."""
    faulty, rows = np.zeros(len(scores), np.bool_), np.flatnonzero(scores >= 1)
    if not len(rows):
        return Faults(faulty, 0, 0)
    opens = np.flatnonzero(
        np.append(True, (np.diff(rows) > 2 * _PADDING) | (np.diff(stretch[rows]) != 0))
    )
    peaks = np.maximum.reduceat(scores[rows], opens)
    firsts, lasts = rows[opens], np.maximum.reduceat(rows, opens)
    count = int((peaks >= _CLEAR).sum())
    taken = max(min(most, count), int((peaks >= _GROSS).sum()))
    for fault in np.argsort(-peaks, kind="stable")[:taken]:
        span = slice(max(firsts[fault] - _PADDING, 0), lasts[fault] + _PADDING + 1)
        faulty[span] |= stretch[span] == stretch[firsts[fault]]
    return Faults(faulty, taken, count)


def _measure_size(values: Floats) -> float:
    return math.sqrt(np.nanmean(values**2))


def _measure_noise(sizes: Floats) -> float:
    present = sizes[~np.isnan(sizes)]
    return float(np.quantile(present, _BULK)) / _BULK_DEVIATIONS if len(present) else math.inf


def _allow_for_wandering(left: Floats, first: Ints) -> float:
    rows = np.flatnonzero(~np.isnan(left))
    steps = np.diff(left[rows])[rows[:-1] >= first[rows[1:]]]
    if len(steps) < _LEAST_WINDOWS or not (variance := left[rows].var()):
        return 1.0
    closeness = 1 - (steps @ steps) / len(steps) / (2 * variance)
    return float(np.interp(closeness, [_WANDERING, _WANDERS_FULLY], [1, _WANDERING_MARGIN]))
