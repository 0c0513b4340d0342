"""The kernels that improve one rule, a bound at a time, on histograms of level codes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qarma.core.alerts.selection.grid import Codes
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel, step

Worth = NDArray[np.float32]
MOST_TERMS = 7  # a byte holds the terms that a history misses


class Terrain(NamedTuple):
    by_side: Codes
    by_row: Codes  # the same, transposed
    prices: Floats
    lengths: Ints
    items: Ints
    is_bound: Flags
    most_items: int
    most_bounds: int


@step
def _may_join(terrain: Terrain, sides: Ints, count: int, leaving: int, side: int) -> bool:
    """Whether a term on `side` keeps the rule within its limits, once term `leaving` is gone."""
    items, bounds = 1, int(terrain.is_bound[side])
    for term in range(count):
        if term == leaving:
            continue
        if sides[term] == side:
            return False
        bounds += int(terrain.is_bound[sides[term]])
        is_new = terrain.items[sides[term]] != terrain.items[side]
        for earlier in range(term):
            if earlier != leaving and terrain.items[sides[earlier]] == terrain.items[sides[term]]:
                is_new = False
        items += int(is_new)
    return items <= terrain.most_items and bounds <= terrain.most_bounds


@step
def _tally(
    terrain: Terrain, worth: Worth, rule: Ints, count: int, missed: Codes, sums: Worth
) -> None:
    """Sum the worth by side and code: `sums[t]` of rows that miss only term t; then of the rest."""
    for row in range(np.uint64(len(missed))):
        missed[row] = 0
    for term in range(count):
        codes, level = terrain.by_side[rule[0, term]], np.uint8(rule[1, term])
        bit = np.uint8(1 << term)
        for row in range(np.uint64(len(missed))):
            missed[row] |= bit if codes[row] < level else np.uint8(0)
    for row in range(np.uint64(len(missed))):
        mask = missed[row]
        if mask & (mask - 1) == 0 and worth[row] != 0:
            term = 0 if mask else count
            while mask >> term > 1:
                term += 1
            histogram, codes, value = sums[term], terrain.by_row[row], worth[row]
            for side in range(np.uint64(len(codes))):
                histogram[side, codes[side]] += value


@kernel
def climb(
    terrain: Terrain, worth: Worth, penalty: float, rule: Ints, count: int, most: int, moves: int
) -> int:
    """Add, drop or replace the term that gains most, up to `moves` times. Returns the new count.

    `rule` has a row of sides and a row of levels, and is changed in place. A rule gains the worth
    of its rows, less `penalty` times the prices of its terms. An empty one must take a term.
    """
    prices, lengths = terrain.prices, terrain.lengths
    sums = np.empty((MOST_TERMS + 1, len(lengths), lengths.max() + 1), np.float32)
    missed = np.empty(len(worth), np.uint8)
    for _ in range(moves):
        sums[: count + 1] = 0
        _tally(terrain, worth, rule, count, missed, sums)
        inside = sums[count, 0].astype(np.float64).sum()
        # The margin is for rounding errors, which could otherwise lead in a circle.
        best = inside + 1e-3 + 1e-5 * abs(inside) if count else -np.inf
        best_term, best_side, best_level = -1, -1, 0
        for term in range(count + (count < most)):
            refund = penalty * prices[rule[0, term], rule[1, term]] if term < count else 0.0
            if term < count and count > 1:
                gain = inside + sums[term, 0].astype(np.float64).sum() + refund
                if gain > best:
                    best, best_term, best_side = gain, term, -1
            for side in range(len(lengths)):
                if not _may_join(terrain, rule[0], count, term, side):
                    continue
                covered = refund
                for level in range(lengths[side], 0, -1):
                    covered += sums[count, side, level]
                    if term < count:
                        covered += sums[term, side, level]
                    gain = covered - penalty * prices[side, level]
                    if gain > best:
                        best, best_term, best_side, best_level = gain, term, side, level
        if best_term < 0:
            break
        if best_side < 0:
            count -= 1
            best_side, best_level = rule[0, count], rule[1, count]
        elif best_term == count:
            count += 1
        rule[0, best_term], rule[1, best_term] = best_side, best_level
    return count


@kernel
def sum_by_code(by_row: Codes, worth: Worth) -> Worth:
    sums = np.zeros((by_row.shape[1], 256), np.float32)
    for row in range(len(worth)):
        if worth[row] != 0:
            for side in range(np.uint64(by_row.shape[1])):
                sums[side, by_row[row, side]] += worth[row]
    return sums


@kernel
def sum_chosen(worth: Worth, chosen: Flags) -> float:
    """Sums in lanes, which vectorizes and still rounds alike on every machine."""
    lanes, whole = np.zeros(64, np.float32), len(worth) // 64 * 64
    for first in range(0, whole, 64):
        for lane in range(np.uint64(64)):
            lanes[lane] += worth[np.uint64(first) + lane] * chosen[np.uint64(first) + lane]
    total = 0.0
    for row in range(whole, len(worth)):
        total += worth[row] * chosen[row]
    for value in lanes:
        total += float(value)
    return total
