"""Lays all antecedents out as the cells of *cubes*.

A cube is a choice of axes, and a cell a level on each. Leaving a bound out leads to a *parent*.
"""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Ints, offsets
from qarma.core.mining.tallies.grid import Grid

MOST_CUBES = 400_000  # they are listed in Python, and each keeps corners in the cache
NONE = -1

_Axes = tuple[int, ...]


class Cubes(NamedTuple):
    """Each comes after its parents. Its cells are in row-major order."""

    axes: Ints  # per cube: in the order of their items, and then `NONE`
    parents: Ints  # per cube and axis: the cube in which that axis asks nothing; or `NONE`
    cells: Ints  # cube c has the cells from [c] up to [c + 1]
    axis_terms: Ints  # axis a has the terms from [a] up to [a + 1]
    axis_codes: Ints  # per axis: its row among a batch's codes, if it has several levels


def lay_out_cubes(grid: Grid, everywhere: Flags, most_cells: int) -> Cubes | None:
    """None if there would be too many. An item that is `everywhere` joins others only bounded."""
    number = {item: n for n, item in enumerate(grid.items)}
    item_of = [number[side.item] for side in grid.sides]
    first_presence, sides = len(item_of), [list[int]() for _ in grid.items]
    for axis, item in enumerate(item_of):
        sides[item].append(axis)
    item_of += range(len(grid.items))

    def extend(axes: _Axes, items: int, bounds: int) -> Iterator[_Axes]:
        for item in range(item_of[axes[-1]] + 1 if axes else 0, len(sides)):
            for size in range(min(len(sides[item]), grid.max_bounds - bounds) + 1):
                is_idle = not size and everywhere[item]
                for own in combinations(sides[item], size) if size else [(first_presence + item,)]:
                    if not (is_idle and axes):
                        yield axes + own
                    if items + 2 < grid.max_items and not is_idle:
                        yield from extend(axes + own, items + 1, bounds + size)

    def find_parent(axes: _Axes, place: int) -> int:
        item, rest = item_of[axes[place]], axes[:place] + axes[place + 1 :]
        is_last_bound = axes[place] < first_presence and item not in map(item_of.__getitem__, rest)
        if is_last_bound and not (everywhere[item] and rest):
            rest = (*axes[:place], first_presence + item, *axes[place + 1 :])
        return index.get(rest, NONE)

    found = list(islice(extend((), 0, 0), MOST_CUBES + 1))
    if not 0 < len(found) <= MOST_CUBES:
        return None
    found.sort(key=lambda axes: len(axes) + sum(axis < first_presence for axis in axes))
    depth, lengths = max(map(len, found)), grid.count_levels()
    table = np.array([axes + (NONE,) * (depth - len(axes)) for axes in found], np.int32)
    sizes = np.append(lengths, 1.0)[table].prod(axis=1)
    if sizes.sum() > most_cells:
        return None
    index = {axes: cube for cube, axes in enumerate(found)}
    parents = np.full(table.shape, NONE, np.int32)
    parents[table != NONE] = [find_parent(axes, p) for axes in found for p in range(len(axes))]
    axis_codes = np.where(lengths > 1, np.cumsum(lengths > 1) - 1, NONE)
    return Cubes(table, parents, offsets(sizes.astype(np.int64)), offsets(lengths), axis_codes)
