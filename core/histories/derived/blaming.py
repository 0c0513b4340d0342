"""The steps that tell the sensor which has moved from those whose residuals it has shifted.

They see one history. `mine` has its machine's constants, and `scores` a row for each way.
"""

import math

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import step
from qarma.core.histories.derived.normals import (
    MOST_INPUTS,
    WEIGHTS,
    WINDOWS,
)
from qarma.core.histories.derived.residuals import (
    Checks,
    Limits,
    measure_far,
)
from qarma.core.histories.derived.watches import ABOVE, BELOW, UNSTEADY

_VOUCHING = 2.0  # limits: a sensor that has followed its input this far vouches for it
_AS_SUSPECT = 1.02  # an effect is not vouched for by its cause
_STIRRED = 0.3  # of its own limit: a sensor that has not moved so far takes no blame from another
NEARLY = 0.99  # the score of a sensor that is off only because another is
_OUT_OF_RANGE = 1.25  # the suspicion on a sensor that has left its range
_UNEXPLAINED = 0.6  # of a residual: a move that leaves more does not account for it


@step
def find_weight(limits: Limits, mine: np.ndarray, sensor: int, other: int) -> float:
    """How much the sensor's residual falls when the other one rises by 1."""
    for place in range(MOST_INPUTS):
        if limits.inputs[sensor, place] == other:
            return float(mine[sensor, WEIGHTS + place])
    return -1.0 if sensor == other else 0.0


@step
def is_vouched_for(
    sensor: int, own: Floats, checks: Checks, mine: np.ndarray, limits: Limits
) -> bool:
    """Whether the sensors that it explains have gone with it. Then the conditions have changed."""
    is_contradicted = False
    for other in range(len(mine)):
        weight = find_weight(limits, mine, other, sensor)
        for window in range(len(WINDOWS) if weight and other != sensor else 0):
            push, rest = abs(weight * own[window]), abs(checks.value[other, window])
            limit = checks.upper[other, window]
            is_cause = limits.suspicion[sensor] <= _AS_SUSPECT * limits.suspicion[other]
            if is_cause and push > _VOUCHING * limit and rest < min(push / 2, limit):
                return True
            is_contradicted |= rest > max(push, limit) / 2
    return bool(limits.is_condition[sensor]) and not is_contradicted


@step
def _fit_shift(
    sensor: int, window: int, checks: Checks, mine: np.ndarray, limits: Limits
) -> tuple[float, float]:
    """The move of this sensor alone that best explains all residuals, and how well it does."""
    along = length = 0.0
    for other in range(len(mine)):
        share = -find_weight(limits, mine, other, sensor) / checks.upper[other, window]
        if share and not math.isnan(checks.value[other, window]):
            along += share * checks.value[other, window] / checks.upper[other, window]
            length += share * share
    return (along / length, abs(along) / math.sqrt(length)) if length else (0.0, 0.0)


@step
def _find_culprit(
    sensor: int,
    window: int,
    scores: Floats,
    own: Floats,
    checks: Checks,
    mine: np.ndarray,
    limits: Limits,
) -> tuple[int, float]:
    """Of this sensor and those related to it, the one that has moved, and by how much."""
    culprit, best, moved, rest = sensor, -1.0, 0.0, checks.value[sensor, window]
    for other in range(len(mine)):
        weight = find_weight(limits, mine, sensor, other)
        if not weight:
            continue
        shift, fit = _fit_shift(other, window, checks, mine, limits)
        explains = abs(rest + weight * shift) < _UNEXPLAINED * abs(rest)
        if other == sensor or (
            explains and scores[ABOVE if shift > 0 else BELOW, other] >= _STIRRED
        ):
            fit *= limits.suspicion[other]
            fit *= _OUT_OF_RANGE if measure_far(own[other], mine[other])[0] * shift > 0 else 1.0
            if fit > best:
                culprit, best, moved = other, fit, shift
    return culprit, moved


@step
def blame(
    scores: Floats,
    windows: Ints,
    own: Floats,
    checks: Checks,
    mine: np.ndarray,
    limits: Limits,
    is_settled: Flags,
) -> None:
    """Leave a score of 1 or more only to the sensors that have moved, the strongest first."""
    count = len(mine)
    while True:
        way = sensor = -1
        for other in range(count):
            for side in (ABOVE, BELOW):
                is_open = not is_settled[other] and scores[side, other] >= 1
                if is_open and (sensor < 0 or scores[side, other] > scores[way, sensor]):
                    way, sensor = side, other
        if sensor < 0:
            break
        window, score = windows[way, sensor], scores[way, sensor]
        culprit, shift = _find_culprit(sensor, window, scores, own, checks, mine, limits)
        if culprit != sensor:
            side = ABOVE if shift > 0 else BELOW
            scores[side, culprit] = max(scores[side, culprit], score)
        is_settled[culprit] = True
        for other in range(count):
            rest = checks.value[other, window]
            push = find_weight(limits, mine, other, culprit) * shift
            is_explained = abs(rest + push) < max(
                checks.upper[other, window], _UNEXPLAINED * abs(rest)
            )
            if push and not is_settled[other] and (is_explained or other == sensor):
                is_settled[other] = True
                for side in (ABOVE, BELOW, UNSTEADY):
                    if scores[side, other] > NEARLY:
                        scores[side, other] = NEARLY


@step
def blame_spread(scores: Floats, mine: np.ndarray, limits: Limits) -> None:
    """An input that is unsteady, or has moved, makes the residuals of others unsteady too."""
    for sensor in range(len(mine)):
        own = scores[UNSTEADY, sensor] * limits.suspicion[sensor]
        for other in limits.inputs[sensor]:
            if other >= 0 and scores[UNSTEADY, sensor] >= 1:
                spread = scores[UNSTEADY, other]
                has_moved = scores[ABOVE, other] >= 1 or scores[BELOW, other] >= 1
                if has_moved or (spread >= 1 and spread * limits.suspicion[other] > own):
                    scores[UNSTEADY, sensor] = NEARLY
