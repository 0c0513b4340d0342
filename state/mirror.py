"""Keeps a copy of the shards' blocks as pieces in the remine's cache, and renews what changed.

The worker lists the pieces, and writes the blocks of the missing ones to a snapshot. The process
of the remine, which cannot open the store, makes pieces of those.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from qarma.core.base.cache import Cache, make_key
from qarma.core.base.progress import in_stages
from qarma.core.base.threads import map_ahead
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import stack
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot, framed, pack_block, read_snapshot

BLOCKS_IN_A_PIECE = 8
_PREFIX = "blocks-"
_SHARE = 0.1  # of a remine's time, if it has to make all pieces


class Listed(NamedTuple):
    key: str
    span: tuple[int, int] | None  # of its blocks in the snapshot; None if the cache has it


def locate_cache(data_folder: Path) -> Path:
    return data_folder / "remine-cache"


def list_pieces(shard: Shard, cache: Cache, snapshot: Snapshot) -> Iterator[Listed | None]:
    """Yields None after each block that it had to read, so that the shard's agent can go on."""
    bitmaps = shard.bitmaps
    for _, group in groupby(sorted(bitmaps.blocks), lambda number: number // BLOCKS_IN_A_PIECE):
        numbers, stamps = list(group), []
        for number in numbers:
            if not bitmaps.is_stamped(number):
                yield None
            stamps.append(bitmaps.stamp(number))
        if cache.has(key := _PREFIX + make_key(stamps)):
            yield Listed(key, None)
            continue
        start, stamps = snapshot.file.tell(), []
        for number in numbers:  # they may have changed meanwhile
            if segments := bitmaps.segments(number):
                snapshot.file.write(framed(pack_block(segments)))
                stamps.append(bitmaps.stamp(number))
            yield None
        if stamps:
            yield Listed(_PREFIX + make_key(stamps), (start, snapshot.file.tell()))


def open_chunked(
    cache: Cache, listing: Sequence[Listed], snapshot: int, threads: int
) -> ChunkedHistories:
    """`snapshot` is a file descriptor."""
    keys = {listed.key for listed in listing}
    # A remine that was killed could not sweep.
    cache.discard(
        lambda path: path.is_dir() or (path.name.startswith(_PREFIX) and path.name not in keys)
    )

    def open_piece(listed: Listed) -> Piece:
        if listed.span is None:
            return Piece(cache, listed.key)
        return Piece.store(cache, stack(list(read_snapshot(snapshot, *listed.span))), listed.key)

    missing = sum(listed.span is not None for listed in listing) / max(len(listing), 1)
    pieces = map_ahead(open_piece, in_stages(listing, _SHARE * missing), threads)
    return ChunkedHistories(cache, list(pieces))
