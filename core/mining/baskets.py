"""Tells sparse data from dense, and finds the items of baskets that hold no values."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Ints, spans
from qarma.core.base.bits import word_count
from qarma.core.histories.table import Histories

# With fewer words than this in all pairs of items, bit vectors are done within milliseconds.
_WORDS_WORTH_LISTS = 100_000
# Measured on ratings, baskets and random flags. Counting each itemset once is still ahead where a
# history has a third of the items. A search for bounds saves less, and needs under a twentieth.
_PAIRS_PER_WORD = 8
_PAIRS_PER_WORD_WITH_VALUES = 1 / 8


class FrequentItems(NamedTuple):
    """The frequent items, by name, where each is only ever present or absent."""

    names: list[str]
    starts: Ints  # per item: where its cells begin
    counts: Ints

    def list_rows(self, histories: Histories) -> Ints:
        return histories.cells.rows[spans(self.starts, self.counts)]


def find_frequent_items(histories: Histories, min_count: int) -> FrequentItems | None:
    """List the frequent items without an object for each; or `None`, if some item has values."""
    columns, counts = histories.columns, np.diff(histories.starts)
    if any(column.attr and column.item for column in compress(columns, counts.tolist())):
        return None
    frequent = np.flatnonzero(counts >= min_count).tolist()
    numbers = {columns[number].item: number for number in frequent}
    numbers.pop("", None)  # our own notes on a history
    names = sorted(numbers)
    chosen = np.array([numbers[name] for name in names], np.int64)
    return FrequentItems(names, histories.starts[chosen], counts[chosen])


def is_sparse(total: int, counts: Ints, list_rows: Callable[[], Ints], has_values: bool) -> bool:
    """Whether lists suit the frequent items, which have these counts, better than bit vectors.

    To count all pairs, lists go through the pairs within each history, and bit vectors through all
    their words for each pair of items. `list_rows` gives the history of each occurrence.
    """
    words = len(counts) ** 2 * word_count(total)
    most_pairs = words * (_PAIRS_PER_WORD_WITH_VALUES if has_values else _PAIRS_PER_WORD)
    least_pairs = int(counts.sum()) ** 2 / total  # if all histories are of one size
    if words < _WORDS_WORTH_LISTS or least_pairs >= most_pairs:
        return False
    sizes = np.bincount(list_rows())
    return int(sizes @ sizes) < most_pairs
