"""The histories of some entities, where they lie, and what a remine has settled about them."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.cache import Cache, make_key
from qarma.core.base.threads import map_ahead
from qarma.core.distributed import wire
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.labelling import Labeller
from qarma.core.histories.pieces.piece import Piece

Answer = TypeVar("Answer")


class Labels(NamedTuple):
    """A piece with its outcomes for one target. Its key changes with either."""

    piece: Piece
    key: str
    bits: np.ndarray
    failed_at: Floats  # with a horizon: for each positive, the time of its failure

    @classmethod
    def of(cls, piece: Piece, positive: Flags, known: Flags, failed_at: Floats) -> "Labels":
        bits = np.packbits([positive, known], axis=1)
        return cls(piece, make_key(piece.key, bits.tobytes()), bits, failed_at)

    def unpack(self) -> tuple[Flags, Flags]:
        """The positive histories, and those whose outcome is known."""
        positive, known = np.unpackbits(self.bits, axis=1, count=len(self.piece)).view(np.bool_)
        return positive, known


class Partition(ExitStack):
    """It has all histories of each of its entities. Close it to delete its scratch files."""

    def __init__(self, chunked: ChunkedHistories, options: DataOptions, threads: int) -> None:
        super().__init__()
        self.raw, self.options, self._threads = chunked, options, threads
        self.chunked = chunked  # with its derived items, once they are settled
        self.labellers: dict[int, Labeller] = {}  # by the number of the target
        self.labels: dict[int, list[Labels]] = {}

    @cached_property
    def by_entity(self) -> list[ChunkedHistories]:
        """The raw histories, in groups of whole entities that each fit in memory."""
        return self.in_scratch().group_by_entity(self.raw.count_groups())

    def in_scratch(self) -> ChunkedHistories:
        """The raw histories. The pieces that are cut from these go when the partition closes."""
        scratch = Cache(self.raw.cache.folder / uuid.uuid4().hex)
        self.callback(scratch.remove)
        return ChunkedHistories(scratch, self.raw.pieces)

    def map(self, work: Callable[[Any], Answer], given: list[Any]) -> Iterator[Answer]:
        return map_ahead(work, given, self._threads)

    def remember(self, key: Any, schema: type[Answer], work: Callable[[], Answer]) -> Answer:
        packed = self.raw.cache.remember(make_key(key), lambda: wire.pack(work()))
        return wire.unpack(packed, schema)
