"""Hands this worker's shards to a process of a remine."""

import os
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from qarma.core.base.cache import Cache, CacheError, CacheUnwritable, remove_cache
from qarma.core.base.errors import QarmaError
from qarma.core.base.packing import FormatError
from qarma.core.base.progress import Progress
from qarma.core.distributed.partition import Partition
from qarma.core.options import Options
from qarma.state.mirror import BLOCKS_IN_A_PIECE, Listed, list_pieces, locate_cache, open_chunked
from qarma.state.snapshot import Snapshot
from qarma.stream.background import Pacer
from qarma.stream.shards.access import ShardAccess, ShardUnavailable

_REST_PER_WORK = 3  # a first remine copies the whole store, and alerts need the disk too


class Handover(NamedTuple):
    options: Options
    cache: Path
    listing: list[Listed]
    snapshot: int  # a file descriptor


class Failure(NamedTuple):
    message: str
    may_pass: bool  # trying again soon may work

    def as_error(self) -> QarmaError:
        return (ShardUnavailable if self.may_pass else QarmaError)(self.message)


@asynccontextmanager
async def hand_over(
    access: ShardAccess, numbers: Sequence[int], options: Options, report: Progress = lambda _: None
) -> AsyncIterator[Handover]:
    """The snapshot closes at the end, so start the process within."""
    cache, listing, pacer = (
        Cache(locate_cache(access.folder)),
        list[Listed](),
        Pacer(_REST_PER_WORK),
    )
    with closing(Snapshot(access.folder)) as snapshot:
        for done, number in enumerate(numbers):
            shard, before = await access.settle_local(number), len(listing)
            for listed in list_pieces(shard, cache, snapshot):
                if listed:
                    listing.append(listed)
                    blocks = (len(listing) - before) * BLOCKS_IN_A_PIECE
                    share = blocks / max(len(shard.bitmaps.blocks), blocks)
                    report((done + share) / len(numbers))
                await pacer.rest()
                if access.get_local(number) is not shard:
                    raise ShardUnavailable(f"shard {number} was rebuilt during the snapshot")
        snapshot.file.flush()
        yield Handover(options, cache.folder, listing, snapshot.file.fileno())


@contextmanager
def open_partition(handover: Handover) -> Iterator[Partition]:
    """In the process that was handed the shards."""
    # The models are fitted on one thread each. Unless told so, scikit-learn starts `lscpu` to ask.
    os.environ["OMP_NUM_THREADS"] = "1"
    options = handover.options
    chunked = open_chunked(
        Cache(handover.cache), handover.listing, handover.snapshot, options.threads
    )
    os.close(handover.snapshot)
    with Partition(chunked, options.data, options.threads) as partition:
        yield partition


def explain_failure(error: QarmaError | OSError | MemoryError, handover: Handover) -> Failure:
    if isinstance(error, CacheError | CacheUnwritable | OSError):
        remove_cache(handover.cache)  # it is damaged, or takes room that the store may need
    if isinstance(error, MemoryError):
        return Failure("the remine ran out of memory; lower --sample, or use --retain", False)
    if isinstance(error, FormatError):
        return Failure(f"{error}; stop the service and run qarma check --rebuild", False)
    return Failure(str(error), isinstance(error, CacheError | ShardUnavailable))
