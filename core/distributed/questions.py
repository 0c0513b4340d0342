"""What the leader asks of a partition about all its histories, whatever the target."""

from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

import msgspec

from qarma.core.base.progress import stage
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.wire import Parcel
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.pieces.derived import derive_pieces
from qarma.core.histories.pieces.outline import join_outlines, outline
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stretches import draw_stretches
from qarma.core.histories.screening.corrections import Corrections

Answer = TypeVar("Answer")

_SHARE_OF_DERIVING = 0.2  # of the time that is left


class Question(msgspec.Struct, Generic[Answer], tag=True):
    """It yields any number of answers of its `schema`, each of a bounded size."""

    schema: ClassVar[Any]

    def answer(self, partition: Partition) -> Iterator[Answer]:
        raise NotImplementedError


class Size(msgspec.Struct):
    histories: int
    cells: int
    outline: Parcel


class Measure(Question[Size]):
    schema = Size

    def answer(self, partition: Partition) -> Iterator[Size]:
        def outline_piece(piece: Piece) -> Parcel:
            key = ("outline", piece.key)
            return partition.remember(key, Parcel, lambda: Parcel(outline(piece.read())))

        chunked = partition.chunked
        outlines = (parcel.histories for parcel in partition.map(outline_piece, chunked.pieces))
        yield Size(len(chunked), chunked.cells, Parcel(join_outlines(outlines)))


class SendAll(Question[Parcel]):
    schema = Parcel

    def answer(self, partition: Partition) -> Iterator[Parcel]:
        return (Parcel(piece.read()) for piece in partition.raw.pieces)


class Stretches(msgspec.Struct):
    histories: Parcel
    is_whole: bool  # each entity has all of its histories


class SendStretches(Question[Stretches]):
    share: float
    corrections: Corrections
    schema = Stretches

    def answer(self, partition: Partition) -> Iterator[Stretches]:
        screened, groups = partition.screen(self.corrections), partition.raw.count_groups()
        for histories, is_whole in draw_stretches(screened, partition.options, self.share, groups):
            yield Stretches(Parcel(histories), is_whole)


class Examine(Question[bool]):
    """Whether screening might change its histories."""

    corrections: Corrections
    schema = bool

    def answer(self, partition: Partition) -> Iterator[bool]:
        yield partition.needs_screening(self.corrections)


class Derive(Question[None]):
    """All later questions are about the screened histories, with their derived items."""

    derivation: Derivation
    corrections: Corrections
    schema = type(None)

    def answer(self, partition: Partition) -> Iterator[None]:
        screened, options = partition.screen(self.corrections), partition.options
        with stage(_SHARE_OF_DERIVING):
            partition.chunked = derive_pieces(screened, options, self.derivation, partition.threads)
        yield None


class Sweep(Question[None]):
    """The last question: the partition may forget what this remine did not use."""

    schema = type(None)

    def answer(self, partition: Partition) -> Iterator[None]:
        partition.close()
        partition.raw.cache.sweep()
        yield None
