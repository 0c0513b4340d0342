"""The levels of bounds, and their thinning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qarma.core.arrays import Flags, Floats, Ints
from qarma.core.events import Column
from qarma.core.histories import Cells
from qarma.core.mining.thresholds import Criteria

# `--levels auto` keeps the most levels for which the antecedents to try stay below these. One
# itemset has a limit of its own, since its rules are compared with each other.
_ANTECEDENTS_WITH_TARGET = 2e7
_ANTECEDENTS_WITHOUT = 2e8
_ANTECEDENTS_OF_AN_ITEMSET = 2e6
_AUTO_LEVELS = (64, 48, 32, 24, 20, 16, 12, 10, 8, 6, 5, 4)
_NEVER_THINNED = 10


@dataclass(frozen=True, eq=False)
class Dimension:
    """One side of a column. For upper bounds all values are negated, so higher is narrower."""

    column: Column
    upper: bool
    cells: Cells
    distinct: Floats  # every level in the data
    levels: Floats  # those to search

    @classmethod
    def of(
        cls, column: Column, cells: Cells, upper: bool, positive: Flags | None, min_count: int
    ) -> "Dimension":
        """Find the levels that enough histories reach; enough positives, given a target."""
        values = -cells.low if upper else cells.high
        ordered = np.sort(values)
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if positive is not None:
            ordered = np.sort(values[positive[cells.rows]])
        highest = ordered[-min_count] if len(ordered) >= min_count else -np.inf
        return cls(column, upper, cells, distinct, distinct[distinct <= highest])

    @property
    def values(self) -> Floats:
        return -self.cells.low if self.upper else self.cells.high

    def reached(self) -> Ints:
        """How many of the levels each cell reaches."""
        return np.searchsorted(self.levels, self.values, side="right")

    def beyond(self) -> Floats:
        """For each level, the next wider value in the data; NaN if there is none."""
        return np.append(np.nan, self.distinct)[np.searchsorted(self.distinct, self.levels)]

    def thinned(self, most: int, positive: Flags | None) -> "Dimension":
        """Keep `most` levels, spread evenly over the positives or else over all histories."""
        if len(self.levels) <= most:
            return self
        values = self.values if positive is None else self.values[positive[self.cells.rows]]
        values = values[(values >= self.levels[0]) & (values <= self.levels[-1])]
        return replace(self, levels=_spread(values if len(values) else self.levels, most))


def _spread(values: Floats, most: int) -> Floats:
    """Pick `most` distinct values, from the least to the greatest, at even shares of `values`."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= most:
        return distinct
    picks = np.searchsorted(np.cumsum(counts), np.linspace(1, len(values), most))
    # Where one value takes several picks, move the later ones on, so that none is wasted.
    steps = np.arange(most)
    picks = np.minimum(np.maximum.accumulate(picks - steps), len(distinct) - most) + steps
    return distinct[picks]


def thinning_limit(
    items: Sequence[Sequence[Dimension]], criteria: Criteria, has_target: bool
) -> tuple[int, int] | None:
    """Return the length above which a dimension is thinned, and to how many levels; if at all."""
    asked = criteria.options.levels
    if asked != "auto":
        return None if asked == "all" else (int(asked), int(asked))
    longest = max((len(d.levels) for item in items for d in item), default=0)
    if longest <= _NEVER_THINNED:
        return None
    budget = _ANTECEDENTS_WITH_TARGET if has_target else _ANTECEDENTS_WITHOUT
    largest = sorted(items, key=lambda own: -sum(len(d.levels) for d in own))[
        : criteria.max_items - 1
    ]
    for most in (longest, *(each for each in _AUTO_LEVELS if each < longest)):
        # Without a target, each level of each item is a consequent too.
        consequents = 1 if has_target else len(items) * most
        is_searchable = _antecedents(largest, most, criteria) <= _ANTECEDENTS_OF_AN_ITEMSET
        if is_searchable and _antecedents(items, most, criteria) * consequents <= budget:
            break
    return max(most, _NEVER_THINNED), most


def _antecedents(items: Sequence[Sequence[Dimension]], most: int, criteria: Criteria) -> float:
    """An estimate of the antecedents to try with `most` levels in a dimension."""
    size = min(criteria.max_items - 1, len(items))
    width = min(criteria.max_bounds, size * max(map(len, items))) + 1
    ways = np.zeros((size + 1, width))  # by the number of items and of bounds
    ways[0, 0] = 1
    for item in items:
        own = np.ones(1)
        for column in dict.fromkeys(dimension.column for dimension in item):
            sides = [min(len(d.levels), most) for d in item if d.column == column]
            # Most pairs of a lower and an upper bound leave too little between them.
            own = np.convolve(own, [1, sum(sides), (len(sides) - 1) * sides[0] * sides[-1] / 3])
        for count in range(size, 0, -1):
            ways[count] += np.convolve(ways[count - 1], own)[:width]
    return float(ways.sum())
