"""Reads packed batches, and puts those that have overtaken another back in their order."""

from collections.abc import Iterable
from copy import deepcopy
from typing import NamedTuple

from qarma.core.base.arrays import Ints
from qarma.core.histories.segments import unpack_segment
from qarma.core.histories.table import Histories
from qarma.state.shard import Progress
from qarma.stream.kafka.messages import BATCH, Batch


class Unpacked(NamedTuple):
    batch: Batch
    histories: Histories
    positions: Ints
    rejected: Ints
    size: int

    def is_early(self, progress: Progress) -> bool:
        """Whether the batch that intake sent before this one is still missing."""
        tally = progress.rejected if len(self.rejected) else progress.events
        return not tally.has_reached(self.batch.after)

    def count_in(self, progress: Progress) -> None:
        progress.events.add(self.positions)
        progress.rejected.add(self.rejected)


def unpack_batch(message: bytes | None) -> Unpacked:
    batch = BATCH.unpack(message or b"")
    positions, rejected = BATCH.array(batch.positions, "<i8"), BATCH.array(batch.rejected, "<i8")
    BATCH.require(all(0 <= n < 1 << 63 for n in batch.after.values()), "a position is out of range")
    return Unpacked(batch, unpack_segment(batch.segment), positions, rejected, len(message or b""))


class Resequencer:
    """Sorts batches into those that can be merged, in that order, and those that are early."""

    def __init__(self, progress: Progress) -> None:
        self._progress = deepcopy(progress)
        self.ready: list[Unpacked] = []
        self.early: list[Unpacked] = []

    def add(self, batches: Iterable[Unpacked]) -> None:
        due = list(batches)
        while due:
            batch = due.pop(0)
            if batch.is_early(self._progress):
                self.early.append(batch)
            else:
                batch.count_in(self._progress)
                self.ready.append(batch)
                due, self.early = self.early + due, []
