"""One side of a column, with the levels of its bounds and their thinning."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.round_numbers import find_shortest
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Cells
from qarma.core.rules.conditions import Condition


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
        cls,
        column: Column,
        cells: Cells,
        upper: bool,
        positive: Flags | None,
        min_count: int,
        widest: Floats | None = None,
    ) -> "Dimension":
        """Find the levels that enough histories reach; enough positives, given a target.

        If the cells are a sample, `widest` are the first levels of all histories.
        """
        values = -cells.low if upper else cells.high
        ordered = np.sort(values)
        distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
        if widest is not None:
            distinct = np.union1d(distinct, widest)
        if positive is not None:
            ordered = np.sort(values[positive[cells.rows]])
        highest = ordered[-min_count] if len(ordered) >= min_count else -np.inf
        return cls(column, upper, cells, distinct, distinct[distinct <= highest])

    @property
    def values(self) -> Floats:
        return -self.cells.low if self.upper else self.cells.high

    def bounds(self) -> list[Condition]:
        """A condition for each level."""
        return make_bounds(self.column.item, self.column.attr, self.upper, self.levels.tolist())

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
        return replace(self, levels=_spread_levels(values if len(values) else self.levels, most))

    def find_floors(self) -> Floats:
        """For each of two or more levels, the value that it must stay above when it is rounded."""
        levels = self.levels
        # The first may widen as far as the second lies from it, but not so far that all meet it.
        wider = self.distinct[self.distinct < levels[0]]
        with np.errstate(over="ignore"):
            reach = levels[0] - (levels[1] - levels[0])
        first = (
            np.clip(reach, wider[0], wider[-1]) if len(wider) else np.nextafter(levels[0], -np.inf)
        )
        return np.append(first, levels[:-1])


def make_bounds(item: str, attr: str | None, upper: bool, levels: list[float]) -> list[Condition]:
    if upper:
        return [Condition(item, attr, max=0.0 - level) for level in levels]
    return [Condition(item, attr, min=level) for level in levels]


def round_levels(dimensions: Iterable[Dimension]) -> dict[Dimension, Dimension]:
    """Move each level to the shortest number above the level before it.

    All dimensions go in one call, since baskets have thousands of short ones.
    """
    long = [dimension for dimension in dimensions if len(dimension.levels) > 1]
    if not long:
        return {}
    floors = np.concatenate([dimension.find_floors() for dimension in long])
    levels, _ = find_shortest(floors, np.concatenate([dimension.levels for dimension in long]))
    runs = np.split(levels, np.cumsum([len(dimension.levels) for dimension in long])[:-1])
    return {d: replace(d, levels=run) for d, run in zip(long, runs, strict=True)}


def measure_evidence(rows: Ints, values: Floats, positive: Flags) -> float:
    """The best G statistic of a bound that holds more than its share of the positives."""
    of_positives = np.sort(values[positive[rows]])
    bounds = _spread_levels(of_positives, 32)
    hits = len(of_positives) - np.searchsorted(of_positives, bounds)
    fired = len(values) - np.searchsorted(np.sort(values), bounds)
    total, positives = len(positive), int(positive.sum())
    seen = np.array([[hits, positives - hits], [fired - hits, total - positives - fired + hits]])
    expected = seen.sum(axis=0) * seen.sum(axis=1, keepdims=True) / total
    ratio = np.divide(seen, expected, out=np.ones(seen.shape), where=seen > 0)
    statistic = 2 * (seen * np.log(ratio)).sum(axis=(0, 1))
    return float(statistic[hits > expected[0, 0]].max(initial=0))


def _spread_levels(values: Floats, most: int) -> Floats:
    """Pick `most` distinct values, from the least to the greatest, at even shares of `values`."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= most:
        return distinct
    picks = np.searchsorted(np.cumsum(counts), np.linspace(1, len(values), most))
    # Where one value takes several picks, move the later ones on, so that none is wasted.
    steps = np.arange(most)
    picks = np.minimum(np.maximum.accumulate(picks - steps), len(distinct) - most) + steps
    return distinct[picks]
