"""Positions of events in their topic, and a count that takes each position once.

A position holds an event's partition in its highest bits, then its message's offset, then its
index in that message. Offsets start again from 0 after 2**38, so positions compare on a circle.
"""

from collections.abc import Mapping

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, Ints

EVENTS_PER_MESSAGE = 1 << 15
_PARTITION_SHIFT = 53
MAX_PARTITIONS = 1 << (63 - _PARTITION_SHIFT)
_CIRCLE = 1 << _PARTITION_SHIFT
_OFFSETS = _CIRCLE // EVENTS_PER_MESSAGE


def position_of(partition: int, offset: int) -> int:
    """The position of a message's first event."""
    return partition << _PARTITION_SHIFT | offset % _OFFSETS * EVENTS_PER_MESSAGE


def offset_of(position: int, near: int) -> int:
    """The offset of an event's message. `near` is any recent offset of the same partition."""
    ahead = position % _CIRCLE // EVENTS_PER_MESSAGE - near
    return near + (ahead + _OFFSETS // 2) % _OFFSETS - _OFFSETS // 2


def find_last_positions(positions: Ints) -> dict[int, int]:
    """The last of these positions in each partition."""
    if not len(positions):
        return {}
    partitions = positions >> _PARTITION_SHIFT
    (changes,) = (partitions[1:] != partitions[:-1]).nonzero()
    last = [*positions[changes].tolist(), int(positions[-1])]
    return {position >> _PARTITION_SHIFT: position for position in last}


class Tally(msgspec.Struct):
    """Counts events once each. Copies may come at any time, but new events only in their order."""

    count: int = 0
    highest: dict[int, int] = {}  # by partition: the last position counted

    def find_new(self, positions: Ints) -> Flags:
        new, partitions = np.ones(len(positions), np.bool_), positions >> _PARTITION_SHIFT
        for partition in self.highest.keys() & find_last_positions(positions).keys():
            in_partition = partitions == partition
            behind = (self.highest[partition] - positions[in_partition]) % _CIRCLE
            new[in_partition] = behind > _CIRCLE // 2
        return new

    def add(self, positions: Ints) -> None:
        if len(positions):
            new = positions[self.find_new(positions)]
            self.count += len(new)
            self.highest |= find_last_positions(new)

    def rewind(self, ends: Mapping[int, int]) -> None:
        """Count anew from these offsets, where the topic has lost what came after them."""
        for partition, end in ends.items():
            if partition in self.highest and offset_of(self.highest[partition], end) >= end:
                self.highest[partition] = position_of(partition, end - 1) + EVENTS_PER_MESSAGE - 1

    def has_reached(self, positions: Mapping[int, int]) -> bool:
        return all(map(self._has_counted, positions.values()))

    def _has_counted(self, position: int) -> bool:
        highest = self.highest.get(position >> _PARTITION_SHIFT)
        return highest is not None and (highest - position) % _CIRCLE <= _CIRCLE // 2


def merge_last_positions(one: Tally, other: Tally) -> dict[int, int]:
    """By partition, the last position that either has counted."""
    ahead = {n: last for n, last in other.highest.items() if not one.has_reached({n: last})}
    return one.highest | ahead
