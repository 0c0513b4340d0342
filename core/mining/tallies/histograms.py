"""The kernels over the cubes' histograms: filling them, and reading the rules off them.

A histogram counts the histories whose codes are exactly a cell's levels. An antecedent's count is
then the sum over its cell and all narrower ones. A cube's *corner* is a level on each axis: only
histories that reach it are counted, so sums are exact from the corner on, and too low elsewhere.
"""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints, Words
from qarma.core.base.bits import empty_rows
from qarma.core.base.kernels import kernel, popcount, step
from qarma.core.mining.tallies.coding import Batch
from qarma.core.mining.tallies.cubes import NONE, Cubes

CLOSED = 2**31 - 1  # as a corner's levels: nothing in the cube is counted
_WORDS_PER_HISTORY = 12  # of bit vectors, which take as long as counting one history by its codes
_LENGTH, _STRIDE, _LEVEL = range(3)


class Bar(NamedTuple):
    """What makes a rule valid."""

    total: int
    positives: int
    min_count: int
    numerator: int  # of the least confidence
    denominator: int
    min_leverage: int  # times the square of `total`
    widest: bool


def add_batch(
    cubes: Cubes, chosen: Ints, corners: Ints, batch: Batch, counts: Ints, sign: int
) -> None:
    """Add a batch to the histograms of the chosen cubes; with a `sign` of -1, take it out."""
    rows = empty_rows(cubes.axes.shape[1] + 1, batch.reaching.shape[1])
    _add_batch(cubes, chosen, corners, batch, counts, sign, rows)


@step
def _load_shape(cubes: Cubes, cube: int, shape: Ints) -> int:
    """Fill in each axis' length and stride, and return how many there are."""
    depth, stride = 0, 1
    for place in range(cubes.axes.shape[1] - 1, -1, -1):
        axis = cubes.axes[cube, place]
        if axis != NONE:
            length = cubes.axis_terms[axis + 1] - cubes.axis_terms[axis]
            shape[_LENGTH, place], shape[_STRIDE, place], shape[_LEVEL, place] = length, stride, 0
            depth, stride = depth + 1, stride * length
    return depth


@step
def _next_cell(shape: Ints, depth: int) -> None:
    for place in range(depth - 1, -1, -1):
        shape[_LEVEL, place] += 1
        if shape[_LEVEL, place] < shape[_LENGTH, place]:
            return
        shape[_LEVEL, place] = 0


@step
def _intersect(into: Words, first: Words, second: Words) -> int:
    count = 0
    for word in range(np.uint64(len(into))):
        into[word] = first[word] & second[word]
        count += popcount(into[word])
    return count


@step
def _count_both(first: Words, second: Words) -> int:
    count = 0
    for word in range(np.uint64(len(first))):
        count += popcount(first[word] & second[word])
    return count


@kernel
def _add_batch(
    cubes: Cubes, chosen: Ints, corners: Ints, batch: Batch, counts: Ints, sign: int, rows: Words
) -> None:
    shape, words = np.zeros((3, cubes.axes.shape[1]), np.int64), rows.shape[1]
    listed = np.empty((2, 64 * words), np.uint32)
    for cube in chosen:
        axes, corner = cubes.axes[cube], corners[cube]
        if corner[0] == CLOSED:
            continue
        depth, cells, found = _load_shape(cubes, cube, shape), 1, 0
        inside = batch.reaching[cubes.axis_terms[axes[0]] + corner[0]]
        for place in range(depth):
            reaching = batch.reaching[cubes.axis_terms[axes[place]] + corner[place]]
            found, inside = _intersect(rows[place + 1], inside, reaching), rows[place + 1]
            cells *= shape[_LENGTH, place] - corner[place]
        own = counts[cubes.cells[cube] : cubes.cells[cube + 1]]
        if cells * words < found * _WORDS_PER_HISTORY:
            _add_by_cells(cubes, axes, corner, shape, depth, batch, rows, own, sign)
        elif found:
            _add_by_histories(cubes, axes, shape, depth, batch, inside, listed, own, sign)


@step
def _add_by_cells(
    cubes: Cubes,
    axes: Ints,
    corner: Ints,
    shape: Ints,
    depth: int,
    batch: Batch,
    rows: Words,
    counts: Ints,
    sign: int,
) -> None:
    level, place = shape[_LEVEL], 0
    level[0] = corner[0]
    for word in range(rows.shape[1]):
        rows[0, word] = ~np.uint64(0)
    while place >= 0:
        if level[place] == shape[_LENGTH, place]:
            place -= 1
            if place >= 0:
                level[place] += 1
            continue
        exactly = batch.exactly[cubes.axis_terms[axes[place]] + level[place]]
        if place == depth - 1:
            cell = 0
            for each in range(depth):
                cell += level[each] * shape[_STRIDE, each]
            counts[cell] += sign * _count_both(rows[place], exactly)
            level[place] += 1
        elif _intersect(rows[place + 1], rows[place], exactly):
            place += 1
            level[place] = corner[place]
        else:
            level[place] += 1


@step
def _add_by_histories(
    cubes: Cubes,
    axes: Ints,
    shape: Ints,
    depth: int,
    batch: Batch,
    inside: Words,
    listed: np.ndarray,
    counts: Ints,
    sign: int,
) -> None:
    histories, cells, used, one = listed[0], listed[1], np.uint64(0), np.uint64(1)
    for word in range(len(inside)):
        bits = inside[word]
        while bits:
            histories[used], cells[used] = 64 * word + popcount(~bits & (bits - one)), 0
            used, bits = used + one, bits & (bits - one)
    for place in range(depth):
        if cubes.axis_codes[axes[place]] != NONE:
            codes, stride = batch.codes[cubes.axis_codes[axes[place]]], shape[_STRIDE, place]
            for index in range(used):
                cells[index] += (codes[histories[index]] - 1) * stride
    for index in range(used):
        counts[cells[index]] += sign


@step
def _sum_up(cubes: Cubes, cube: int, shape: Ints, depth: int, counts: Ints, sums: Ints) -> int:
    """Turn a cube's histogram into the counts of its antecedents, and return how many there are."""
    first, size = cubes.cells[cube], cubes.cells[cube + 1] - cubes.cells[cube]
    for cell in range(size):
        sums[cell] = counts[first + cell]
    for place in range(depth):
        stride = shape[_STRIDE, place]
        run = stride * shape[_LENGTH, place]
        for start in range(0, size if run > stride else 0, run):
            for cell in range(start + run - stride - 1, start - 1, -1):
                sums[cell] += sums[cell + stride]
    return int(size)


@kernel
def find_corners(
    cubes: Cubes, chosen: Ints, hits: Ints, healthy: Ints, bar: Bar, slack: float, corners: Ints
) -> None:
    """Give each chosen cube the corner of the cells that the healthy so far do not rule out.

    With a `slack` of 1, a cell must be so far out that a tenth more positives seldom bring it back.
    """
    shape = np.zeros((3, cubes.axes.shape[1]), np.int64)
    sums = np.empty((2, np.diff(cubes.cells).max()), np.int32)
    confidence = bar.numerator / bar.denominator * (1 - 1e-9)
    for cube in chosen:
        depth = _load_shape(cubes, cube, shape)
        size = _sum_up(cubes, cube, shape, depth, hits, sums[0])
        _sum_up(cubes, cube, shape, depth, healthy, sums[1])
        corners[cube] = CLOSED
        for cell in range(size):
            count = sums[0, cell] + slack * (0.15 * sums[0, cell] + 2 * np.sqrt(sums[0, cell]) + 1)
            if count >= bar.min_count and count >= confidence * (count + sums[1, cell]):
                for place in range(depth):
                    corners[cube, place] = min(corners[cube, place], shape[_LEVEL, place])
            _next_cell(shape, depth)


@kernel
def read_rules(cubes: Cubes, hits: Ints, healthy: Ints, bar: Bar, most: int) -> Ints:
    """A row for each rule that no other dominates: its cube, cell, hits, and how often it fires.

    It gives up once there are over `most`.
    """
    shape, sizes = np.zeros((3, cubes.axes.shape[1]), np.int64), np.diff(cubes.cells)
    sums, found = np.empty((2, sizes.max()), np.int32), [np.int32(0)][:0]
    # Per cell: the best confidence of a valid rule that is as wide. Only parents need to keep it.
    starts, used = np.zeros(len(sizes), np.int64), sizes.max()
    for parent in cubes.parents.ravel():
        if parent != NONE and not starts[parent]:
            starts[parent], used = used, used + sizes[parent]
    best = np.empty(used)
    for cube in range(len(sizes)):
        depth, own = _load_shape(cubes, cube, shape), best[starts[cube] :]
        size = _sum_up(cubes, cube, shape, depth, hits, sums[0])
        _sum_up(cubes, cube, shape, depth, healthy, sums[1])
        for cell in range(size):
            count, fired = int(sums[0, cell]), int(sums[0, cell] + sums[1, cell])
            # All narrower cells are too rare as well, so none will ask for this one's best.
            if count >= bar.min_count:
                own[cell] = _find_best_wider(
                    cubes.parents[cube], shape, depth, cell, own, best, starts
                )
                to_beat = 0.0 if bar.widest else count / fired
                if _is_valid(bar, count, fired) and own[cell] < to_beat:
                    own[cell] = count / fired
                    found += [np.int32(cube), np.int32(cell), np.int32(count), np.int32(fired)]
            _next_cell(shape, depth)
        if len(found) > 4 * most:
            break
    return np.array(found, np.int32).reshape(-1, 4)


@step
def _find_best_wider(
    parents: Ints, shape: Ints, depth: int, cell: int, own: Floats, best: Floats, starts: Ints
) -> float:
    wider = -1.0
    for place in range(depth):
        stride = shape[_STRIDE, place]
        if shape[_LEVEL, place]:
            wider = max(wider, own[cell - stride])
        elif parents[place] != NONE:
            without = cell // (stride * shape[_LENGTH, place]) * stride + cell % stride
            wider = max(wider, best[starts[parents[place]] + without])
    return wider


@step
def _is_valid(bar: Bar, count: int, fired: int) -> bool:
    confident = count * bar.denominator >= fired * bar.numerator
    return bool(confident and count * bar.total - fired * bar.positives >= bar.min_leverage)
