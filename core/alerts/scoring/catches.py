"""The one routine that decides whether a failure was caught.

A firing catches each failure of its entity that comes with it, or up to a horizon later, unless its
history is excused, as one within the lead is. The scores of failures, the scores of alerts and the
report's examples and missed failures all follow from that.
"""

from typing import Literal, NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, pair_up
from qarma.core.histories.table import Keys

Moments = tuple[Ints, Floats]  # entities and times, sorted by entity and then by time


class Catches(NamedTuple):
    """Failure `n` is caught by the firings from `first[n]` to just before `end[n]`."""

    first: Ints
    end: Ints

    @property
    def is_caught(self) -> Flags:
        return self.first < self.end


def find_catches(failures: Moments, firings: Moments, horizon: float) -> Catches:
    entity, time = firings
    return Catches(
        first=search_moments((entity, time + horizon), failures, "left"),
        end=search_moments(firings, failures, "right"),
    )


def sort_firings(keys: Keys, fired: Flags) -> Moments:
    rows = np.flatnonzero(fired & ~np.isnan(keys.time))
    rows = rows[np.lexsort((keys.time[rows], keys.entity[rows]))]
    return keys.entity[rows], keys.time[rows]


def search_moments(moments: Moments, wanted: Moments, side: Literal["left", "right"]) -> Ints:
    """As `np.searchsorted`. The wanted ones may be in any order."""
    return np.searchsorted(pair_up(*moments), pair_up(*wanted), side)
