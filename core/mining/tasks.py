"""The miner's outer loop: step 3 of the paper, for one consequent at a time.

Only rules with the same consequent item can dominate each other, so tasks share nothing.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Ints, offsets, spans
from qarma.core.base.bits import empty_rows
from qarma.core.mining.budget import refuse_too_many_rules, refuse_too_much_memory
from qarma.core.mining.problem import Problem
from qarma.core.mining.search import Found, Itemsets, Walk, extend, find_partners, search

_BYTES_PER_ITEMSET = 64  # with the copies made while the tree grows
_BYTES_PER_TERM = 16  # its entries in the three arrays of terms in `Found`
_ROOT = Itemsets(
    item=np.zeros(1, np.int32),
    parent=np.zeros(1, np.int32),
    children=np.ones(2, np.int64),
    rules=np.zeros(2, np.int64),
    settled=np.zeros(1, np.bool_),
)


class Task(NamedTuple):
    """One of `parts` slices of a goal's longest itemsets. The first has the shorter ones too."""

    goal: int
    part: int
    parts: int


class Harvest(NamedTuple):
    """Rules for one goal."""

    level: Ints  # index into the consequents of all goals
    hits: Ints
    fired: Ints
    lengths: Ints
    terms: Ints

    @classmethod
    def concat(cls, parts: Iterable["Harvest"]) -> "Harvest":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def best_first(self) -> "Harvest":
        """A copy, ordered by confidence and then count. Equals stay in the order of the search."""
        order = np.lexsort((-self.hits, -self.hits / self.fired))
        lengths = self.lengths[order]
        terms = self.terms[spans(offsets(self.lengths)[order], lengths)]
        return Harvest(self.level[order], self.hits[order], self.fired[order], lengths, terms)


def plan(problem: Problem, workers: int) -> list[Task]:
    """List the tasks, the largest first, so that workers finish together."""
    first_levels = problem.goal_bits[problem.goal_levels[:-1]]
    goals = np.argsort(-np.bitwise_count(first_levels).sum(axis=1, dtype=np.int64), kind="stable")
    parts = -(-32 * workers // max(len(goals), 1))
    return [Task(goal, part, parts) for goal in goals.tolist() for part in range(parts)]


class Searcher:
    """Runs tasks, one at a time. It keeps the last goal's shorter rules for its other parts."""

    def __init__(self, problem: Problem, stop: Ints) -> None:
        self._problem = problem
        self._limits = problem.limits
        self._stop = stop
        self._found = _allocate_rules(1024, 4096)
        self._walks: dict[int, Walk] = {}  # by the size of the itemsets
        self._goal_number = -1

    def __call__(self, task: Task) -> Harvest:
        if task.goal != self._goal_number:
            self._search_shorter(task.goal)
        self._found.used[0] = self._shorter_rules
        longest = len(self._itemsets.item) - self._first_longest
        self._search(
            self._first_longest + longest * task.part // task.parts,
            self._first_longest + longest * (task.part + 1) // task.parts,
        )
        found = self._found
        first, end = self._shorter_rules if task.part else 0, found.used[0]
        return Harvest(
            found.level[first:end] + int(self._problem.goal_levels[task.goal]),
            found.hits[first:end],
            found.fired[first:end],
            np.diff(found.starts[first : end + 1]).astype(np.int32),
            found.terms[found.starts[first] : found.starts[end]],
        ).best_first()

    def _search_shorter(self, goal: int) -> None:
        """Search the itemsets of each size but the last, and list those of the last size."""
        problem, self._goal_number = self._problem, -1
        first_level, end_level = problem.goal_levels[goal : goal + 2]
        self._goal = problem.criteria.goal(problem.goal_bits[first_level:end_level])
        self._found.used[0] = 0
        items = self._find_partners()
        items = items[items != problem.goal_item[goal]]
        self._itemsets = _grow_tree(_ROOT, items, np.zeros(len(items), np.int32))
        self._walk, first = self._get_walk(1), 1
        for size in range(2, problem.criteria.max_items):
            end = len(self._itemsets.item)
            if first == end:
                break
            self._search(first, end)
            self._add_longer_itemsets(first)
            self._walk, first = self._get_walk(size), end
        self._first_longest, self._shorter_rules = first, int(self._found.used[0])
        self._goal_number = goal

    def _find_partners(self) -> Ints:
        return find_partners(self._problem.lattice, self._goal)

    def _add_longer_itemsets(self, first: int) -> None:
        tree = self._itemsets
        limit = self._limits.max_memory // _BYTES_PER_ITEMSET - len(tree.item)
        item, parent = self._extend(first, limit)
        if len(item) > limit:
            raise refuse_too_much_memory(self._limits)
        self._itemsets = _grow_tree(tree, item, parent)

    def _search(self, first: int, end: int) -> None:
        while not self._stop[0]:
            self._walk.reset()
            first = self._search_while_room(first, end)
            if first == end or self._stop[0]:
                return
            self._grow_rules()

    def _search_while_room(self, first: int, end: int) -> int:
        lattice = self._problem.lattice
        return search(lattice, self._goal, self._itemsets, self._found, self._walk, first, end)

    def _extend(self, first: int, limit: int) -> tuple[Ints, Ints]:
        return extend(self._problem.lattice, self._goal, self._itemsets, self._walk, first, limit)

    def _grow_rules(self) -> None:
        old = self._found
        if len(old.level) > 4 * self._limits.max_rules:
            raise refuse_too_many_rules(self._limits)
        if 3 * len(old.terms) * _BYTES_PER_TERM > self._limits.max_memory:
            raise refuse_too_much_memory(self._limits)
        self._found = _allocate_rules(2 * len(old.level), 2 * len(old.terms))
        for source, copy in zip(old, self._found, strict=True):
            copy[: len(source)] = source

    def _get_walk(self, size: int) -> Walk:
        if size not in self._walks:
            self._walks[size] = self._make_walk(size)
        return self._walks[size]

    def _make_walk(self, size: int) -> Walk:
        lattice = self._problem.lattice
        if 8 << size > self._limits.max_memory:
            raise refuse_too_much_memory(self._limits)
        slots = size * int(np.diff(lattice.item_dimensions).max(initial=0))
        depth = min(slots, self._goal.max_bounds) + 1
        return Walk(
            items=np.zeros(size, np.int64),
            slots=np.zeros((slots, 3), np.int64),
            bound=np.full(len(lattice.dimension_terms), len(lattice.bits)),
            rows=empty_rows(depth, lattice.bits.shape[1]),
            frames=np.zeros((depth, 8), np.int64),
            counts=np.zeros(np.diff(self._problem.goal_levels).max(), np.int64),
            subsets=np.zeros(1 << size, np.int64),
            hints=np.zeros((len(lattice.bits) + 1, 2), np.int64),
            stop=self._stop,
        )


def _grow_tree(tree: Itemsets, item: Ints, parent: Ints) -> Itemsets:
    parent, blank = np.concatenate([tree.parent, parent]), np.zeros(len(item), np.bool_)
    return Itemsets(
        item=np.concatenate([tree.item, item], dtype=np.int32),
        parent=parent,
        children=1 + offsets(np.bincount(parent[1:], minlength=len(parent))),
        rules=np.concatenate([tree.rules, blank]),
        settled=np.concatenate([tree.settled, blank]),
    )


def _allocate_rules(rules: int, terms: int) -> Found:
    return Found(
        used=np.zeros(1, np.int64),
        level=np.zeros(rules, np.int32),
        hits=np.zeros(rules, np.int32),
        fired=np.zeros(rules, np.int32),
        starts=np.zeros(rules + 1, np.int64),
        terms=np.zeros(terms, np.int32),
        before_group=np.zeros(terms, np.int32),
        group_best=np.zeros(terms, np.float64),
    )
