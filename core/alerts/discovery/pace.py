"""Windows that suit the horizon and the rate of readings, as round durations."""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags
from qarma.core.base.option_sets import Duration, duration
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.derived.series import Series

# Round lengths, so that windows read well and stay put between remines.
OF_A_CLOCK = [
    duration(f"{count}{unit}")
    for unit, counts in {
        "ms": (1, 2, 5, 10, 20, 50, 100, 200, 500),
        "s": (1, 2, 3, 5, 10, 15, 30),
        "m": (1, 2, 3, 5, 10, 15, 30),
        "h": (1, 2, 3, 4, 6, 8, 12),
        "d": (1, 2, 3, 7, 14, 30, 60, 90, 180, 365),
    }.items()
    for count in counts
]
OF_A_COUNT = [
    duration(np.format_float_positional(digit * 10.0**power, 3, trim="-"))
    for power in range(-3, 8)
    for digit in (1, 2, 3, 5)
]
# A short, a middling and a long window: as shares of the horizon, and at least this many readings.
_SHARES, _LEAST_READINGS = (1 / 3, 1, 3), (3, 7, 21)
_MOST_READINGS = 1000  # firing keeps two windows of each entity in memory
_OF_THE_AGE = 0.6  # of the median history: a longer window would leave too many without a value
_JITTER = 0.1  # of a step: a clock that is this unsteady still has its round step
_LEAST_STEPS = 30  # fewer give no reliable median


class Pace(NamedTuple):
    step: Duration  # from one reading to the next
    windows: list[Duration]  # ascending


def measure_pace(series: Series, present: Flags, horizon: Duration | None) -> Pace | None:
    """Of the rows that are `present`. None unless they follow each other in time."""
    rows = np.flatnonzero(present & series.is_timed)
    time, run = series.time[rows], series.run_start[rows]
    steps = np.diff(time)[np.diff(run) == 0]
    if len(steps) < max(_LEAST_STEPS, len(rows) / 2):
        return None
    step = float(np.median(steps))
    longest = min(_OF_THE_AGE * float(np.median(series.age[rows])), _MOST_READINGS * step)
    rounds = OF_A_CLOCK if is_clock(series, horizon) else OF_A_COUNT
    lengths = [
        min(max(share * (horizon or 0), readings * step), longest)
        for share, readings in zip(_SHARES, _LEAST_READINGS, strict=True)
    ]
    windows = {round_length(length, rounds) for length in lengths if length >= 2 * step}
    fitting = [length for length in rounds if length >= (1 - _JITTER) * step]
    return Pace(min(fitting, default=rounds[-1]), sorted(windows))


def is_clock(series: Series, horizon: Duration | None) -> bool:
    """Whether times are seconds, rather than cycles."""
    earliest = series.time[series.is_timed].min(initial=np.inf)
    return bool(earliest >= FIRST_TIMESTAMP or (horizon and horizon.has_unit))


def round_length(length: float, rounds: list[Duration]) -> Duration:
    return min(rounds, key=lambda candidate: abs(np.log(candidate / length)))
