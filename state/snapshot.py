"""A snapshot of the bitmaps, in a file without a name, which no crash can leave behind.

It is taken a block at a time while the shard agent works on. That is sound because a history
lies whole in one block: it holds every history as it was at the start, or later.
"""

import math
import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np

from qarma.core.base.cache import scratch_cache
from qarma.core.base.packing import Format
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.segments import fits, pack_segment
from qarma.core.histories.table import Histories
from qarma.state.bitmaps import merge_segments
from qarma.state.shard import Shard

_LENGTH = struct.Struct("<Q")
_MOST_IN_A_BLOCK = 100_000
_BYTES_AT_ONCE = 32 << 20


class _Block(msgspec.Struct):
    segments: list[bytes]


BLOCK = Format("block of a snapshot", b"K", 1, _Block)


def packed_blocks(shard: Shard, merged: bool = False) -> Iterator[bytes]:
    """Yield each block that exists now, as it is when its turn comes."""
    for number in sorted(shard.bitmaps.blocks):
        if segments := shard.bitmaps.segments(number):
            if merged and len(segments) > 1:
                segments = [pack_segment(merge_segments(segments))]
            yield pack_block(segments)


def pack_block(segments: list[bytes]) -> bytes:
    return BLOCK.pack(_Block(segments))


def unpack_block(packed: bytes) -> Histories:
    return merge_segments(BLOCK.unpack(packed).segments)


def framed(block: bytes) -> bytes:
    return _LENGTH.pack(len(block)) + block


class Snapshot:
    """Write framed blocks to `file`; then read them, here or in a child process."""

    def __init__(self, folder: Path) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._folder, self._shard_starts = folder, [0]

    def end_shard(self) -> None:
        self._shard_starts.append(self.file.tell())

    def transform(self, change: Callable[[Histories], Histories]) -> "Snapshot":
        """Make another, from some whole entities at a time."""
        changed = Snapshot(self._folder)
        try:
            for start, end in pairwise(self._shard_starts):
                for entities in self._read_by_entity(start, end):
                    for part in _split_to_fit(change(entities)):
                        changed.file.write(framed(pack_block([pack_segment(part)])))
                changed.end_shard()
            changed.file.flush()
        except BaseException:
            changed.close()
            raise
        return changed

    def _read_by_entity(self, start: int, end: int) -> Iterator[Histories]:
        """A shard has all of an entity's histories, though in any of its blocks."""
        blocks = read_snapshot(self.file.fileno(), start, end)
        if end - start <= _BYTES_AT_ONCE:
            yield Histories.concat(blocks)
            return
        with scratch_cache() as cache:
            chunked = ChunkedHistories.of(cache, blocks)
            for group in chunked.group_by_entity(chunked.count_groups()):
                if len(group):
                    yield group.load()

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, what is buffered fails once more
            self.file.close()


def _split_to_fit(histories: Histories) -> Iterator[Histories]:
    if len(histories) <= _MOST_IN_A_BLOCK and fits(histories):
        yield histories
        return
    is_early = np.arange(len(histories)) < len(histories) // 2
    for half in (is_early, ~is_early):
        yield from _split_to_fit(histories.take(half))


def read_snapshot(descriptor: int, at: int = 0, end: float = math.inf) -> Iterator[Histories]:
    while at < end and (head := os.pread(descriptor, _LENGTH.size, at)):
        (length,) = _LENGTH.unpack(head)
        yield unpack_block(os.pread(descriptor, length, at + _LENGTH.size))
        at += _LENGTH.size + length
