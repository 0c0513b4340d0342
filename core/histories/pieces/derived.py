"""Adds derived items to screened pieces, and derives again only where their past has changed.

A derived value depends on no later history, and on none further back than the plan's lookback. So
a piece is remembered under the names of all the pieces that have histories in that span of time.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qarma.core.base.arrays import Flags
from qarma.core.base.cache import make_key
from qarma.core.base.progress import in_stages
from qarma.core.events.mapped import Column
from qarma.core.events.values import fold, fold_cached
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import Derived, find_facts, plan_everything
from qarma.core.histories.derived.plan import Plan, derives_anything
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Occurrence, Role, Slot, SlotReader, Text, name_field
from qarma.core.histories.derived.tails import find_earliest_needed
from qarma.core.histories.notes import LEFT_OUT
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_readings, is_evidence
from qarma.core.histories.pieces.amending import (
    ANY_READING,
    NO_CELLS,
    PLACE,
    Added,
    amend_pieces,
    mark_places,
    note,
    recall,
    regroup,
)
from qarma.core.histories.pieces.chunked import ChunkedHistories, count_groups
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import pad
from qarma.core.histories.table import Cells, Histories, Keys


def derive_pieces(
    screened: ChunkedHistories, options: DataOptions, derivation: Derivation, threads: int
) -> ChunkedHistories:
    cache, pieces, columns = screened.cache, screened.pieces, screened.list_columns()
    plan = plan_everything(columns, options, derivation)
    if not (pieces and derives_anything(options, derivation) and (plan or options.fixed)):
        return screened
    # Which columns there are decides how a target is spelled, and so where runs end.
    targets = [column for column in columns if column.item and options.reveals_target(column.item)]
    items = [(name, str(node)) for name, node in plan.items.items()]
    settings = make_key(options.as_text(), items, plan.carried, plan.normals, plan.fleet, targets)
    reads = _find_sources(pieces, plan)
    keys = [
        make_key("derived", piece.key, settings, sorted(pieces[n].key for n in np.flatnonzero(own)))
        for piece, own in zip(pieces, reads, strict=True)
    ]
    derived = [recall(cache, key) for key in keys]
    if stale := [number for number, piece in enumerate(derived) if piece is None]:
        is_past = np.logical_or.reduce(reads[stale])
        is_past[stale] = False
        own, past = [pieces[n] for n in stale], [pieces[n] for n in np.flatnonzero(is_past)]
        renewed = _derive(ChunkedHistories(cache, own), past, plan, targets, threads)
        for number, piece in zip(stale, renewed, strict=True):
            note(cache, keys[number], piece)
            derived[number] = piece
    return ChunkedHistories(cache, [piece for piece in derived if piece])


def _find_sources(pieces: list[Piece], plan: Plan) -> Flags:
    """For each piece, the pieces whose histories may count for its own."""

    def measure(piece: Piece) -> tuple[float, float, bool]:
        time = piece.read_keys().time
        return np.fmin.reduce(time), np.fmax.reduce(time), bool(np.isnan(time).any())

    first, last, has_untimed = map(np.array, zip(*map(measure, pieces), strict=True))
    earliest = find_earliest_needed(first, plan.lookback)
    reads: Flags = (first <= last[:, None]) & (last >= earliest[:, None])
    reads |= has_untimed & bool(plan.options.fixed)
    return reads


def _derive(
    stale: ChunkedHistories, past: list[Piece], plan: Plan, targets: list[Column], threads: int
) -> list[Piece]:
    options, pieces = plan.options, stale.pieces
    slots = [*plan.slots, *map(Occurrence, options.reset_on)]
    fields = {fold(_name_field(slot)) for slot in slots if not isinstance(slot, Role)}

    @lru_cache(None)
    def is_read(column: Column) -> bool:
        if not column.item:
            return column == LEFT_OUT
        return options.reveals_target(column.item) or fold_cached(name_field(column)) in fields

    def read(piece: Piece) -> Histories:
        evidence = [column for column in piece.count_cells() if is_evidence(column, options)]
        covering = piece.list_covering(sorted(evidence, key=is_read, reverse=True))
        if all(map(is_read, covering)):
            return piece.read_only(is_read)
        readings = np.flatnonzero(find_readings(piece.read(set(covering).__contains__), options))
        return piece.read_only(is_read).with_columns({ANY_READING: Cells.of(readings)})

    def read_all() -> Iterator[Histories]:
        for number, piece in enumerate(in_stages([*pieces, *past], 0.2)):
            yield mark_places(read(piece), number) if number < len(pieces) else read(piece)

    def work_out(group: Histories) -> Histories:
        series, order = Series.of(group.keys, SlotReader(pad(group, targets), options))
        rows, (marked, _, places) = np.empty_like(order), group.column(PLACE)
        rows[order] = np.arange(len(order))
        # All names stay, since the series goes by their numbers.
        names, entity, time, position = group.keys
        keys = Keys(names, entity[marked], time[marked], position[marked])
        cells = Cells.of(np.arange(len(marked)), places)
        bare = Histories(keys, [PLACE], np.array([0, len(marked)]), cells)
        return Derived.within(bare, plan, series, rows[marked]).histories

    def amend(histories: Histories, added: Added) -> Histories:
        is_fact = find_facts(histories, options)
        replaced = [*(c for c in histories.columns if c.item in plan.items), *plan.carried]
        derived = histories.with_columns(dict.fromkeys(replaced, NO_CELLS) | added)
        return derived.take(~is_fact) if is_fact.any() else derived

    # Each history also has its place, and a value for each item.
    cells = sum(n for p in (*pieces, *past) for c, n in p.count_cells().items() if is_read(c))
    cells += sum(map(len, past)) + len(stale) * (2 + len(plan.items) + len(plan.carried))
    groups = regroup(stale.cache, read_all(), count_groups(cells))
    results = (work_out(group) for group in groups if len(group.column(PLACE).rows))
    settings = "derived", options.fixed, list(plan.items), plan.carried
    return amend_pieces(stale.cache, pieces, results, amend, settings, threads)


def _name_field(slot: Slot) -> str:
    assert not isinstance(slot, Role)
    if isinstance(slot, Occurrence):
        return slot.condition.item.partition("=")[0]
    return slot.item.partition("=")[0] if isinstance(slot, Text) else slot.field
