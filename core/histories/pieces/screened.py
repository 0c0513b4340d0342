"""Screens pieces as if they were one table, from the few columns that screening reads.

A later failure or repair changes the notes on earlier histories, so all are screened each time.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qarma.core.base.cache import make_key
from qarma.core.base.progress import in_stages
from qarma.core.base.threads import map_ahead
from qarma.core.events.mapped import Column
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.notes import LEFT_OUT, name_verdicts
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding_any, find_readings, is_evidence
from qarma.core.histories.pieces.amending import (
    ANY_READING,
    NO_CELLS,
    PLACE,
    Added,
    amend_pieces,
    mark_places,
    regroup,
    remake,
)
from qarma.core.histories.pieces.chunked import ChunkedHistories, count_groups
from qarma.core.histories.pieces.outline import join_outlines, outline
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import pick, stack
from qarma.core.histories.screening.cleaning import clean, withdraw
from qarma.core.histories.screening.corrections import Corrections
from qarma.core.histories.screening.screen import screen, slim_for_screening
from qarma.core.histories.segments import pack_segment, unpack_segment
from qarma.core.histories.table import Cells, Histories

_GONE = Column("", " gone")  # the entry of a withdrawn failure


def screen_pieces(
    raw: ChunkedHistories, options: DataOptions, corrections: Corrections, threads: int
) -> ChunkedHistories:
    cache, settings = raw.cache, options.as_text()

    def prepare(piece: Piece) -> tuple[Piece, Histories]:
        key = make_key("slim", piece.key, settings)
        slim = remake(cache, key, piece, lambda own: _slim(clean(own, options), options))
        usual = cache.remember(make_key("usual", key), lambda: _outline_usual(piece, options))
        return slim, unpack_segment(usual)

    prepared = list(map_ahead(prepare, in_stages(raw.pieces, 0.4), threads))
    # One more history, of an entity of its own, shows each group the fields of all readings.
    usual = join_outlines(own for _, own in prepared)
    usual = replace(usual, keys=usual.keys._replace(entities=["\0"]))

    def take_notes() -> Iterator[Histories]:
        slims = enumerate(in_stages(prepared, 0.2))
        tables = (mark_places(slim.read(), number) for number, (slim, _) in slims)
        count = count_groups(sum(slim.cells + len(slim) for slim, _ in prepared))
        for group in regroup(cache, tables, count):
            screened = screen(stack([group, usual]), options, corrections)
            yield _pick_noted(screened, options)
            if len(screened) <= len(group):
                is_gone = ~np.isin(group.column(PLACE).high, screened.column(PLACE).high)
                gone = pick(group.select(PLACE.__eq__), is_gone)
                yield gone.with_columns({_GONE: Cells.of(np.arange(len(gone)))})

    def amend(histories: Histories, added: Added) -> Histories:
        mended = withdraw(clean(histories, options), options, corrections.withdrawn)[0]
        noted, is_kept = mended.with_columns(added), np.ones(len(histories), np.bool_)
        is_kept[noted.column(_GONE).rows] = False
        return noted if is_kept.all() else noted.take(is_kept)

    how = "screened", settings, corrections.withdrawn
    pieces = amend_pieces(cache, raw.pieces, take_notes(), amend, how, threads)
    return ChunkedHistories(cache, list(filter(len, pieces)))


def _pick_noted(screened: Histories, options: DataOptions) -> Histories:
    notes = {LEFT_OUT, *map(name_verdicts, options.target)}
    is_noted = np.zeros(len(screened), np.bool_)
    for column in notes:
        is_noted[screened.column(column).rows] = True
    is_noted[-1] = False  # it only shows the usual fields
    return pick(screened, is_noted).select({PLACE, *notes}.__contains__)


def _slim(cleaned: Histories, options: DataOptions) -> Histories:
    """A failure keeps all its fields, since they tell whether it is a reading or a log entry."""
    slim, holds = slim_for_screening(cleaned, options), find_holding_any(cleaned, options)
    kept = set(slim.columns)
    others = {column: cleaned.column(column) for column in cleaned.columns if column not in kept}
    failing = {column: cells.take(holds[cells.rows]) for column, cells in others.items()}
    readings = np.flatnonzero(find_readings(cleaned, options) & ~holds)
    return slim.with_columns(failing | {ANY_READING: Cells.of(readings), ARRIVED: NO_CELLS})


def _outline_usual(piece: Piece, options: DataOptions) -> bytes:
    """The fields of the histories that hold no failure."""
    cleaned = clean(piece.read(), options)
    usual = outline(pick(cleaned, ~find_holding_any(cleaned, options)))
    return pack_segment(usual.select(lambda column: is_evidence(column, options)))
