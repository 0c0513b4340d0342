"""Whether a rule's live precision has fallen well below its record."""

import math
from typing import NamedTuple

_LEAST_OUTCOMES = 5  # among fewer, the test of two shares does not hold
_WELL_BELOW = 0.75  # of the record
_DEVIATIONS = 2.0  # chance gets so far in about one check of forty


class Tally(NamedTuple):
    right: int
    total: int


def has_slipped(live: Tally, record: Tally) -> bool:
    """It must be far below, and by more than chance explains in either of the two tallies."""
    if live.total < _LEAST_OUTCOMES or not record.total:
        return False
    now, before = live.right / live.total, record.right / record.total
    pooled = (live.right + record.right) / (live.total + record.total)
    deviation = math.sqrt(pooled * (1 - pooled) * (1 / live.total + 1 / record.total))
    return now < _WELL_BELOW * before and before - now > _DEVIATIONS * deviation
