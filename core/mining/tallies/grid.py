"""The levels of a search, apart from any histories."""

import math
from itertools import chain, pairwise
from typing import Any, Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Ints
from qarma.core.base.packing import Format
from qarma.core.mining.dimensions import make_bounds
from qarma.core.mining.levels import Levels
from qarma.core.rules.conditions import Condition

MOST_LEVELS = 2**16 - 2  # a code has 16 bits


class Axis(msgspec.Struct):
    """One side of a column. For upper bounds the levels are negated, so higher is narrower."""

    item: str
    attr: str
    upper: bool
    levels: list[float]


class Grid(msgspec.Struct):
    """Its axes are numbered: first the sides, and then the presence of each item."""

    items: list[str]
    sides: list[Axis]  # in the order of their items
    max_items: int
    max_bounds: int

    @classmethod
    def of(cls, levels: Levels) -> Self:
        sides = [
            Axis(name, dimension.column.attr or "", dimension.upper, dimension.levels.tolist())
            for name, item in levels.items.items()
            for dimension in item.dimensions
        ]
        return cls(list(levels.items), sides, levels.criteria.max_items, levels.criteria.max_bounds)

    def count_levels(self) -> Ints:
        """For each axis. A presence has one level."""
        return np.array([len(s.levels) for s in self.sides] + [1] * len(self.items), np.int64)

    def count_planes(self) -> Ints:
        """For each axis: the bits of its codes."""
        return np.array([n.bit_length() for n in self.count_levels().tolist()], np.int64)

    def list_terms(self) -> list[Condition]:
        bounds = (make_bounds(side.item, side.attr, side.upper, side.levels) for side in self.sides)
        return list(chain(*bounds, map(Condition, self.items)))

    def check(self, source: Format[Any]) -> None:
        place = {item: number for number, item in enumerate(self.items)}
        places = [place.get(side.item, -1) for side in self.sides]
        is_sound = len(place) == len(self.items) and -1 not in places and places == sorted(places)
        has_depth = self.max_items > 1 and self.max_bounds >= 0
        source.require(is_sound and has_depth, "its grid is wrong")
        for side in self.sides:
            rises = all(low < high for low, high in pairwise([-math.inf, *side.levels, math.inf]))
            source.require(rises and 0 < len(side.levels) <= MOST_LEVELS, "its levels are wrong")
