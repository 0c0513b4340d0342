"""A sample that keeps histories together with their past, as derived items need."""

import numpy as np

from qarma.core.base.arrays import Flags, Ints, find_extremes
from qarma.core.histories.notes import Verdict, name_verdicts, read_note
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_holding_any
from qarma.core.histories.pieces.digests import digest_keys, digest_names
from qarma.core.histories.table import Histories


def choose_stretches(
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
    last_failure = find_extremes(np.fmax, keys.entity[fails], keys.time[fails], count)
    is_failing = np.bincount(keys.entity[fails], minlength=count) > 0

    is_after = keys.time > last_failure[keys.entity]
    age = np.where(is_after, keys.time, -np.nan_to_num(keys.time, nan=np.inf))
    order = np.lexsort((digest_keys(keys, of_entities), age, is_after, keys.entity))
    lengths = np.bincount(keys.entity, minlength=count)
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    longest = max(most // 2, 1)
    kept, by_chance = np.minimum(lengths, longest), np.argsort(of_entities)
    failing = _fill(by_chance[is_failing[by_chance]], kept, longest)
    others = _fill(by_chance[~np.isin(by_chance, failing)], kept, most - int(kept[failing].sum()))
    chosen = np.append(failing, others)
    is_whole = bool((lengths[chosen] <= longest).all())
    return np.isin(keys.entity, chosen) & (rank < longest), is_whole


def _fill(entities: Ints, lengths: Ints, room: int) -> Ints:
    return entities[np.cumsum(lengths[entities]) <= room]
