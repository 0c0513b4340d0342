"""Adds columns to pieces, where working them out takes whole entities and only a few columns.

Those columns are regrouped by entity, and the results are dealt back to their pieces. So a piece
whose results are the same as before stays the same, with all that is remembered of it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np

from qarma.core.base.arrays import Ints, Words
from qarma.core.base.cache import Cache, make_key
from qarma.core.base.progress import in_stages
from qarma.core.base.threads import map_ahead
from qarma.core.events.mapped import Column
from qarma.core.histories.pieces.chunked import deal_tables
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Cells, Histories

PLACE = Column("", " place")  # a note of the history's piece and row
# It stands in for the columns that are left behind, so that a history still has evidence.
ANY_READING = Column("\0reading")
NO_CELLS = Histories.empty().cells
_ROW_BITS = 32

Added = dict[Column, Cells]


def mark_places(histories: Histories, number: int) -> Histories:
    """The histories are those of the piece with this number, in their order."""
    own, (rows, low, high) = np.arange(len(histories), dtype=np.int32), histories.cells
    places = own + float(number << _ROW_BITS)
    highs = np.append(high, places)
    # Where no value has a range, each is held once, which halves all later copies.
    lows = highs if low is high or np.array_equal(low, high) else np.append(low, places)
    starts, cells = (
        np.append(histories.starts, len(highs)),
        Cells(np.append(rows, own), lows, highs),
    )
    return Histories(histories.keys, [*histories.columns, PLACE], starts, cells)


def read_places(histories: Histories) -> tuple[Ints, Ints]:
    """The piece and the row of each history that is marked."""
    return np.divmod(histories.column(PLACE).high.astype(np.int64), 1 << _ROW_BITS)


def regroup(cache: Cache, tables: Iterable[Histories], count: int) -> Iterator[Histories]:
    """Yield at most so many tables, each with all the histories of its entities."""

    def pair(table: Histories) -> tuple[Histories, Words]:
        return table, digest_names(table.keys.entities)[table.keys.entity]

    if count == 1:
        yield from filter(len, [stack(list(tables))])
        return
    with cache.open_scratch() as scratch:
        groups = deal_tables(scratch, map(pair, tables), count)
        yield from (group.load() for group in in_stages(groups, 0.5) if group)


def amend_pieces(
    cache: Cache,
    pieces: Sequence[Piece],
    results: Iterable[Histories],
    amend: Callable[[Histories, Added], Histories],
    settings: Any,
    threads: int,
) -> list[Piece]:
    """The results have only marked histories, and only their places and the columns to add.

    `amend` is given a piece's histories and those columns. Beyond that, it may depend only on the
    `settings`.
    """

    def amend_piece(number: int) -> Piece:
        piece = pieces[number]
        added, digest = _put_in_place(dealt[number].load(), piece), blake2b()
        for array in (array for cells in added.values() for array in cells):
            digest.update(array.data)
        lengths = [(column, len(cells.rows)) for column, cells in added.items()]
        key = make_key("amended", piece.key, settings, lengths, digest.digest())
        return remake(cache, key, piece, lambda own: amend(own, added))

    with cache.open_scratch() as scratch:
        numbered = ((own, read_places(own)[0].view(np.uint64)) for own in results)
        dealt = deal_tables(scratch, numbered, len(pieces))
        return list(map_ahead(amend_piece, in_stages(range(len(pieces))), threads))


def _put_in_place(result: Histories, piece: Piece) -> Added:
    cells = result.cells._replace(rows=read_places(result)[1][result.cells.rows])
    table = Histories.from_cells(piece.read_keys(), result.columns, result.cell_columns(), cells)
    columns = sorted(set(result.columns) - {PLACE}, key=repr)
    return {column: table.column(column) for column in columns}


def remake(cache: Cache, key: str, piece: Piece, change: Callable[[Histories], Histories]) -> Piece:
    """The key stands for the piece and the change. The result is named by its content."""
    if (changed := recall(cache, key)) is None:
        before = piece.read()
        after = change(before)
        changed = piece if after is before else Piece.store(cache, after)
        note(cache, key, changed)
    return changed


def note(cache: Cache, key: str, piece: Piece) -> None:
    cache.write(key, [piece.key.encode()])


def recall(cache: Cache, key: str) -> Piece | None:
    if cache.has(key) and cache.has(name := cache.read(key)[0].tobytes().decode()):
        return Piece(cache, name)
    return None
