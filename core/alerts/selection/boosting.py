"""Boosts shallow trees on histograms, to rate the risk of rows.

A learning fits dozens of these small models. scikit-learn's `HistGradientBoostingClassifier` gives
the same ones, but spends most of its time on preparing them, and holds the GIL meanwhile.
"""

import math
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.grid import Codes, count_reached
from qarma.core.base.arrays import Flags, Floats, Ints, drop_repeats
from qarma.core.base.kernels import kernel, step

_DEPTH = 3
_LEAVES = 1 << _DEPTH  # node 1 is the root, and node n has the children 2n and 2n + 1
_BINS = 255  # a code is one byte
_LEAST_DOUBT = 1e-3  # on each side of a cut: rows that are all but certain have nothing to teach
_ERROR, _DOUBT, _COUNT = range(3)  # what a histogram sums: the loss's two derivatives, and rows


class Booster(NamedTuple):
    rounds: int
    rate: float  # the share of each tree's correction that is kept
    leaf: int  # the least rows in one
    ridge: float

    def fit(self, table: Floats | Codes, positive: Flags, weight: Floats) -> "Trees":
        """`table` has a row for each column, and no NaN. Both outcomes must occur."""
        starts = np.full((len(table), _BINS), np.inf)  # the least value of each bin but the first
        codes = np.empty(table.shape, np.uint8)
        for column, values in enumerate(own.astype(np.float64) for own in table):
            own = np.nextafter(_find_edges(values, weight), np.inf)
            starts[column, : len(own)], codes[column] = own, count_reached(own, values)
        share = float(np.average(positive, weights=weight))
        base = math.log(share / (1 - share))
        columns = np.zeros((self.rounds, _LEAVES), np.int64)
        cuts, leaves = np.full(columns.shape, _BINS - 1), np.zeros(columns.shape)
        bins = np.isfinite(starts).sum(axis=1) + 1
        data = _Data(codes, np.ascontiguousarray(codes.T), bins, self.leaf, float(self.ridge))
        log_odds, work = np.full(len(positive), base), _Work.for_table(*table.shape)
        _boost(data, work, positive, weight, self.rate, log_odds, columns, cuts, leaves)
        return Trees(base, columns, starts[columns, cuts], leaves)


class Trees(NamedTuple):
    """Each array has a row for each tree. A node that is not cut sends all rows to the left."""

    base: float
    columns: Ints
    bounds: Floats  # the least value that goes to the right
    leaves: Floats

    def rate(self, table: Floats | Codes) -> Floats:
        return _rate(self, np.ascontiguousarray(table, np.float64))


def _find_edges(values: Floats, weight: Floats) -> Floats:
    """The greatest value of each bin but the last. The bins weigh about the same."""
    ordered = np.sort(values)
    distinct: Floats = drop_repeats(ordered)
    if len(distinct) <= _BINS:
        return (distinct[:-1] + distinct[1:]) / 2
    # Stable, since the order of ties would decide how the sums round.
    below = np.cumsum(weight if (weight == 1).all() else weight[np.argsort(values, kind="stable")])
    wanted = np.linspace(0, 100, _BINS + 1)[1:-1] / 100 * below[-1]
    at = np.searchsorted(below, wanted)
    is_between = below[at] - wanted <= np.finfo(float).eps
    edges: Floats = (ordered[at] + ordered[(at + is_between).clip(max=len(values) - 1)]) / 2
    return np.unique(edges)


class _Data(NamedTuple):
    by_column: Codes
    by_row: Codes  # the same, transposed
    bins: Ints  # of each column
    leaf: int
    ridge: float


class _Work(NamedTuple):
    """Room to grow a tree in."""

    slopes: Floats  # each row's error and doubt
    rows: Ints  # those of a node stand together
    spare: Ints
    spans: Ints  # where each node's rows start and stop
    totals: Floats  # each node's error and doubt
    histograms: Floats  # by place, column, bin and what is summed
    places: Ints  # of each node's histograms

    @classmethod
    def for_table(cls, columns: int, rows: int) -> "_Work":
        return cls(
            np.empty((rows, 2)),
            np.empty(rows, np.int64),
            np.empty(rows, np.int64),
            np.zeros((2 * _LEAVES, 2), np.int64),
            np.zeros((2 * _LEAVES, 2)),
            np.empty((_LEAVES // 2, columns, _BINS, 3)),
            np.zeros(_LEAVES, np.int64),
        )


@step
def _tally(data: _Data, work: _Work, node: int) -> None:
    sums = work.histograms[work.places[node]]
    for column in range(len(sums)):
        for code in range(data.bins[column]):
            sums[column, code, _ERROR] = sums[column, code, _DOUBT] = sums[column, code, _COUNT] = 0
    for at in range(np.uint64(work.spans[node, 0]), np.uint64(work.spans[node, 1])):
        row = np.uint64(work.rows[at])
        error, doubt = work.slopes[row, _ERROR], work.slopes[row, _DOUBT]
        for column in range(np.uint64(len(sums))):
            code = data.by_row[row, column]
            sums[column, code, _ERROR] += error
            sums[column, code, _DOUBT] += doubt
            sums[column, code, _COUNT] += 1


@step
def _correct(error: float, doubt: float, ridge: float) -> float:
    """Newton's step for the log-odds of some rows."""
    return -error / (doubt + ridge + 1e-15)


@step
def _find_cut(data: _Data, work: _Work, node: int) -> tuple[int, int]:
    """The column and the last bin on the left. Sets the totals of the children."""
    sums, rows = work.histograms[work.places[node]], work.spans[node, 1] - work.spans[node, 0]
    all_error, all_doubt = work.totals[node, _ERROR], work.totals[node, _DOUBT]
    loss = all_error * _correct(all_error, all_doubt, data.ridge) if node > 1 else 0.0
    best, best_column, best_code, best_error, best_doubt = 0.0, 0, _BINS - 1, all_error, all_doubt
    for column in range(len(sums) if rows >= 2 * data.leaf else 0):
        error = doubt = count = 0.0
        for code in range(data.bins[column] - 1):
            error += sums[column, code, _ERROR]
            doubt += sums[column, code, _DOUBT]
            count += sums[column, code, _COUNT]
            if min(count, rows - count) < data.leaf or min(doubt, all_doubt - doubt) < _LEAST_DOUBT:
                continue
            gain = loss - error * _correct(error, doubt, data.ridge)
            gain -= (all_error - error) * _correct(all_error - error, all_doubt - doubt, data.ridge)
            if gain > best:
                best, best_column, best_code, best_error, best_doubt = (
                    gain, column, code, error, doubt
                )  # fmt: skip
    left, right = work.totals[2 * node], work.totals[2 * node + 1]
    left[_ERROR], left[_DOUBT] = best_error, best_doubt
    right[_ERROR], right[_DOUBT] = all_error - best_error, all_doubt - best_doubt
    return best_column, best_code


@step
def _part_rows(codes: Codes, cut: int, work: _Work, node: int) -> None:
    """Each child keeps the order of its rows."""
    start, stop = work.spans[node, 0], work.spans[node, 1]
    middle, spared = start, 0
    for at in range(np.uint64(start), np.uint64(stop)):
        row = work.rows[at]
        work.rows[np.uint64(middle)] = work.spare[np.uint64(spared)] = row
        is_left = int(codes[np.uint64(row)] <= cut)
        middle, spared = middle + is_left, spared + 1 - is_left
    for at in range(np.uint64(spared)):
        work.rows[np.uint64(middle) + at] = work.spare[at]
    work.spans[2 * node, 0], work.spans[2 * node, 1] = start, middle
    work.spans[2 * node + 1, 0], work.spans[2 * node + 1, 1] = middle, stop


@step
def _tally_children(data: _Data, work: _Work, node: int) -> None:
    """Only the smaller child's rows are read. The other has what that leaves of their parent."""
    start, middle, stop = work.spans[node, 0], work.spans[2 * node, 1], work.spans[node, 1]
    smaller = 2 * node + int(middle - start >= stop - middle)
    work.places[smaller], work.places[smaller ^ 1] = node, work.places[node]
    _tally(data, work, smaller)
    rest, taken = work.histograms[work.places[node]], work.histograms[node]
    for column in range(len(rest)):
        for code in range(data.bins[column]):
            for what in range(3):
                rest[column, code, what] -= taken[column, code, what]


@kernel
def _boost(
    data: _Data,
    work: _Work,
    positive: Flags,
    weight: Floats,
    rate: float,
    log_odds: Floats,
    columns: Ints,
    cuts: Ints,
    leaves: Floats,
) -> None:
    """Fills in `columns`, `cuts` and `leaves`."""
    work.spans[1, 1] = len(positive)
    for tree in range(len(leaves)):
        all_error = all_doubt = 0.0
        for row in range(np.uint64(len(positive))):
            against = math.exp(-log_odds[row])
            # Rounded to 32 bits, they mostly add up exactly, and cuts that part alike then tie.
            error = np.float32(weight[row] * ((-against if positive[row] else 1) / (1 + against)))
            doubt = np.float32(weight[row] * (against / ((1 + against) * (1 + against))))
            work.rows[row], work.slopes[row, _ERROR], work.slopes[row, _DOUBT] = row, error, doubt
            all_error += work.slopes[row, _ERROR]
            all_doubt += work.slopes[row, _DOUBT]
        work.totals[1, _ERROR], work.totals[1, _DOUBT] = all_error, all_doubt
        _tally(data, work, 1)
        for node in range(1, _LEAVES):
            column, cut = columns[tree, node], cuts[tree, node] = _find_cut(data, work, node)
            _part_rows(data.by_column[column], cut, work, node)
            if 2 * node < _LEAVES:
                _tally_children(data, work, node)
        if cuts[tree, 1] == _BINS - 1:  # no later tree would find a cut either
            return
        for node in range(_LEAVES, 2 * _LEAVES):
            change = _correct(work.totals[node, _ERROR], work.totals[node, _DOUBT], data.ridge)
            leaves[tree, node - _LEAVES] = change = change * rate
            for at in range(np.uint64(work.spans[node, 0]), np.uint64(work.spans[node, 1])):
                log_odds[np.uint64(work.rows[at])] += change


@kernel
def _rate(trees: Trees, table: Floats) -> Floats:
    risk = np.empty(table.shape[1])
    for row in range(np.uint64(len(risk))):
        log_odds = trees.base
        for tree in range(np.uint64(len(trees.leaves))):
            node = np.uint64(1)
            for _ in range(_DEPTH):
                value = table[np.uint64(trees.columns[tree, node]), row]
                node += node + np.uint64(value >= trees.bounds[tree, node])
            log_odds += trees.leaves[tree, node - np.uint64(_LEAVES)]
        risk[row] = 1 / (1 + math.exp(-log_odds))
    return risk
