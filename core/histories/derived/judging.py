"""The kernel that compares each sensor's residuals with its limits."""

import math

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.kernels import kernel, step
from qarma.core.histories.derived.blaming import (
    NEARLY,
    blame,
    blame_spread,
    find_weight,
    is_vouched_for,
)
from qarma.core.histories.derived.normals import (
    DOUBT,
    HIGH,
    LEVEL,
    LIMITS,
    LOW,
    SCALE,
    SPREAD,
    WINDOWS,
)
from qarma.core.histories.derived.residuals import (
    Checks,
    Limits,
    Residuals,
    measure_far,
    measure_lately,
    summarize,
)
from qarma.core.histories.derived.watches import ABOVE, BELOW, RELEASE, UNSTEADY

FAR = SPREAD  # as a check: beside the windows, the distance from the range that was seen
# From this share of the way to the edge of its range, the weather widens limits up to so far.
_RARE_WEATHER, _MOST_WIDENING = 0.6, 2.5
_STIRRING, _VOUCHED = 0.5, 0.4  # scores: worth a closer look; and well clear of any alert
# Of a long mean: if the shorter one is less, the fault is over; or it is passing.
_STILL, _FRESH = 0.3, 0.7


@step
def _allow_for_weather(sensor: int, own: Floats, mine: np.ndarray, limits: Limits) -> float:
    """A relation that leaves the weather out is known to hold only in the weather that was seen."""
    unseen = 0.0
    for other in limits.weather:
        is_left_out = limits.inputs[sensor, 0] >= 0 and not find_weight(limits, mine, sensor, other)
        edge = mine[other, HIGH if own[other] > 0 else LOW] - mine[other, LEVEL]
        if is_left_out and own[other] * edge > 0:
            unseen = max(unseen, own[other] / edge - _RARE_WEATHER)
    return min(1 + _MOST_WIDENING * unseen, _MOST_WIDENING)


@step
def _check(
    found: Residuals, span: tuple[int, int], mine: np.ndarray, limits: Limits, checks: Checks
) -> None:
    first, row = span
    for sensor in range(len(mine)):
        widening = _allow_for_weather(sensor, found.own[:, row], mine, limits)
        upper, lower = checks.upper[sensor], checks.lower[sensor]
        summarize(found.left[sensor], first, row, checks.value[sensor])
        summarize(found.slack[sensor], first, row, lower)
        for check in range(LIMITS):
            width = limits.widths[sensor, check] * mine[sensor, SCALE]
            width = max(width, limits.resolution[sensor]) * widening
            room = lower[2] if check == SPREAD else lower[check] + mine[sensor, DOUBT]
            upper[check] = width if math.isnan(room) else width + room
        for check in range(LIMITS):
            lower[check] = upper[check]


@step
def _score(checks: Checks, sensor: int, way: int) -> tuple[float, int]:
    """The greatest multiple of a limit on one side, and its window."""
    value, sign = checks.value[sensor], 1.0 if way == ABOVE else -1.0
    limit = checks.upper[sensor] if way == ABOVE else checks.lower[sensor]
    best, window = max(sign * value[0] / limit[0], 0.0), 0
    for own in range(1, len(WINDOWS)):
        # A long mean counts only while the shorter one agrees, or it would outlast the fault.
        score = min(sign * value[own], 2 * sign * value[own - 1]) / limit[own]
        is_passing = own > 1 and sign * value[own - 1] < _FRESH * sign * value[own]
        if is_passing or sign * value[0] < limit[own] / 2:  # then it can open no alert
            score = min(score, NEARLY)
        if sign * value[own - 1] >= _STILL * sign * value[own] and score > best:
            best, window = score, own
    return best, window


@step
def _pardon(checks: Checks, pardoned: Floats) -> None:
    for sensor in range(len(pardoned)):
        for check in range(LIMITS):
            upper = pardoned[sensor, -1 if check == SPREAD else check]
            checks.upper[sensor, check] = max(checks.upper[sensor, check], upper)
            lower = pardoned[sensor, LIMITS + check]
            checks.lower[sensor, check] = max(checks.lower[sensor, check], lower)


@step
def _score_all(
    found: Residuals, span: tuple[int, int], checks: Checks, scores: Floats, windows: Ints
) -> None:
    for sensor in range(len(found.left)):
        for way in (ABOVE, BELOW):
            score, windows[way, sensor] = _score(checks, sensor, way)
            scores[way, sensor] = math.nan if math.isnan(checks.value[sensor, 0]) else score
        spread, limit = checks.value[sensor, SPREAD], checks.upper[sensor, SPREAD]
        if spread > RELEASE * limit:  # but not by a fault that is over
            spread = min(spread, measure_lately(found.left[sensor], span[0], span[1]))
        scores[UNSTEADY, sensor] = spread / limit


@step
def _goes_with_conditions(sensor: int, limits: Limits) -> bool:
    """The load and the weather may go anywhere, and take this sensor along."""
    goes_along = bool(limits.is_condition[sensor])
    for other in limits.inputs[sensor]:
        goes_along |= other >= 0 and limits.is_condition[other]
    return goes_along


@kernel
def judge(
    found: Residuals,
    spans: Ints,
    machine: Ints,
    table: np.ndarray,
    limits: Limits,
    pardon: Ints,
    pardons: Floats,
    details: Floats,
) -> Floats:
    """For each way of being unusual, each sensor and each span: the multiple of its limit.

    A span is the first row that counts, and the row to judge. If there is room for `details`, they
    get each span's `Checks`, and then for each sensor the checks that gave its scores above and
    below, its distance beyond its range, and the limit of that.
    """
    count = len(found.left)
    result = np.empty((3, count, len(spans)))
    checks = Checks(np.empty((count, LIMITS)), np.empty((count, LIMITS)), np.empty((count, LIMITS)))
    scores, windows = np.empty((3, count)), np.zeros((2, count), np.int64)
    own, moved, is_settled = np.empty(count), np.empty(LIMITS), np.zeros(count, np.bool_)
    for number in range(len(spans)):
        first, row = spans[number, 0], spans[number, 1]
        mine, pardoned = table[machine[row]], pardons[pardon[row]]
        _check(found, (first, row), mine, limits, checks)
        _pardon(checks, pardoned)
        _score_all(found, (first, row), checks, scores, windows)
        for sensor in range(count):
            own[sensor], is_settled[sensor] = found.own[sensor, row], False
            if scores[ABOVE, sensor] >= _STIRRING or scores[BELOW, sensor] >= _STIRRING:
                summarize(found.own[sensor], first, row, moved)
                if is_vouched_for(sensor, moved, checks, mine, limits):
                    for way in (ABOVE, BELOW):
                        scores[way, sensor] = min(scores[way, sensor], _VOUCHED)
        blame(scores, windows, own, checks, mine, limits, is_settled)
        blame_spread(scores, mine, limits)
        for sensor in range(count):
            # Sensors that explain each other may go wrong together, which no residual shows.
            beyond, room = measure_far(own[sensor], mine[sensor])
            way = ABOVE if beyond > 0 else BELOW
            room = max(room, checks.upper[sensor, 0], pardoned[sensor, way * LIMITS + FAR])
            score = 0.0 if _goes_with_conditions(sensor, limits) else abs(beyond) / room
            if score >= _STIRRING and not scores[way, sensor] >= min(score, 1):
                scores[way, sensor], windows[way, sensor] = score, FAR
            for way in range(len(scores)):
                result[way, sensor, number] = scores[way, sensor]
            if len(details):
                filled = details[number, :, sensor]
                for check in range(LIMITS):
                    filled[0, check] = checks.value[sensor, check]
                    filled[1, check] = checks.upper[sensor, check]
                    filled[2, check] = checks.lower[sensor, check]
                filled[3, 0], filled[3, 1] = windows[ABOVE, sensor], windows[BELOW, sensor]
                filled[3, 2], filled[3, 3] = beyond, room
    return result
