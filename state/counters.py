"""Follows how far each entity has come whose times are plain numbers, such as cycles.

The number that came last counts, and not the highest, since a counter may start again.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from qarma.core.histories.clocks import Stamps
from qarma.core.histories.table import Keys
from qarma.state.cutoffs import OwnTime
from qarma.state.shard import Shard

_CONFIRMING = 10  # readings in a row since a fall


class _Count(NamedTuple):
    arrived: float
    block: int  # within one arrival, blocks and their rows keep the order of the events
    time: float


class Counters:
    """One shard's. `notable` is the least fall that may be a new start."""

    def __init__(self, shard: Shard, notable: float) -> None:
        self._shard, self._notable = shard, notable
        self._counts: dict[str, _Count] = {}
        self._fallen: dict[str, float] = {}  # the last arrival before a fall
        self._moved: set[str] = set()

    def note(self, block: int, keys: Keys, stamps: Stamps) -> list[str]:
        """Returns the entities whose number has fallen."""
        rows = np.flatnonzero(stamps.is_number)
        rows = rows[np.lexsort((stamps.arrived[rows], keys.entity[rows]))]
        codes, times, arrivals = keys.entity[rows], stamps.time[rows], stamps.arrived[rows]
        is_last = np.diff(codes, append=-1) != 0
        falls = np.flatnonzero(~is_last[:-1] & (np.diff(times) < -self._notable)) + 1
        fell_at = dict(zip(codes[falls].tolist(), falls.tolist(), strict=True))
        fallen = []
        for at in np.flatnonzero(is_last).tolist():
            entity, count = keys.entities[codes[at]], _Count(arrivals[at], block, times[at])
            before = self._counts.get(entity, _Count(-math.inf, 0, -math.inf))
            self._moved.add(entity)
            if count[:2] < before[:2] or count == before:
                continue
            self._counts[entity], fall = count, fell_at.get(codes[at])
            if fall and (arrivals[fall], block) > before[:2]:
                self._fallen[entity] = arrivals[fall - 1]
            elif count.time < before.time - self._notable:
                self._fallen[entity] = before.arrived
            else:
                continue
            fallen.append(entity)
        return fallen

    def take_moved(self) -> Iterator[tuple[str, OwnTime]]:
        """Each entity whose histories have changed, with the number that may age them."""
        while self._moved:
            count = self._counts[entity := self._moved.pop()]
            time = count.time if self._is_confirmed(entity, count.time) else -math.inf
            yield entity, OwnTime(count.arrived, time)

    def forget(self, entities: Iterable[str], arrived_before: float) -> Iterator[str]:
        for entity in filter(self._counts.__contains__, entities):
            if self._counts[entity].arrived < arrived_before:
                del self._counts[entity]
                self._fallen.pop(entity, None)
                yield entity

    def _is_confirmed(self, entity: str, time: float) -> bool:
        """After a fall, a straggler of the old life must not age the new one."""
        if entity not in self._fallen:
            return True
        if (past := self._shard.read_past(entity, time)) is None:
            return False
        stamps = Stamps.of(past)
        arrivals = stamps.arrived[stamps.time <= time][-_CONFIRMING:]
        if len(arrivals) < _CONFIRMING or arrivals.min() <= self._fallen[entity]:
            return False
        if stamps.time.max() <= time:
            del self._fallen[entity]  # nothing of the old life is ahead any more
        return True
