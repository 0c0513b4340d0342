"""A snapshot of the bitmaps, in a file without a name, which no crash can leave behind.

It is taken a block at a time while the shard agent works on. That is sound because a history
lies whole in one block: it holds every history as it was at the start, or later.
"""

import os
import struct
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from qarma.core.base.packing import Format
from qarma.core.histories.segments import pack_segment
from qarma.core.histories.table import Histories
from qarma.state.bitmaps import merge_segments
from qarma.state.shard import Shard

_LENGTH = struct.Struct("<Q")


class _Block(msgspec.Struct):
    segments: list[bytes]


BLOCK = Format("block of a snapshot", b"K", 1, _Block)


def packed_blocks(shard: Shard, merged: bool = False) -> Iterator[bytes]:
    """Yield each block that exists now, as it is when its turn comes."""
    for number in sorted(shard.bitmaps.blocks):
        if segments := shard.bitmaps.segments(number):
            if merged and len(segments) > 1:
                segments = [pack_segment(merge_segments(segments))]
            yield BLOCK.pack(_Block(segments))


def unpack_block(packed: bytes) -> Histories:
    return merge_segments(BLOCK.unpack(packed).segments)


def framed(block: bytes) -> bytes:
    return _LENGTH.pack(len(block)) + block


class Snapshot:
    """Write framed blocks to `file`; then read them, here or in a child process."""

    def __init__(self, folder: Path) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, what is buffered fails once more
            self.file.close()


def read_snapshot(descriptor: int) -> Iterator[Histories]:
    at = 0
    while head := os.pread(descriptor, _LENGTH.size, at):
        (length,) = _LENGTH.unpack(head)
        yield unpack_block(os.pread(descriptor, length, at + _LENGTH.size))
        at += _LENGTH.size + length
