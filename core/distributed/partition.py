"""The histories of some entities, where they lie, and what a remine has settled about them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.cache import make_key
from qarma.core.base.progress import in_stages, stage
from qarma.core.base.threads import map_ahead
from qarma.core.distributed import wire
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.labelling import Labeller
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.screened import screen_pieces
from qarma.core.histories.screening.corrections import Corrections
from qarma.core.histories.screening.screen import Signs, needs_screening

Answer = TypeVar("Answer")

# Of the time that is left: for a pass over all pieces, and for screening them.
_SHARE_OF_A_PASS, _SHARE_OF_SCREENING = 0.02, 0.15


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
        self.raw, self.options, self.threads = chunked, options, threads
        self.chunked = chunked  # with its derived items, once they are settled
        self.labellers: dict[int, Labeller] = {}  # by the number of the target
        self.labels: dict[int, list[Labels]] = {}
        self._screened: tuple[Corrections, ChunkedHistories] | None = None

    @cached_property
    def by_entity(self) -> list[ChunkedHistories]:
        """The raw histories, in groups of whole entities that each fit in memory."""
        return self.in_scratch().group_by_entity(self.raw.count_groups())

    def in_scratch(self) -> ChunkedHistories:
        """The raw histories. The pieces that are cut from these go when the partition closes."""
        return ChunkedHistories(self.enter_context(self.raw.cache.open_scratch()), self.raw.pieces)

    def needs_screening(self, corrections: Corrections) -> bool:
        options = self.options

        def find_signs(piece: Piece) -> Signs:
            key = ("signs", piece.key, list(map(str, options.target)), options.attr)
            return self.remember(key, Signs, lambda: Signs.of(piece.read(), options))

        return needs_screening(self.map(find_signs, self.raw.pieces), options, corrections)

    def screen(self, corrections: Corrections) -> ChunkedHistories:
        if self._screened is None or self._screened[0] != corrections:
            screened = self.raw
            if self.needs_screening(corrections):
                with stage(_SHARE_OF_SCREENING):
                    screened = screen_pieces(self.raw, self.options, corrections, self.threads)
            self._screened = corrections, screened
        return self._screened[1]

    def map(self, work: Callable[[Any], Answer], given: list[Any]) -> Iterator[Answer]:
        return map_ahead(work, in_stages(given, _SHARE_OF_A_PASS), self.threads)

    def remember(self, key: Any, schema: type[Answer], work: Callable[[], Answer]) -> Answer:
        packed = self.raw.cache.remember(make_key(key), lambda: wire.pack(work()))
        return wire.unpack(packed, schema)
