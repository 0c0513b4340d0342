"""The search of baskets without bounds: a round for each size of itemset, which tasks share."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Ints, compact, offsets, order_by
from qarma.core.mining.budget import BYTES_PER_RULE, Budget
from qarma.core.mining.counting import (
    ANTECEDENT,
    CLOSED,
    CONSEQUENT,
    FIRED,
    HITS,
    NO_RULE,
    Baskets,
    Counted,
    Demands,
    Scratch,
    Tree,
    extend_itemsets,
    fill_baskets,
)
from qarma.core.mining.levels import PlainBaskets
from qarma.core.mining.options import BudgetOptions
from qarma.core.mining.workers import count_workers, run_tasks
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition

# Workers should finish together, but handing out a task costs as much as many itemsets.
_TASKS_PER_WORKER = (4, 64)
_ITEMSETS_PER_TASK = 2000  # so that handing a task over costs little beside its work
_BYTES_PER_OCCURRENCE = 16  # of an item, in the lists of the baskets


class Round(NamedTuple):
    """All that a worker needs. It is never changed, so workers share one copy."""

    baskets: Baskets
    tree: Tree
    demands: Demands
    limits: BudgetOptions

    @property
    def size(self) -> int:
        """The items in each itemset that the round counts."""
        return int(self.tree.to_beat.shape[1]) + 1

    @property
    def bytes_per_itemset(self) -> int:
        """Its entries in the arrays of a tree, with the copies made while that grows."""
        return 3 * (21 + 8 * self.size)


class ItemsetCounter:
    """Runs a round's tasks, one at a time. A task is a range of the tree's longest itemsets."""

    def __init__(self, round_: Round, stop: Ints) -> None:
        self._round = round_
        self._scratch = _make_scratch(round_, stop)
        items = len(round_.baskets.item_tails)
        # Room for the extensions of at least one itemset.
        room = items + 4096
        self._counted = Counted(
            item=np.empty(room, np.int32),
            parent=np.empty(room, np.int32),
            histories=np.empty(room, np.int32),
            minimal=np.empty(room, np.bool_),
            to_beat=np.empty((room, round_.size)),
            rules=np.empty((room * round_.size, ANTECEDENT + round_.size - 1), np.int32),
        )

    def __call__(self, task: tuple[int, int]) -> Counted:
        """It ends early once its results alone pass a budget, which the caller then sees."""
        (first, end), scratch = task, self._scratch
        pieces: list[Counted] = []
        baskets, tree, demands, limits = self._round
        rules = memory = 0
        while not pieces or (first < end and not scratch.stop[0]):
            scratch.used[:] = 0
            first = extend_itemsets(baskets, tree, demands, scratch, self._counted, first, end)
            itemsets, kept = scratch.used.tolist()
            *of_itemsets, of_rules = self._counted
            used: list[np.ndarray] = [*(array[:itemsets] for array in of_itemsets), of_rules[:kept]]
            pieces.append(Counted(*(array.copy() for array in used)))
            rules += kept
            memory += itemsets * self._round.bytes_per_itemset + kept * BYTES_PER_RULE
            if rules > limits.max_rules or memory > limits.max_memory:
                break
        return _join(pieces)


def search_in_rounds(
    search: PlainBaskets, budget: Budget, report: Callable[[float], None]
) -> RuleArrays | None:
    """Find the rules; or `None`, if what the rounds hold does not fit the memory budget."""
    criteria, number = search.criteria, np.argsort(search.frequent.counts, kind="stable")
    counts = search.frequent.counts[number]
    if not budget.try_to_reserve(int(counts.sum()) * _BYTES_PER_OCCURRENCE):
        return None
    baskets, demands = _list_baskets(search, number), criteria.demands(counts)
    tree, rules, done = _plant_tree(counts), [], 0.0
    for size in range(2, criteria.max_items + 1):
        is_last = size == criteria.max_items
        round_ = Round(baskets, tree, demands._replace(is_last=is_last), budget.options)
        # Nobody knows how many rounds will find something, so each stands for a part of the rest.
        share, tasks, parts = (1 - done) / (1 if is_last else 3), _plan(round_), {}
        with closing(run_tasks(partial(ItemsetCounter, round_), tasks, budget.options)) as results:
            for result in results:
                if result:
                    task, parts[task] = result
                    if not budget.try_to_reserve(len(parts[task].item) * round_.bytes_per_itemset):
                        budget.start_over()
                        return None
                    budget.add_rules(len(parts[task].rules))
                report(min(done + share * len(parts) / len(tasks), 1.0))
        counted, done = _join([parts.pop(task) for task in tasks]), done + share
        rules.append(counted.rules)
        if not (counted.to_beat < CLOSED).any():
            break
        tree = _grow_tree(tree, counted)
    report(1.0)
    return _arrange_rules(search, number.astype(np.int32), rules)


def _list_baskets(search: PlainBaskets, number: Ints) -> Baskets:
    """`number` gives the item of each rank."""
    item_tails = offsets(search.frequent.counts[number])
    size = item_tails[-1]
    baskets = Baskets(np.empty(size, np.uint32), np.empty((size, 2), np.uint32), item_tails)
    free = np.zeros((len(search.histories), 2), np.uint32)
    rows = np.require(search.histories.cells.rows, np.int32, ["C", "W"])
    fill_baskets(baskets, rows, search.frequent.starts[number], free)
    return baskets


def _plan(round_: Round) -> list[tuple[int, int]]:
    first, end = round_.tree.first, len(round_.tree.item)
    each = int(np.clip((end - first) // _ITEMSETS_PER_TASK, *_TASKS_PER_WORKER))
    parts = min(each * count_workers(round_.limits), end - first)
    return list(pairwise(first + (end - first) * part // parts for part in range(parts + 1)))


def _join(parts: list[Counted]) -> Counted:
    return parts[0] if len(parts) == 1 else Counted(*map(np.concatenate, zip(*parts, strict=True)))


def _plant_tree(counts: Ints) -> Tree:
    items = len(counts)
    return Tree(
        item=np.arange(-1, items, dtype=np.int32),
        parent=np.zeros(items + 1, np.int32),
        children=np.append(1, np.full(items + 1, items + 1)),
        histories=np.append(0, counts).astype(np.int32),
        first=1,
        minimal=np.ones(items, np.bool_),
        to_beat=np.full((items, 1), NO_RULE),
    )


def _grow_tree(tree: Tree, counted: Counted) -> Tree:
    parent = np.append(tree.parent, counted.parent)
    return Tree(
        item=np.append(tree.item, counted.item),
        parent=parent,
        children=1 + offsets(np.bincount(parent[1:], minlength=len(parent))),
        histories=np.append(tree.histories, counted.histories),
        first=len(tree.item),
        minimal=counted.minimal,
        to_beat=counted.to_beat,
    )


def _make_scratch(round_: Round, stop: Ints) -> Scratch:
    tree, items = round_.tree, len(round_.baskets.item_tails) - 1
    histories, pairs = tree.histories[1 : items + 1], tree.children[1 : items + 2]
    words = (histories.astype(np.int64) + 63) // 64
    listed = offsets(tree.histories[: pairs[-1]])[pairs]
    return Scratch(
        used=np.zeros(2, np.int64),
        partner=np.zeros(items, np.uint32),
        bits=np.empty((words * (np.diff(pairs) + 1)).max(initial=0), np.uint64),
        lists=np.empty(np.diff(listed).max(initial=0) + 1, np.uint32),
        list_starts=np.zeros(histories.max(initial=0) + 1, np.uint32),
        rows=np.empty(words.max(initial=0), np.uint64),
        tally=np.zeros(items + 1, np.int32),
        marks=np.zeros(items // 64 + 1, np.uint64),
        frequent=np.empty((items + 1, 2), np.int32),
        items=np.zeros(round_.size, np.int64),
        subsets=np.zeros((round_.size, 2), np.int64),
        stop=stop,
    )


def _arrange_rules(search: PlainBaskets, number: Ints, by_size: list[Ints]) -> RuleArrays:
    """Order the rules as the dense search does: equals by their length, and then by their items."""
    heads, antecedents = [], []
    for rules in by_size:
        items = np.sort(number[rules[:, ANTECEDENT:]], axis=1)
        order = order_by(list(items.T))
        heads.append(rules[order, :ANTECEDENT])
        antecedents.append(items[order])
    head = np.concatenate(heads)
    consequent, hits, fired = number[head[:, CONSEQUENT]], head[:, HITS], head[:, FIRED]
    starts = offsets(np.concatenate([np.full(len(items), items.shape[1]) for items in antecedents]))
    presences = list(map(Condition, search.frequent.names))
    conditions, terms = compact(presences, np.concatenate([a.ravel() for a in antecedents]))
    consequents = [
        Consequent(presence, count, search.criteria.total, search.target)
        for presence, count in zip(presences, search.frequent.counts.tolist(), strict=True)
    ]
    beyond = np.full((len(conditions), 2), np.nan)
    found = RuleArrays(conditions, beyond, consequents, starts, terms, consequent, hits, fired)
    # Two confidences lie at least 1 / fired² apart, so at this scale their whole parts differ.
    scale = 2 << 2 * int(fired.max(initial=0)).bit_length()
    doubt = scale - (hits / fired * scale).astype(np.int64)
    return found.take(order_by([consequent, doubt, hits.max(initial=0) - hits]))
