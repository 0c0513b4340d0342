"""Finds the rules of coded pieces: from the histograms if they fit, and else by the search."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, offsets
from qarma.core.base.bits import empty_rows, pack, word_count
from qarma.core.base.progress import Progress
from qarma.core.mining.budget import Budget
from qarma.core.mining.miner import make_rules, search_problem
from qarma.core.mining.problem import Legend, Problem, make_lattice
from qarma.core.mining.tallies.adding import open_adder
from qarma.core.mining.tallies.code_cache import HEALTHY, POSITIVE, CodeCache, Totals
from qarma.core.mining.tallies.coding import make_batch
from qarma.core.mining.tallies.counts import HistogramCounts
from qarma.core.mining.tallies.cubes import NONE, Cubes, lay_out_cubes
from qarma.core.mining.tallies.grid import Grid
from qarma.core.mining.tallies.histograms import Bar, read_rules
from qarma.core.mining.tasks import Harvest
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.arrays import Consequent, RuleArrays

_MOST_CELLS = 50_000_000  # their counts are read and written again by every remine
_BYTES_PER_CELL = 10  # its two counts, and its share of the scratch space
_BYTES_PER_TERM = 32_768  # in the batches that are on their way


class Mined(NamedTuple):
    rules: RuleArrays
    reused: int  # the histories whose counts were at hand


def mine_coded(
    code_cache: CodeCache,
    keys: Sequence[str],
    criteria: Criteria,
    consequent: Consequent,
    budget: Budget,
    report: Progress,
) -> Mined:
    grid, totals = code_cache.grid, {key: code_cache.read_totals(key) for key in keys}
    everywhere = np.sum([own.present for own in totals.values()], axis=0) == criteria.total
    beyond = _find_beyond(grid, np.max([own.below for own in totals.values()], axis=0))
    legend = Legend(grid.list_terms(), beyond, [consequent.condition])
    most_cells = min(_MOST_CELLS, budget.options.max_memory // 2 // _BYTES_PER_CELL)
    if (cubes := lay_out_cubes(grid, everywhere, most_cells)) is None:
        problem = _build_problem(code_cache, totals, everywhere, criteria, budget)
        return Mined(search_problem(problem, legend, consequent.target, budget, report), 0)

    budget.reserve(int(cubes.cells[-1]) * _BYTES_PER_CELL + len(legend.terms) * _BYTES_PER_TERM)
    counts, bar = HistogramCounts(code_cache, cubes), _set_bar(criteria, consequent.histories)
    reused = sum(own.positives + own.healthy for key, own in totals.items() if counts.has(key))
    with open_adder(budget.options) as add:
        counts.update({key: own.healthy for key, own in totals.items()}, bar, add, report)
    found = read_rules(cubes, counts.hits, counts.healthy, bar, budget.room_for_rules)
    budget.add_rules(len(found))
    return Mined(make_rules(legend, _harvest(cubes, found).best_first(), [consequent]), reused)


def _set_bar(criteria: Criteria, positives: int) -> Bar:
    demands = criteria.demands(np.array([positives]))
    numerator, denominator = demands.confidence[0].tolist()
    return Bar(
        criteria.total,
        positives,
        criteria.min_count,
        numerator,
        denominator,
        demands.min_leverage,
        demands.widest,
    )


def _find_beyond(grid: Grid, below: Floats) -> Floats:
    runs = np.split(below, offsets(grid.count_levels())[1 : len(grid.sides) + 1])
    nearest = [
        np.maximum.accumulate(run) * (-1 if side.upper else 1) + 0.0
        for side, run in zip(grid.sides, runs, strict=False)
    ]
    beyond = np.concatenate([*nearest, np.full(len(grid.items), np.nan)])
    return np.where(np.isinf(beyond), np.nan, beyond)


def _harvest(cubes: Cubes, found: Ints) -> Harvest:
    cube, cell, hits, fired = found.T.copy()
    axes, lengths = cubes.axes[cube], np.append(np.diff(cubes.axis_terms), 1)
    terms = cubes.axis_terms[axes].astype(np.int32)
    for place in reversed(range(axes.shape[1])):
        cell, level = np.divmod(cell, lengths[axes[:, place]])
        terms[:, place] += level
    is_used = axes != NONE
    counts = is_used.sum(axis=1, dtype=np.int32)
    return Harvest(np.zeros(len(found), np.int32), hits, fired, counts, terms[is_used])


def _build_problem(
    code_cache: CodeCache,
    totals: dict[str, Totals],
    everywhere: Flags,
    criteria: Criteria,
    budget: Budget,
) -> Problem:
    """The bit vectors of all histories, the positives first. This takes a bit for each level."""
    grid, lengths = code_cache.grid, code_cache.grid.count_levels()
    counts = [own.positives for own in totals.values()] + [own.healthy for own in totals.values()]
    firsts = offsets(-(-np.array(counts) // 64))
    terms, words = int(lengths.sum()), word_count(64 * int(firsts[-1]))
    budget.reserve((terms + 1) * words * 8)
    bits, goal = empty_rows(terms, words), empty_rows(1, words)
    planes = chain(*(code_cache.read_planes(totals, kind) for kind in (POSITIVE, HEALTHY)))
    for own, first in zip(planes if terms else (), firsts, strict=False):
        bits[:, first : first + own.shape[1]] = make_batch(own, lengths, has_codes=False).reaching
    for count, first, end in zip(counts[: len(totals)], firsts, firsts[1:], strict=False):
        goal[0, first:end] = pack(np.ones(count, np.bool_))[: end - first]
    of_item = [sum(side.item == item for side in grid.sides) for item in grid.items]
    lattice = make_lattice(bits, lengths, of_item, everywhere)
    return Problem(lattice, criteria, budget.options, goal, np.arange(2), np.full(1, -1))
