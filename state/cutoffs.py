"""Says which of a shard's histories are older than some length of time."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags
from qarma.core.base.option_sets import Duration
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.clocks import RECENT, Stamps, find_steady_end
from qarma.core.histories.table import Keys
from qarma.state.shard import Shard

_LEAST_LEAP = 0.1  # of the length: a shorter step, if it is wrong, costs little


class Oldest(NamedTuple):
    """Among some histories."""

    timestamp: float = math.inf
    arrival: float = math.inf

    @classmethod
    def of(cls, stamps: Stamps, among: Flags) -> Self:
        timestamps = stamps.believed[among & stamps.is_timestamp]
        return cls(*(float(own.min(initial=np.inf)) for own in (timestamps, stamps.arrived[among])))


class OwnTime(NamedTuple):
    """How far an entity's own clock has come. Histories that arrived later are not aged by it."""

    arrived: float
    time: float


class Cutoff:
    """A history is old by the fleet's time, by its arrival, or by its entity's own clock."""

    def __init__(self, shard: Shard, length: Duration) -> None:
        self._shard, self.length = shard, length
        self.timestamp = self.arrival = -math.inf
        self._own: dict[str, OwnTime] = {}  # an entity's histories before this time are old
        self._unswept: dict[str, float] = {}  # those before this time have been looked at

    def move(self, fleet_time: float, now: float) -> None:
        self.timestamp = fleet_time - self.length
        self.arrival = now - self.length if self.length.has_unit else -math.inf

    def has_passed(self, oldest: Oldest) -> bool:
        return oldest.timestamp < self.timestamp or oldest.arrival < self.arrival

    def find_old(self, keys: Keys, stamps: Stamps) -> Flags:
        is_old = stamps.is_timestamp & (stamps.believed < self.timestamp)
        if self._own:
            never = OwnTime(-math.inf, -math.inf)
            own = np.array([self._own.get(name, never) for name in keys.entities]).reshape(-1, 2)
            arrived, limit = own[keys.entity].T
            is_same_kind = stamps.is_timestamp == (limit + self.length >= FIRST_TIMESTAMP)
            is_old |= is_same_kind & (stamps.time < limit) & (stamps.arrived <= arrived)
        return is_old | (stamps.arrived < self.arrival)

    def note_earliest(self, entity: str, time: float) -> None:
        """The entity has a history at this time that may not have been looked at."""
        self._unswept[entity] = min(self._unswept.get(entity, math.inf), time)

    def follow(self, entity: str, clock: OwnTime, is_sure: bool) -> Iterator[int]:
        """Go by an entity's clock as far as it can be believed. Yields the blocks to look at."""
        limit, start = clock.time - self.length, self._unswept.get(entity, math.inf)
        if entity in self._own and self._own[entity].time > limit:
            del self._own[entity]  # the clock has gone back
        if start < limit and not is_sure:
            limit = self._find_believed(entity, clock.time) - self.length
        if start < limit:
            self._own[entity], self._unswept[entity] = OwnTime(clock.arrived, limit), limit
            yield from self._shard.find_blocks(entity, start, limit)

    def forget(self, entity: str) -> None:
        self._own.pop(entity, None)
        self._unswept.pop(entity, None)

    def _find_believed(self, entity: str, time: float) -> float:
        """A clock that has leapt counts once it has run for half of the length."""
        times = self._shard.list_times(entity, time, RECENT)
        end = find_steady_end(times, _LEAST_LEAP * self.length)
        if math.isinf(end) or end - times[0] >= self.length / 2:
            return end
        earlier = self._shard.list_times(entity, end - self.length / 2, 1)
        return end if len(earlier) and earlier[0] >= end - self.length else -math.inf
