"""Periods in the lives of entities, and the histories that lie in them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, pair_up
from qarma.core.histories.screening.corrections import Exclusion
from qarma.core.histories.table import Keys


class Periods(NamedTuple):
    """Each excludes its start, and includes its end. They may overlap."""

    codes: dict[str, int]
    starts: np.ndarray  # see `pair_up`; ascending
    reach: np.ndarray  # the latest end so far

    @classmethod
    def of(cls, names: Sequence[str], entity: Ints, start: Floats, end: Floats) -> Self:
        order = np.argsort(starts := pair_up(entity, start))
        reach = np.maximum.accumulate(pair_up(entity, end)[order])
        return cls({name: code for code, name in enumerate(names)}, starts[order], reach)

    def cover(self, keys: Keys, window: float = 0.0) -> Flags:
        """A window, which ends at its key's time, lies in each period that it overlaps."""
        if not len(self.starts):
            return np.zeros(len(keys.time), np.bool_)
        entity = np.array([self.codes.get(name, -1) for name in keys.entities], int)[keys.entity]
        last = np.searchsorted(self.starts, pair_up(entity, keys.time)) - 1
        reach = self.reach[last]
        covered: Flags = (last >= 0) & (reach.real == entity) & (reach.imag >= keys.time - window)
        return covered


def just_before(time: Floats) -> Floats:
    return np.nextafter(time, -np.inf)


def find_excluded(keys: Keys, excluded: Sequence[Exclusion], window: float) -> Flags:
    found = np.zeros(len(keys.time), np.bool_)
    if not excluded or np.isnan(keys.time).all():
        return found
    earliest, latest = np.nanmin(keys.time) - window, np.nanmax(keys.time)
    for period in (own for own in excluded if own.start <= latest and own.end >= earliest):
        has_begun = keys.time > period.start if window else keys.time >= period.start
        is_within = has_begun & (keys.time - window <= period.end)
        if named := set(period.entities):
            is_within &= np.array([name in named for name in keys.entities], np.bool_)[keys.entity]
        found |= is_within
    return found
