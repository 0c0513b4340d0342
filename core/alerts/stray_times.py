"""Finds the readings whose times lie so far from the rest that a chart would shrink to a line."""

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.histories.clocks import LEAP, Stamps

_MOST_STRAYS = 9  # at each end; more in a row are a clock that the service believes too
_LONGEST_DELAY = 86400.0  # seconds from a reading to its arrival, where it is uploaded in batches


def find_strays(stamps: Stamps) -> Flags:
    """Of one entity's histories. It never finds all of them."""
    is_stray = _find_wrong_clock(stamps)
    rows = np.flatnonzero(~is_stray & ~np.isnan(stamps.time))
    rows = rows[np.argsort(stamps.time[rows], kind="stable")]
    first, end = _find_bulk(stamps.time[rows])
    is_stray[rows[:first]] = True
    # A machine that is back after a long pause has only a few readings yet, and they matter most.
    later = rows[end:]
    is_borne_out = ~stamps.is_ahead & (stamps.arrived - stamps.time <= _LONGEST_DELAY)
    is_stray[later] = ~is_borne_out[later]
    return is_stray


def _find_wrong_clock(stamps: Stamps) -> Flags:
    """Those that are far ahead. If the machine has stayed on that clock, the others instead."""
    sound = stamps.time[~stamps.is_ahead & ~np.isnan(stamps.time)]
    if not len(sound):
        return np.zeros(len(stamps.time), np.bool_)
    is_far: Flags = stamps.is_ahead & (stamps.time - sound.max() > np.ptp(sound))
    has_stayed = (stamps.arrived[is_far] > stamps.arrived[~is_far].max()).sum() > _MOST_STRAYS
    return ~is_far if has_stayed else is_far


def _find_bulk(times: Floats) -> tuple[int, int]:
    """Where the ascending times start and end, without a few beyond a leap at either end."""
    count = len(times)
    if (few := min(_MOST_STRAYS, (count - 1) // 3)) < 1:
        return 0, count
    usual_span = (times[-few - 1] - times[few]) * (count - 1) / (count - 1 - 2 * few)
    leaps = np.flatnonzero(np.diff(times) > LEAP * usual_span) + 1
    first, end = leaps[leaps <= few].max(initial=0), leaps[leaps >= count - few].min(initial=count)
    return int(first), int(end)
