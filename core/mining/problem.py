"""Lays a search out for the kernels: the paper's procedure INIT, and its cache of bit vectors."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words, offsets
from qarma.core.base.bits import empty_rows, fill_nested, word_count
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import Levels
from qarma.core.mining.options import BudgetOptions
from qarma.core.mining.scope import Item
from qarma.core.mining.search import Lattice
from qarma.core.mining.thresholds import Criteria
from qarma.core.rules.conditions import Condition


class Problem(NamedTuple):
    """All that a worker needs. It is never changed, so workers share one copy."""

    lattice: Lattice
    criteria: Criteria
    limits: BudgetOptions
    goal_bits: Words
    goal_levels: Ints  # goal g has the rows of `goal_bits` from [g] up to [g + 1]
    goal_item: Ints  # the goal's own item, which its antecedents may not hold; or -1


@dataclass(frozen=True, eq=False)
class Legend:
    """What the numbers in a problem stand for."""

    terms: list[Condition]
    beyond: Floats  # per term: the next wider value in the data, or NaN
    consequents: list[Condition]  # per row of `goal_bits`


def build_problem(levels: Levels, budget: Budget) -> tuple[Problem, Legend]:
    histories, items, ladders = levels.histories, levels.items, levels.ladders
    dimensions = [dimension for item in items.values() for dimension in item.dimensions]
    terms = [term for dimension in dimensions for term in dimension.bounds()]
    terms += map(Condition, items)
    consequents = [consequent for ladder in ladders for consequent in ladder.consequents]
    budget.reserve((len(terms) + len(consequents)) * word_count(len(histories)) * 8)
    place = _place_positives_first(len(histories), levels.positive)
    numbers = {item: number for number, item in enumerate(items)}
    goal_levels = offsets(np.array([len(ladder.consequents) for ladder in ladders], np.int64))
    problem = Problem(
        _build_lattice(list(items.values()), place),
        levels.criteria,
        budget.options,
        _stack_bits(goal_levels, ((ladder.rows, ladder.reached) for ladder in ladders), place),
        goal_levels,
        np.array([numbers.get(ladder.consequents[0].item, -1) for ladder in ladders], np.int64),
    )
    beyond = [-side.beyond() if side.upper else side.beyond() for side in dimensions]
    beyond.append(np.full(len(items), np.nan))
    return problem, Legend(terms, np.concatenate(beyond), consequents)


def _place_positives_first(total: int, positive: Flags | None) -> Ints:
    """Give each history its bit. A rare target then fills only the first few words."""
    place = np.arange(total)
    if positive is not None:
        place[np.argsort(~positive, kind="stable")] = np.arange(total)
    return place


def _stack_bits(starts: Ints, runs: Iterable[tuple[Ints, Ints]], place: Ints) -> Words:
    """Each run of levels is given by some histories, and how many of its levels each reaches."""
    bits = empty_rows(int(starts[-1]), word_count(len(place)))
    for (first, end), (rows, reached) in zip(pairwise(starts), runs, strict=True):
        fill_nested(bits[first:end], place[rows], reached)
    return bits


def _build_lattice(items: list[Item], place: Ints) -> Lattice:
    dimensions = [dimension for item in items for dimension in item.dimensions]
    lengths = np.array([len(d.levels) for d in dimensions] + [1] * len(items), np.int64)
    bounds = ((dimension.cells.rows, dimension.reached()) for dimension in dimensions)
    presences = ((item.rows, np.ones(len(item.rows), np.int64)) for item in items)
    bits = _stack_bits(offsets(lengths), chain(bounds, presences), place)
    everywhere = np.array([item.everywhere for item in items], np.bool_)
    return make_lattice(bits, lengths, [len(item.dimensions) for item in items], everywhere)


def make_lattice(bits: Words, lengths: Ints, of_item: list[int], everywhere: Flags) -> Lattice:
    """`lengths` start with the levels of each dimension, and `of_item` counts each item's."""
    sides = lengths[: sum(of_item)]
    return Lattice(
        bits=bits,
        term_dimension=np.repeat(np.arange(len(sides) + 1), np.append(sides, len(of_item))),
        dimension_terms=offsets(sides),
        item_dimensions=offsets(np.array(of_item, np.int64)),
        everywhere=everywhere,
    )
