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
    partitions, places = np.unique(positions[::-1] >> _PARTITION_SHIFT, return_index=True)
    return dict(zip(partitions.tolist(), positions[::-1][places].tolist(), strict=True))


class Tally(msgspec.Struct):
    """Counts events once each. Copies may come at any time, but new events only in their order."""

    count: int = 0
    highest: dict[int, int] = {}  # by partition: the last position counted

    def find_new(self, positions: Ints) -> Flags:
        new, partitions = np.ones(len(positions), np.bool_), positions >> _PARTITION_SHIFT
        for partition in self.highest.keys() & np.unique(partitions).tolist():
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
        return not self.find_new(np.array(list(positions.values()), np.int64)).any()


def merge_last_positions(one: Tally, other: Tally) -> dict[int, int]:
    """By partition, the last position that either has counted."""
    ahead = {n: last for n, last in other.highest.items() if not one.has_reached({n: last})}
    return one.highest | ahead
