"""The kernels for trailing windows, over runs of rows in the order of time.

Time is cut into blocks as long as the window, so a window is the end of one block and the start of
the next. Each part is summed outward from the cut between them. A result therefore depends on the
window's own values alone, to the last bit, however much of the past is at hand.
"""

import math
from typing import Any

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel, step

MEAN, MIN, MAX, STD, SUM, SLOPE, CHANGE, EARLY = range(8)
# A change is measured from the reading nearest to the window's start, within these shares of it.
_MOST_EARLY, _MOST_LATE = 0.5, 0.1
_POWERS = 10.0 ** np.arange(23)  # those that a float holds exactly
# The sums that lead back from a cut are kept only for every 256th row, and those between are worked
# out again. That takes a microsecond or two, and they then fit in the processor's nearest cache.
_STRIDE_BITS = 8
_STATE_SIZE = 10  # numbers: the most that a kernel needs to go on

# The count; the mean, or the sum or extreme; the mean time; and the three sums of products.
_Moments = tuple[float, float, float, float, float, float]


def find_slack(time: Any, length: float) -> Any:
    """Times such as 0.3 are not exact, yet one on a window's edge must count as on it."""
    return (abs(time) + length) * 1e-15


_find_slack = step(find_slack)


@step
def _join(what: int, a: _Moments, b: _Moments) -> _Moments:
    if a[0] == 0:
        return b
    if b[0] == 0:
        return a
    count = a[0] + b[0]
    if what in (MEAN, SUM):
        return count, a[1] + b[1], 0.0, 0.0, 0.0, 0.0
    if what in (MIN, MAX):
        return count, min(a[1], b[1]) if what == MIN else max(a[1], b[1]), 0.0, 0.0, 0.0, 0.0
    share, rise, later = b[0] / count, b[1] - a[1], b[2] - a[2]
    weight = a[0] * share
    return (
        count,
        a[1] + rise * share,
        a[2] + later * share,
        a[3] + b[3] + rise * rise * weight,
        a[4] + b[4] + later * later * weight,
        a[5] + b[5] + rise * later * weight,
    )


@step
def _of_one(value: float, time: float) -> _Moments:
    return 0.0 if math.isnan(value) else 1.0, value, time, 0.0, 0.0, 0.0


@step
def _finish(what: int, total: _Moments) -> float:
    if total[0] < (2 if what in (STD, SLOPE) else 1):
        return math.nan
    if what == STD:
        return math.sqrt(total[3] / (total[0] - 1))
    if what == SLOPE:
        return total[5] / total[4] if total[4] > 0 else math.nan
    return total[1] / total[0] if what == MEAN else total[1]


@step
def _load(six: Floats) -> _Moments:
    return six[0], six[1], six[2], six[3], six[4], six[5]


@step
def _store(six: Floats, moments: _Moments) -> None:
    six[0], six[1], six[2], six[3], six[4], six[5] = moments


@kernel
def _summarize(
    what: int,
    length: float,
    starts: Ints,
    wanted: int,
    time: Floats,
    values: Floats,
    state: Floats,
    strides: Floats,
    bits: int,
) -> Floats:
    """One statistic of the values in `(t - length, t]`. The window before must have one too."""
    result = np.full(starts[-1] - wanted, np.nan)
    ends = np.empty((1 << bits, 6))  # in one stride of the block before: from each row to the cut
    nothing, mask = _of_one(math.nan, 0.0), len(ends) - 1
    head, block, anchor = _load(state), state[6], state[7]
    oldest, block_start, stride = int(state[8]), int(state[9]), -1
    for run in range(len(starts) - 1):
        if run or not starts[0]:
            oldest = starts[run]
            block = anchor = -math.inf
        for row in range(starts[run], starts[run + 1]):
            now = time[row]
            if math.isnan(now):
                break
            edge = now - length + _find_slack(now, length)
            while oldest < row and time[oldest] <= edge:
                if not math.isnan(values[oldest]):
                    anchor = time[oldest]
                oldest += 1
            own = np.floor(now / length)
            if own != block:
                block, block_start, head, stride = own, row, nothing, -1
            cut = block * length
            head = _join(what, head, _of_one(values[row], now - cut))
            if anchor <= edge - length or row < wanted:
                continue
            total, back = head, block_start - 1 - oldest
            if back >= 0:
                if back >> bits != stride:
                    stride = back >> bits
                    known = min(int(strides[0, 1]), stride) if strides[0, 0] == block_start else 0
                    rest = _load(strides[1 + known]) if known else nothing
                    for far in range(known << bits, back + 1):
                        if not far & mask:
                            _store(strides[1 + (far >> bits)], rest)
                        at = block_start - 1 - far
                        rest = _join(what, _of_one(values[at], time[at] - cut), rest)
                        _store(ends[far & mask], rest)
                    strides[0, 0], strides[0, 1] = block_start, stride
                total = _join(what, _load(ends[back & mask]), head)
            elif oldest > block_start:  # only where rounding put a row across the cut
                total = nothing
                for inner in range(oldest, row + 1):
                    total = _join(what, total, _of_one(values[inner], time[inner] - cut))
            result[row - wanted] = _finish(what, total)
    _store(state, head)
    state[6], state[7], state[8], state[9] = block, anchor, oldest, block_start
    return result


@kernel
def _find_change(
    length: float, starts: Ints, wanted: int, time: Floats, values: Floats, state: Floats
) -> Floats:
    result = np.full(starts[-1] - wanted, np.nan)
    before, after = int(state[0]), int(state[1])  # the readings on each side of the window's start
    for run in range(len(starts) - 1):
        if run or not starts[0]:
            before, after = -1, starts[run]
        for row in range(max(starts[run], wanted), starts[run + 1]):
            if math.isnan(values[row]) or math.isnan(time[row]):
                continue
            slack, start = _find_slack(time[row], length), time[row] - length
            while after < row and (math.isnan(values[after]) or time[after] <= start + slack):
                if not math.isnan(values[after]):
                    before = after
                after += 1
            if before < 0 or time[before] <= start - (1 + _MOST_LATE) * length + slack:
                continue
            early, late = start - time[before], time[after] - start
            if late < early and late <= _MOST_LATE * length:
                result[row - wanted] = values[row] - values[after]
            elif early < _MOST_EARLY * length:
                result[row - wanted] = values[row] - values[before]
    state[0], state[1] = before, after
    return result


@kernel
def _average_start(
    length: float,
    starts: Ints,
    wanted: int,
    time: Floats,
    values: Floats,
    state: Floats,
    has_evidence: Flags,
) -> Floats:
    """The mean over each run's first `length`, from when that has passed."""
    result = np.full(starts[-1] - wanted, np.nan)
    total, count, began = state[0], state[1], state[2]
    for run in range(len(starts) - 1):
        if run or not starts[0]:
            total, count, began = 0.0, 0.0, math.nan
        for row in range(starts[run], starts[run + 1]):
            if math.isnan(began) and has_evidence[row - starts[0]]:
                began = time[row]
            age = time[row] - began
            if age >= length - _find_slack(time[row], length):
                if count and row >= wanted:
                    result[row - wanted] = total / count
            elif age >= 0 and not math.isnan(values[row]):
                total, count = total + values[row], count + 1
    state[0], state[1], state[2] = total, count, began
    return result


class Slider:
    """Moves one window along rows. It can go on from an earlier `state`, if the rows up to there
    have stayed the same."""

    def __init__(self, what: int, length: float, most_rows: int) -> None:
        self._what, self._length, self.state = what, length, np.zeros(_STATE_SIZE)
        # The first row says from which block's start they lead back, and how many are known.
        self.strides = np.zeros(((most_rows >> _STRIDE_BITS) + 2, 6))

    def slide(
        self, starts: Ints, wanted: int, time: Floats, values: Floats, has_evidence: Flags
    ) -> Floats:
        """The results from the row `wanted` on. The rows from there on may have changed.

        `starts` has the row to go on from, the start of each later run, and the end.
        `has_evidence` begins at the first of these.
        """
        given = self._length, starts, wanted, time, values, self.state
        if self._what == CHANGE:
            return _find_change(*given)
        if self._what == EARLY:
            return _average_start(*given, has_evidence)
        if self.strides[0, 0] >= wanted:
            self.strides[0, 0] = 0
        return _summarize(self._what, *given, self.strides, _STRIDE_BITS)


@kernel
def round_off(values: Floats) -> Floats:
    """Keep about 12 digits, so that 308.6 - 300 is 8.6. What is not finite becomes missing."""
    result = np.empty_like(values)
    exponents = values.view(np.int64)
    for row in range(len(values)):
        value = values[row]
        places = 11 - ((((exponents[row] >> 52) & 2047) - 1023) * 1233 >> 12)
        if 0 < places < len(_POWERS):
            value = np.rint(value * _POWERS[places]) / _POWERS[places]
        result[row] = value + 0.0 if math.isfinite(value) else math.nan
    return result
