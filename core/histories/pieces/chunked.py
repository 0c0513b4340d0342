"""Pieces that together hold each history once, and ways to cut them anew."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from qarma.core.base.arrays import Flags, Ints, Words
from qarma.core.base.cache import Cache
from qarma.core.base.progress import in_stages
from qarma.core.events.mapped import Column
from qarma.core.histories.pieces.digests import digest_keys, digest_names
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import pick, split, stack
from qarma.core.histories.table import Histories, Keys

PIECE_HISTORIES = 32_768  # few enough that a change renews little, yet not too many files
CELLS_AT_ONCE = 3_000_000  # some 60 MB, which the work on them copies several times
_SHARE = 0.05  # of the time that is left, for dealing the pieces out


@dataclass(frozen=True, eq=False)
class ChunkedHistories:
    cache: Cache
    pieces: list[Piece]

    @classmethod
    def of(cls, cache: Cache, tables: Iterable[Histories]) -> Self:
        """The tables must have no history in common."""
        return cls(cache, [Piece.store(cache, part) for table in tables for part in _cut(table)])

    def __len__(self) -> int:
        return sum(map(len, self.pieces))

    @property
    def cells(self) -> int:
        return sum(piece.cells for piece in self.pieces)

    def list_columns(self) -> list[Column]:
        return sorted({column for piece in self.pieces for column in piece.count_cells()}, key=repr)

    def load(self) -> Histories:
        return stack([piece.read() for piece in self.pieces])

    @property
    def keys(self) -> Keys:
        """These take some twenty bytes for each history."""
        return stack([piece.read(lambda _: False) for piece in self.pieces]).keys

    def of_entity(self, name: str) -> Histories:
        own = (piece for piece in self.pieces if name in piece.read_keys().entities)
        return stack([piece.read().of_entity(name) for piece in own])

    def take(self, chosen: Flags) -> "ChunkedHistories":
        ends = np.cumsum(list(map(len, self.pieces)))
        return self.filter(dict(zip(self.pieces, np.split(chosen, ends), strict=False)).__getitem__)

    def filter(self, choose: Callable[[Piece], Flags]) -> "ChunkedHistories":
        pieces = []
        for piece in self.pieces:
            if (chosen := choose(piece)).all():
                pieces.append(piece)
            elif chosen.any():
                pieces.append(Piece.store(self.cache, pick(piece.read(), chosen)))
        return ChunkedHistories(self.cache, pieces)

    def count_groups(self) -> int:
        return count_groups(self.cells)

    def group_by_entity(self, count: int, share: float = _SHARE) -> list["ChunkedHistories"]:
        """Each group has all histories of its entities."""
        return self.deal(lambda own: own.digest_entities()[own.read_keys().entity], count, share)

    def deal(
        self, digest: Callable[[Piece], Words], count: int, share: float = _SHARE
    ) -> list["ChunkedHistories"]:
        """Histories with the same digest go to the same group."""
        if count == 1:
            return [self]
        tables = ((piece.read(), digest(piece)) for piece in in_stages(self.pieces, share))
        return deal_tables(self.cache, tables, count)


def count_groups(cells: int) -> int:
    """Into how many parts to cut them to fit in memory. A power of two, so it seldom changes."""
    return 1 << (cells // CELLS_AT_ONCE).bit_length()


def deal_tables(
    cache: Cache, tables: Iterable[tuple[Histories, Words]], count: int
) -> list[ChunkedHistories]:
    """Each history comes with a number, and goes to the group of that number modulo `count`."""
    groups = [ChunkedHistories(cache, []) for _ in range(count)]
    for batch, numbers in _list_batches(tables):
        part = (numbers % np.uint64(count)).astype(np.int32)
        for chunked, table in zip(groups, split(batch, part, count), strict=True):
            if len(table):
                chunked.pieces.append(Piece.store(cache, table))
    return groups


def _list_batches(tables: Iterable[tuple[Histories, Words]]) -> Iterator[tuple[Histories, Words]]:
    waiting: list[tuple[Histories, Words]] = []

    def join() -> tuple[Histories, Words]:
        parts, numbers = zip(*waiting, strict=True)
        waiting.clear()
        return stack(parts), np.concatenate(numbers)

    cells = 0
    for table in tables:
        waiting.append(table)
        if (cells := cells + len(table[0].cells.rows)) >= CELLS_AT_ONCE:
            yield join()
            cells = 0
    if waiting:
        yield join()


def merge_repeats(chunked: ChunkedHistories) -> ChunkedHistories:
    """Merge the histories that these pieces have in common."""
    digests = np.concatenate([np.zeros(0, np.uint64), *(p.digest_keys() for p in chunked.pieces)])
    digests.sort()
    repeated = np.unique(digests[1:][digests[1:] == digests[:-1]])
    if not len(repeated):
        return chunked
    del digests

    def find_repeated(piece: Piece) -> Flags:
        own = piece.digest_keys()
        found: Flags = repeated[np.searchsorted(repeated[:-1], own)] == own
        return found

    single = chunked.filter(lambda piece: ~find_repeated(piece))
    shared = chunked.filter(find_repeated)
    merged = (
        Histories.concat((piece.read() for piece in part.pieces), merge=True)
        for part in shared.deal(Piece.digest_keys, shared.count_groups())
    )
    single.pieces.extend(ChunkedHistories.of(chunked.cache, merged).pieces)
    return single


def _cut(histories: Histories) -> list[Histories]:
    """Cut where the keys say so: histories that come or go then change only their own pieces."""
    if len(histories) <= PIECE_HISTORIES:
        return [histories] if len(histories) else []
    digests = digest_keys(histories.keys, digest_names(histories.keys.entities))
    # The low bits may all be alike, since they dealt these histories to one group.
    is_cut = (digests >> np.uint64(32)) % np.uint64(PIECE_HISTORIES) == 0
    part: Ints = np.cumsum(is_cut)
    return [table for table in split(histories, part, int(part[-1]) + 1) if len(table)]
