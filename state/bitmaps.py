"""The bitmap cache: a shard's histories by column, which snapshots read.

A history belongs for good to one block of a few thousand. A batch adds one segment, a Roaring
bitmap with its values, to each block that it touches; so the cost of a batch does not grow with
the store. Alerts wait while segments are merged, so the latest few are merged often, and a whole
block only seldom.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import numpy as np
from crc32c import crc32c
from rocksdict import WriteBatch

from qarma.core.base.arrays import Ints
from qarma.core.base.cache import make_key
from qarma.core.base.packing import Format, FormatError
from qarma.core.histories.segments import pack_segment, unpack_segment
from qarma.core.histories.table import Histories
from qarma.state import keys
from qarma.state.database import Database
from qarma.state.records import NEW

log = logging.getLogger("qarma")

BLOCK_HISTORIES = 4096
_MOST_SEGMENTS = 48
_MOST_LOOSE = 12  # segments in a row that each came from one batch
_LEAST_REWRITE = 1 << 20


class Block(msgspec.Struct):
    histories: int = 0
    segments: int = 0
    merged_size: int = 0  # bytes in the first segment
    repeated_size: int = 0  # bytes in later segments that update histories already in the block


_BLOCK = Format("block of bitmaps", b"B", 2, Block)


class Bitmaps:
    def __init__(self, database: Database, shard: int) -> None:
        self._database, self._shard = database, shard
        stored = database.scan(keys.prefix(shard, keys.BLOCK))
        self.blocks = {keys.last_number(key): _BLOCK.unpack(packed) for key, packed in stored}
        self._stamps: dict[int, str] = {}
        self.revisions = dict.fromkeys(self.blocks, 0)  # each rises when its block changes
        self._revision = 0
        self._loose: Counter[int] = Counter()  # by block
        # Shards get their batches together, and should not all stop to merge at the same one.
        self._stagger = shard % 8
        self._capacity = BLOCK_HISTORIES - self._stagger * (BLOCK_HISTORIES // 64)

    def place(self, blocks: Ints) -> Ints:
        """Give each history that is `NEW` a block."""
        last = max(self.blocks, default=0)
        filled = min(self.blocks[last].histories, self._capacity) if self.blocks else 0
        is_new = blocks == NEW
        return np.where(is_new, last + (filled + np.cumsum(is_new) - 1) // self._capacity, blocks)

    def add(
        self, number: int, part: Histories, new: int, packed: bytes | None, batch: WriteBatch
    ) -> None:
        """Add cells to a block, once in a transaction, since a merge reads what is committed.

        `new` of their histories are new to the block. `packed` saves packing.
        """
        block = self.blocks.setdefault(number, Block())
        self._note_change(number)
        packed = packed or pack_segment(part)
        block.histories += new
        block.repeated_size += len(packed) * (len(part) - new) // len(part)
        just_filled = new and block.histories >= self._capacity and block.segments >= 8
        is_stale = block.repeated_size > 2 * block.merged_size + _LEAST_REWRITE
        if block.segments >= _MOST_SEGMENTS + self._stagger or just_filled or is_stale:
            self.replace(number, self._merge_with(number, 0, part), batch)
            return
        if self._loose[number] < _MOST_LOOSE + self._stagger:
            self._loose[number] += 1
        else:
            first = block.segments - self._loose.pop(number)
            packed = pack_segment(self._merge_with(number, first, part))
            self._drop_segments(number, first, batch)
        batch.put(keys.numbered(self._shard, keys.SEGMENT, number, block.segments), packed)
        block.segments += 1
        batch.put(keys.numbered(self._shard, keys.BLOCK, number), _BLOCK.pack(block))

    def _merge_with(self, number: int, first: int, part: Histories) -> Histories:
        """The block's segments from this one on, and `part`."""
        parts = map(unpack_segment, self.segments(number, first))
        return Histories.concat([*parts, part], merge=True)

    def _drop_segments(self, number: int, first: int, batch: WriteBatch) -> None:
        block = self.blocks[number]
        for index in range(first, block.segments):
            batch.delete(keys.numbered(self._shard, keys.SEGMENT, number, index))
        block.segments = first

    def replace(self, number: int, histories: Histories, batch: WriteBatch) -> None:
        """Make one segment the whole of a block."""
        self._note_change(number)
        del self._loose[number]
        if number in self.blocks:
            self._drop_segments(number, 0, batch)
            del self.blocks[number]
        key = keys.numbered(self._shard, keys.BLOCK, number)
        if not len(histories):
            batch.delete(key)
            del self.revisions[number]
            return
        packed = pack_segment(histories)
        self.blocks[number] = Block(len(histories), 1, len(packed))
        batch.put(keys.numbered(self._shard, keys.SEGMENT, number, 0), packed)
        batch.put(key, _BLOCK.pack(self.blocks[number]))

    def segments(self, number: int, first: int = 0) -> list[bytes]:
        count = self.blocks[number].segments if number in self.blocks else 0
        wanted = [keys.numbered(self._shard, keys.SEGMENT, number, n) for n in range(first, count)]
        found = [segment for segment in self._database.get_many(wanted) if segment]
        _BLOCK.require(len(found) == len(wanted), "a segment is missing")
        return found

    def stamp(self, number: int) -> str:
        """It changes with the block's content, and is the same after a restart."""
        if number not in self._stamps:
            # A segment starts with a checksum of another kind, so together they have 64 bits.
            checks = [
                (len(segment), crc32c(segment), segment[:16]) for segment in self.segments(number)
            ]
            self._stamps[number] = make_key(checks)
        return self._stamps[number]

    def is_stamped(self, number: int) -> bool:
        return number in self._stamps

    def read(self, number: int) -> Histories:
        return merge_segments(self.segments(number))

    def _note_change(self, number: int) -> None:
        self._stamps.pop(number, None)
        self.revisions[number] = self._revision = self._revision + 1


class Changes:
    """Gives one reader each block at first, and again whenever it has changed."""

    def __init__(self, bitmaps: Bitmaps) -> None:
        self._bitmaps = bitmaps
        self._seen: dict[int, int] = {}

    def read(self) -> Iterator[tuple[int, Histories]]:
        revisions = self._bitmaps.revisions
        self._seen = {number: seen for number, seen in self._seen.items() if number in revisions}
        for number in sorted(n for n, _ in revisions.items() - self._seen.items()):
            if number in revisions:
                self._seen[number] = revisions[number]
                try:
                    histories = self._bitmaps.read(number)
                except FormatError as error:  # alerts need no blocks, so they are to go on
                    log.error("%s; stop the service and run qarma check --rebuild", error)
                else:
                    yield number, histories

    @contextmanager
    def ignoring(self, number: int) -> Iterator[None]:
        """For the reader's own change to a block."""
        revisions = self._bitmaps.revisions
        was_seen = self._seen.get(number) == revisions.get(number)
        yield
        if was_seen and number in revisions:
            self._seen[number] = revisions[number]


def merge_segments(segments: list[bytes]) -> Histories:
    if len(segments) == 1:
        return unpack_segment(segments[0])
    return Histories.concat(map(unpack_segment, segments), merge=True)
