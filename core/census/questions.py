"""What the leader asks of a site about all its histories, whatever the target."""

from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

import msgspec

from qarma.core.census.site import Site
from qarma.core.census.wire import Parcel
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.pieces.outline import join_outlines, outline
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.pile import Pile
from qarma.core.histories.pieces.stacking import pick
from qarma.core.histories.pieces.stretches import choose_stretches

Answer = TypeVar("Answer")


class Question(msgspec.Struct, Generic[Answer], tag=True):
    """It yields any number of answers of its `schema`, each of a bounded size."""

    schema: ClassVar[Any]

    def answer(self, site: Site) -> Iterator[Answer]:
        raise NotImplementedError


class Size(msgspec.Struct):
    histories: int
    cells: int
    outline: Parcel


class Measure(Question[Size]):
    schema = Size

    def answer(self, site: Site) -> Iterator[Size]:
        def outline_piece(piece: Piece) -> Parcel:
            key = ("outline", piece.key)
            return site.remember(key, Parcel, lambda: Parcel(outline(piece.read())))

        outlines = (parcel.histories for parcel in site.map(outline_piece, site.pile.pieces))
        yield Size(len(site.pile), site.pile.cells, Parcel(join_outlines(outlines)))


class SendAll(Question[Parcel]):
    schema = Parcel

    def answer(self, site: Site) -> Iterator[Parcel]:
        return (Parcel(piece.read()) for piece in site.raw.pieces)


class Stretches(msgspec.Struct):
    histories: Parcel
    is_whole: bool  # each entity has all of its histories


class SendStretches(Question[Stretches]):
    share: float
    schema = Stretches

    def answer(self, site: Site) -> Iterator[Stretches]:
        for histories in (group.load() for group in site.by_entity if len(group)):
            most = round(self.share * len(histories))
            chosen, is_whole = choose_stretches(histories, site.options, most)
            yield Stretches(Parcel(pick(histories, chosen)), is_whole)


class Derive(Question[None]):
    """All later questions are about the histories with their derived items."""

    derivation: Derivation
    schema = type(None)

    def answer(self, site: Site) -> Iterator[None]:
        groups = (group.load() for group in site.by_entity if len(group))
        derived = (derive_everything(group, site.options, self.derivation) for group in groups)
        site.pile = Pile.of(site.raw.cache, (each.histories for each in derived))
        yield None


class Sweep(Question[None]):
    """The last question: the site may forget what this remine did not use."""

    schema = type(None)

    def answer(self, site: Site) -> Iterator[None]:
        site.close()
        site.raw.cache.sweep()
        yield None
