"""The kernels that compare readings with what is normal. Arrays have a row for each sensor.

A window is summed from its own readings, the latest first, so a result does not depend on how much
of the past is at hand.
"""

import math
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel, step
from qarma.core.histories.derived.normals import (
    DOUBT,
    HIGH,
    LEVEL,
    LIMITS,
    LOW,
    MOST_INPUTS,
    OFFSET,
    SCALE,
    SPREAD,
    WEIGHTS,
    WINDOWS,
)
from qarma.core.histories.derived.watches import ABOVE, BELOW, RELEASE, UNSTEADY

FAR = SPREAD  # as a check: beside the windows, the distance from the range that was seen
_SHORT, _LONG = WINDOWS[1:]
_EXTRAPOLATION = 0.25  # of what an input adds from outside its range: so much may be wrong
# From this share of the way to the edge of its range, the weather widens limits up to so far.
_RARE_WEATHER, _MOST_WIDENING = 0.6, 2.5
_FAR_WIDTHS = 3.0  # of the range that was seen: no season or load takes a sensor so far beyond
_VOUCHING = 2.0  # limits: a sensor that has followed its input this far vouches for it
_AS_SUSPECT = 1.02  # an effect is not vouched for by its cause
_STILL = 0.3  # of a long mean: if the shorter one is less, the fault is over
_STIRRED = 0.3  # of its own limit: a sensor that has not moved so far takes no blame from another
_NEARLY = 0.99  # the score of a sensor that is off only because another is
_OUT_OF_RANGE = 1.25  # the suspicion on a sensor that has left its range


class Residuals(NamedTuple):
    own: Floats  # the reading less its machine's level
    left: Floats  # the reading less what was expected
    slack: Floats  # how much of that may be due to rounding, or to inputs that were not seen before


class Limits(NamedTuple):
    """Of each sensor."""

    inputs: Ints
    widths: Floats  # for each window, and for the spread; infinite if it is not watched
    resolution: Floats
    roundings: Floats  # the finest and the coarsest power of ten to which it might be rounded
    suspicion: Floats
    is_condition: Flags
    weather: Ints  # the sensors that measure it


class Checks(NamedTuple):
    """Of each sensor in one history: the means and the spread, and the limits on either side."""

    value: Floats
    upper: Floats
    lower: Floats


@step
def _measure_rounding(value: float, finest: float, coarsest: float) -> float:
    """Half the step of a value that is rounder than its sensor used to be."""
    found, rounding = 0.0, finest
    while rounding < 2 * coarsest and abs(value / rounding - np.rint(value / rounding)) < 1e-6:
        found, rounding = rounding / 2, rounding * 10
    return found


@kernel
def find_residuals(
    raw: Floats, shifted: Floats, machine: Ints, table: np.ndarray, limits: Limits
) -> Residuals:
    """`shifted` are the readings less the fleet's level, and less the mean of their mode."""
    own, left, slack = np.empty_like(raw), np.empty_like(raw), np.empty_like(raw)
    doubt = np.empty_like(raw)  # of each reading, as an input to others
    for sensor in range(len(raw)):
        finest, coarsest = limits.roundings[sensor, 0], limits.roundings[sensor, 1]
        for row in range(raw.shape[1]):
            value, number = shifted[sensor, row], machine[row]
            own[sensor, row] = value - table[number, sensor, LEVEL]
            left[sensor, row] = value - table[number, sensor, OFFSET]
            slack[sensor, row] = _measure_rounding(raw[sensor, row], finest, coarsest)
            outside = max(value - table[number, sensor, HIGH], table[number, sensor, LOW] - value)
            doubt[sensor, row] = slack[sensor, row] + _EXTRAPOLATION * max(outside, 0.0)
    for sensor in range(len(raw)):
        for place in range(MOST_INPUTS):
            other = limits.inputs[sensor, place]
            for row in range(raw.shape[1] if other >= 0 else 0):
                weight = table[machine[row], sensor, WEIGHTS + place]
                left[sensor, row] -= weight * shifted[other, row]
                slack[sensor, row] += abs(weight) * doubt[other, row]
        for row in range(raw.shape[1]):
            if math.isnan(left[sensor, row]):  # so that both have the same windows
                slack[sensor, row] = math.nan
    return Residuals(own, left, slack)


@step
def _summarize(values: Floats, first: int, row: int, out: Floats) -> None:
    """The means over the windows, and the spread; NaN where a window is not full.

    The spread is that of the calmer half of the longest window, so that a step is none.
    """
    for check in range(LIMITS):
        out[check] = math.nan
    latest, half, count = values[row], _LONG // 2, 0
    if math.isnan(latest):
        return
    out[0] = latest
    total = squares = later = later_total = 0.0
    for earlier in range(row, first - 1, -1):
        change = values[earlier] - latest
        if not math.isnan(change):
            count, total, squares = count + 1, total + change, squares + change * change
            if count == _SHORT:
                out[1] = latest + total / count
            elif count == half:
                later, later_total, squares = squares - total * total / half, total, 0.0
            elif count == _LONG:
                rest = _LONG - half
                before = (squares - (total - later_total) ** 2 / rest) / (rest - 1)
                out[2] = latest + total / count
                out[SPREAD] = math.sqrt(max(min(later / (half - 1), before), 0.0))
                return


@step
def _measure_lately(values: Floats, first: int, row: int) -> float:
    """The size of the residuals in the short window."""
    count, squares = 0, 0.0
    for earlier in range(row, first - 1, -1):
        if count < _SHORT and not math.isnan(values[earlier]):
            count, squares = count + 1, squares + values[earlier] ** 2
    return math.sqrt(squares / count)


@kernel
def summarize_windows(values: Floats, first: Ints) -> Floats:
    """Of one sensor, for each of its readings. `first` is the earliest row that counts for each."""
    out = np.empty((len(values), LIMITS))
    for row in range(len(values)):
        _summarize(values, first[row], row, out[row])
    return out


@step
def _allow_for_weather(sensor: int, own: Floats, mine: np.ndarray, limits: Limits) -> float:
    """A relation that leaves the weather out is known to hold only in the weather that was seen."""
    unseen = 0.0
    for other in limits.weather:
        is_left_out = limits.inputs[sensor, 0] >= 0 and not _find_weight(
            limits, mine, sensor, other
        )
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
        _summarize(found.left[sensor], first, row, checks.value[sensor])
        _summarize(found.slack[sensor], first, row, lower)
        for check in range(LIMITS):
            width = limits.widths[sensor, check] * mine[sensor, SCALE]
            width = max(width, limits.resolution[sensor]) * widening
            room = lower[2] if check == SPREAD else lower[check] + mine[sensor, DOUBT]
            upper[check] = width if math.isnan(room) else width + room
        for check in range(LIMITS):
            lower[check] = upper[check]


@step
def _measure_far(own: float, mine: np.ndarray) -> tuple[float, float]:
    """How far a reading lies beyond the range that was seen, and how far it may."""
    value = own + mine[LEVEL]
    beyond = max(value - mine[HIGH], 0.0) + min(value - mine[LOW], 0.0)
    return beyond, _FAR_WIDTHS * (mine[HIGH] - mine[LOW])


@step
def _score(checks: Checks, sensor: int, way: int) -> tuple[float, int]:
    """The greatest multiple of a limit on one side, and its window."""
    value, sign = checks.value[sensor], 1.0 if way == ABOVE else -1.0
    limit = checks.upper[sensor] if way == ABOVE else checks.lower[sensor]
    best, window = max(sign * value[0] / limit[0], 0.0), 0
    for own in range(1, len(WINDOWS)):
        # A long mean counts only while the shorter one agrees, or it would outlast the fault.
        score = min(sign * value[own], 2 * sign * value[own - 1]) / limit[own]
        if sign * value[0] < limit[own] / 2:  # nor can it open an alert on a healthy reading
            score = min(score, _NEARLY)
        if sign * value[own - 1] >= _STILL * sign * value[own] and score > best:
            best, window = score, own
    return best, window


@step
def _find_weight(limits: Limits, mine: np.ndarray, sensor: int, other: int) -> float:
    """How much the sensor's residual falls when the other one rises by 1."""
    for place in range(MOST_INPUTS):
        if limits.inputs[sensor, place] == other:
            return float(mine[sensor, WEIGHTS + place])
    return -1.0 if sensor == other else 0.0


@step
def _is_vouched_for(
    sensor: int, own: Floats, checks: Checks, mine: np.ndarray, limits: Limits
) -> bool:
    """Whether the sensors that it explains have gone with it. Then the conditions have changed."""
    is_contradicted = False
    for other in range(len(mine)):
        weight = _find_weight(limits, mine, other, sensor)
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
        share = -_find_weight(limits, mine, other, sensor) / checks.upper[other, window]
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
        weight = _find_weight(limits, mine, sensor, other)
        if not weight:
            continue
        shift, fit = _fit_shift(other, window, checks, mine, limits)
        explains = abs(rest + weight * shift) < 0.6 * abs(rest)
        if other == sensor or (
            explains and scores[ABOVE if shift > 0 else BELOW, other] >= _STIRRED
        ):
            fit *= limits.suspicion[other]
            fit *= _OUT_OF_RANGE if _measure_far(own[other], mine[other])[0] * shift > 0 else 1.0
            if fit > best:
                culprit, best, moved = other, fit, shift
    return culprit, moved


@step
def _blame(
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
            push = _find_weight(limits, mine, other, culprit) * shift
            is_explained = abs(rest + push) < max(checks.upper[other, window], 0.6 * abs(rest))
            if push and not is_settled[other] and (is_explained or other == sensor):
                is_settled[other] = True
                for side in (ABOVE, BELOW, UNSTEADY):
                    if scores[side, other] > _NEARLY:
                        scores[side, other] = _NEARLY


@step
def _blame_spread(scores: Floats, mine: np.ndarray, limits: Limits) -> None:
    """An input that is unsteady, or has moved, makes the residuals of others unsteady too."""
    for sensor in range(len(mine)):
        own = scores[UNSTEADY, sensor] * limits.suspicion[sensor]
        for other in limits.inputs[sensor]:
            if other >= 0 and scores[UNSTEADY, sensor] >= 1:
                spread = scores[UNSTEADY, other]
                has_moved = scores[ABOVE, other] >= 1 or scores[BELOW, other] >= 1
                if has_moved or (spread >= 1 and spread * limits.suspicion[other] > own):
                    scores[UNSTEADY, sensor] = _NEARLY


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
        is_unusual = False
        for sensor in range(count):
            own[sensor], is_settled[sensor] = found.own[sensor, row], False
            for check in range(LIMITS):
                upper = pardoned[sensor, -1 if check == SPREAD else check]
                checks.upper[sensor, check] = max(checks.upper[sensor, check], upper)
                lower = pardoned[sensor, LIMITS + check]
                checks.lower[sensor, check] = max(checks.lower[sensor, check], lower)
            for way in (ABOVE, BELOW):
                scores[way, sensor], windows[way, sensor] = _score(checks, sensor, way)
            scores[UNSTEADY, sensor] = checks.value[sensor, SPREAD] / checks.upper[sensor, SPREAD]
            if scores[UNSTEADY, sensor] > RELEASE:  # but not by a fault that is over
                lately = (
                    _measure_lately(found.left[sensor], first, row) / checks.upper[sensor, SPREAD]
                )
                scores[UNSTEADY, sensor] = min(scores[UNSTEADY, sensor], lately)
            if math.isnan(checks.value[sensor, 0]):
                scores[ABOVE, sensor] = scores[BELOW, sensor] = math.nan
        for sensor in range(count):
            if scores[ABOVE, sensor] >= 0.5 or scores[BELOW, sensor] >= 0.5:
                _summarize(found.own[sensor], first, row, moved)
                if _is_vouched_for(sensor, moved, checks, mine, limits):
                    for way in (ABOVE, BELOW):
                        scores[way, sensor] = min(scores[way, sensor], 0.4)
            is_unusual |= scores[ABOVE, sensor] >= 1 or scores[BELOW, sensor] >= 1
        if is_unusual:
            _blame(scores, windows, own, checks, mine, limits, is_settled)
        _blame_spread(scores, mine, limits)
        for sensor in range(count):
            # Sensors that explain each other may go wrong together, which no residual shows.
            beyond, room = _measure_far(own[sensor], mine[sensor])
            way = ABOVE if beyond > 0 else BELOW
            room = max(room, checks.upper[sensor, 0], pardoned[sensor, way * LIMITS + FAR])
            if abs(beyond) >= room / 2 and not scores[way, sensor] >= min(abs(beyond) / room, 1):
                scores[way, sensor], windows[way, sensor] = abs(beyond) / room, FAR
            for way in range(3):
                result[way, sensor, number] = scores[way, sensor]
            if len(details):
                for check in range(LIMITS):
                    details[number, 0, sensor, check] = checks.value[sensor, check]
                    details[number, 1, sensor, check] = checks.upper[sensor, check]
                    details[number, 2, sensor, check] = checks.lower[sensor, check]
                last = details[number, 3, sensor]
                last[0], last[1], last[2], last[3] = (
                    windows[0, sensor],
                    windows[1, sensor],
                    beyond,
                    room,
                )
    return result
