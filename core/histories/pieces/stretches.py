"""A sample that keeps histories together with their past, as derived items need."""

from collections.abc import Iterator
from itertools import starmap

import numpy as np

from qarma.core.base.arrays import Flags, Ints, find_extremes
from qarma.core.base.progress import in_stages
from qarma.core.events.mapped import Column
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.notes import Verdict, name_verdicts, read_note
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_holding_any, is_evidence
from qarma.core.histories.pieces.amending import mark_places, read_places, regroup
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.digests import digest_keys, digest_names
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import pick
from qarma.core.histories.table import Histories, Keys


def draw_stretches(
    screened: ChunkedHistories, options: HistoryOptions, share: float, groups: int
) -> Iterator[tuple[Histories, bool]]:
    """About this share of each of so many groups of entities, and whether no life was cut."""

    def tells_of_failures(column: Column) -> bool:
        return column != ARRIVED and not is_evidence(column, options)

    def read(number: int, piece: Piece) -> Histories:
        return mark_places(piece.read_only(tells_of_failures), number)

    pieces, is_whole = screened.pieces, True
    chosen = [np.zeros(len(piece), np.bool_) for piece in pieces]
    tables = starmap(read, enumerate(in_stages(pieces, 0.3)))
    for group in regroup(screened.cache, tables, groups):
        own, is_uncut = _choose_stretches(group, options, round(share * len(group)))
        is_whole &= is_uncut
        numbers, rows = (part[own] for part in read_places(group))
        for number in np.unique(numbers).tolist():
            chosen[number][rows[numbers == number]] = True
    for piece, own in zip(in_stages(pieces), chosen, strict=True):
        if own.any():
            yield pick(piece.read(), own), is_whole


def _choose_stretches(
    histories: Histories, options: HistoryOptions, most: int
) -> tuple[Flags, bool]:
    """Choose about `most` histories of some entities, of which failing ones get half.

    A long life is cut to the stretch that ends with its last failure. Also says if none was cut.
    """
    keys, count = histories.keys, len(histories.keys.entities)
    of_entities = digest_names(keys.entities)
    fails = find_holding_any(histories, options)
    for target in options.target:
        fails |= read_note(histories, name_verdicts(target)) == Verdict.PREVENTED
    is_failing = np.bincount(keys.entity[fails], minlength=count) > 0
    lengths, longest = np.bincount(keys.entity, minlength=count), max(most // 2, 1)
    kept, by_chance = np.minimum(lengths, longest), np.argsort(of_entities)
    failing = _fill(by_chance[is_failing[by_chance]], kept, longest)
    others = _fill(by_chance[~np.isin(by_chance, failing)], kept, most - int(kept[failing].sum()))
    is_chosen: Flags = np.isin(np.arange(count), np.append(failing, others))[keys.entity]
    too_long = np.flatnonzero(is_chosen & (lengths > longest)[keys.entity])
    is_chosen[too_long] = _rank(keys.take(too_long), fails[too_long]) < longest
    return is_chosen, not len(too_long)


def _rank(keys: Keys, fails: Flags) -> Ints:
    """Within each entity: back in time from its last failure, and then onward from that."""
    count = len(keys.entities)
    last_failure = find_extremes(np.fmax, keys.entity[fails], keys.time[fails], count)
    is_after = keys.time > last_failure[keys.entity]
    age = np.where(is_after, keys.time, -np.nan_to_num(keys.time, nan=np.inf))
    order = np.lexsort((digest_keys(keys, digest_names(keys.entities)), age, is_after, keys.entity))
    lengths = np.bincount(keys.entity, minlength=count)
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    return rank


def _fill(entities: Ints, lengths: Ints, room: int) -> Ints:
    return entities[np.cumsum(lengths[entities]) <= room]
