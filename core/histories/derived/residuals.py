"""The kernels for readings less what is expected of them. Arrays have a row for each sensor.

A window is summed from its own readings, the latest first, so a result does not depend on how much
of the past is at hand.
"""

import math
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel, step
from qarma.core.histories.derived.normals import (
    HIGH,
    LEVEL,
    LIMITS,
    LOW,
    MOST_INPUTS,
    OFFSET,
    SPREAD,
    WEIGHTS,
    WINDOWS,
)

_SHORT, _LONG = WINDOWS[1:]
_EXTRAPOLATION = 0.25  # of what an input adds from outside its range: so much may be wrong
_FAR_WIDTHS = 3.0  # of the range that was seen: no season or load takes a sensor so far beyond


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
                if weight:  # a machine may lack this input
                    left[sensor, row] -= weight * shifted[other, row]
                    slack[sensor, row] += abs(weight) * doubt[other, row]
        for row in range(raw.shape[1]):
            if math.isnan(left[sensor, row]):  # so that both have the same windows
                slack[sensor, row] = math.nan
    return Residuals(own, left, slack)


@step
def summarize(values: Floats, first: int, row: int, out: Floats) -> None:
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
def measure_lately(values: Floats, first: int, row: int) -> float:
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
        summarize(values, first[row], row, out[row])
    return out


@step
def measure_far(own: float, mine: np.ndarray) -> tuple[float, float]:
    """How far a reading lies beyond the range that was seen, and how far it may."""
    value = own + mine[LEVEL]
    beyond = max(value - mine[HIGH], 0.0) + min(value - mine[LOW], 0.0)
    return beyond, _FAR_WIDTHS * (mine[HIGH] - mine[LOW])
