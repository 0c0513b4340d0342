"""The search for bounds in sparse data. Each consequent lists its itemsets in its own histories."""

import numpy as np

from qarma.core.base.arrays import Ints, offsets, order_by
from qarma.core.base.bits import empty_rows, unpack
from qarma.core.mining.levels import Levels
from qarma.core.mining.problem import Problem
from qarma.core.mining.search import Lattice, View, search_hopeful
from qarma.core.mining.sieving import Contents, Near, extend_near, project, sieve
from qarma.core.mining.tasks import Searcher

# A consequent or an itemset gets bit vectors of its own if they are shorter by this factor.
_GOAL_SHORTER_BY = 8
_ITEMSET_SHORTER_BY = 16
_BYTES_PER_CELL = 48  # while the contents are put in order


def estimate_extra_bytes(levels: Levels, problem: Problem, workers: int) -> int:
    cells = sum(len(item.rows) * (1 + len(item.dimensions)) for item in levels.items.values())
    share = 1 / _GOAL_SHORTER_BY + 1 / _ITEMSET_SHORTER_BY
    return cells * _BYTES_PER_CELL + int(workers * share * problem.lattice.bits.nbytes)


def list_contents(levels: Levels, lattice: Lattice) -> Contents:
    first_presence = int(lattice.dimension_terms[-1])
    first_terms = iter(lattice.dimension_terms.tolist())
    row_runs, term_runs = [np.zeros(0, np.int32)], [np.zeros(0, np.int64)]
    for number, item in enumerate(levels.items.values()):
        row_runs.append(item.rows)
        term_runs.append(np.full(len(item.rows), first_presence + number))
        for dimension in item.dimensions:
            reached = dimension.reached()
            (cells,) = reached.nonzero()
            row_runs.append(dimension.cells.rows[cells])
            term_runs.append(reached[cells] + (next(first_terms) - 1))
    rows = np.concatenate(row_runs)
    order = order_by([rows])
    terms = np.concatenate(term_runs)[order].astype(np.uint32)
    entries = np.flatnonzero(terms >= first_presence)
    sizes = np.bincount(rows[order[entries]], minlength=len(levels.histories))
    return Contents(
        starts=offsets(sizes),
        items=terms[entries] - first_presence,
        entry_terms=np.append(entries, len(terms)),
        terms=terms,
        mean_size=float(sizes @ sizes) / max(len(entries), 1),
    )


class SparseSearcher(Searcher):
    """Takes the same steps as for dense data, each only among the histories that matter to it."""

    def __init__(self, problem: Problem, contents: Contents, stop: Ints) -> None:
        super().__init__(problem, stop)
        lattice = problem.lattice
        (terms, words), items = lattice.bits.shape, len(lattice.everywhere)
        self._contents = contents
        self._near_words = np.empty(terms * -(-words // _GOAL_SHORTER_BY), np.uint64)
        self._short = lattice._replace(bits=empty_rows(terms, -(-words // _ITEMSET_SHORTER_BY)))
        self._tally = np.zeros(items, np.int32)
        self._partners = np.empty(items, np.int32)

    def _find_partners(self) -> Ints:
        lattice, goal = self._problem.lattice, self._goal
        rows, words = np.flatnonzero(unpack(goal.bits[0], goal.total)), -(-goal.positives[0] // 64)
        if len(lattice.bits) * words <= len(self._near_words):
            bits = self._near_words[: len(lattice.bits) * words].reshape(-1, words)
            everyone = np.full(words, ~np.uint64(0))
            self._near = Near(lattice._replace(bits=bits), everyone, rows)
            found = project(self._contents, self._near, goal.min_count, self._tally, self._partners)
            return np.sort(self._partners[:found]).astype(np.int64)
        self._near = Near(lattice, goal.bits[0], np.arange(goal.total))
        return super()._find_partners()

    def _extend(self, first: int, limit: int) -> tuple[Ints, Ints]:
        least = self._goal.min_count
        return extend_near(
            self._contents, self._near, self._itemsets, first, limit, least, self._tally, self._stop
        )

    def _search(self, first: int, end: int) -> None:
        lattice, goal, itemsets = self._problem.lattice, self._goal, self._itemsets
        least = goal.min_count, goal.loosest
        self._hopeful = sieve(lattice, self._near, itemsets, first, end, least, self._stop)
        itemsets.rules[first : end + 1] = self._found.used[0]
        if len(self._hopeful):
            super()._search(first, end)

    def _search_while_room(self, first: int, end: int) -> int:
        goal, walk, words = self._goal, self._walk, self._short.bits.shape[1]
        levels = len(goal.bits)
        short = View(
            self._short,
            goal._replace(bits=empty_rows(levels, words), words=np.full(levels, words)),
            walk._replace(rows=empty_rows(len(walk.rows), words)),
        )
        full = View(self._problem.lattice, goal, walk)
        hopeful = self._hopeful[self._hopeful >= first]
        return search_hopeful(full, short, self._itemsets, self._found, hopeful, end)
