"""Settles how much a search covers where the options leave that open: its levels and its depth."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Ints
from qarma.core.events.mapped import Column
from qarma.core.mining.dimensions import Dimension, measure_evidence
from qarma.core.mining.thresholds import Criteria

# A search takes the most levels for which the antecedents to try stay below these. One itemset has
# a limit of its own, since its rules are compared with each other.
_ANTECEDENTS_WITH_TARGET = 1e7
_ANTECEDENTS_WITHOUT = 2e8
_ANTECEDENTS_OF_AN_ITEMSET = 2e6
_AUTO_LEVELS = (64, 48, 32, 24, 20, 16, 12, 10, 8, 6, 5, 4)  # tried in turn, the most first
_NEVER_THINNED = 10  # levels: a rating or a code keeps all of its own
_FEW_ITEMS = 100  # among more, the antecedents of three items are too many to try
_MOST_DEPTH = 5  # antecedent items that a reader still takes in at a glance
_CHANCE = 12.0  # about the most evidence that a column of noise shows
_CERTAIN = 100.0  # columns that show this much share the levels evenly
_LEAST_WEIGHT = 0.01  # a column of noise keeps its levels while there is room
_STEP = 0.9  # levels are taken a tenth at a time, so that little of the budget is left over


class Item(NamedTuple):
    dimensions: list[Dimension]
    everywhere: bool
    rows: Ints  # the histories that have it


class Scope(NamedTuple):
    criteria: Criteria
    limits: Mapping[Column, int]  # the most levels of each long dimension that differs from `most`
    most: int | None
    short: int  # a dimension with at most this many levels is never thinned

    def kept(self, dimension: Dimension) -> int:
        length = len(dimension.levels)
        if self.most is None or length <= self.short:
            return length
        return min(length, self.limits.get(dimension.column, self.most))

    def leaves_out(self, item: Item) -> bool:
        return bool(item.dimensions) and not any(map(self.kept, item.dimensions))


def settle_scope(items: Sequence[Item], criteria: Criteria, positive: Flags | None) -> Scope:
    levels = criteria.options.levels
    most = levels if isinstance(levels, int) else None
    scope = Scope(criteria, {}, most, most or _NEVER_THINNED)
    is_depth_open = positive is not None and criteria.options.max_items is None
    if is_depth_open:
        least = scope._replace(most=0) if levels == "auto" else scope
        certain = sum(not least.leaves_out(item) for item in items)
        scope = _set_depth(scope, 3 if certain <= _FEW_ITEMS else 2)
    if levels == "auto":
        scope = _thin_levels(items, scope, positive)
    return _deepen_scope(items, scope) if is_depth_open else scope


def _set_depth(scope: Scope, depth: int) -> Scope:
    """Allow this many antecedent items, and as many bounds unless those have a cap."""
    criteria = scope.criteria
    bounds = max(depth, 3) if criteria.options.max_conditions is None else criteria.max_bounds
    return scope._replace(criteria=replace(criteria, max_items=depth + 1, max_bounds=bounds))


def _deepen_scope(items: Sequence[Item], scope: Scope) -> Scope:
    """Flags and codes have few levels, which leaves room for the longer rules that they need."""
    for depth in range(scope.criteria.max_items, min(len(items), _MOST_DEPTH) + 1):
        deeper = _set_depth(scope, depth)
        is_too_many = _estimate_antecedents(items, deeper) > _ANTECEDENTS_WITH_TARGET
        if is_too_many or not _fits_each_itemset(items, deeper):
            break
        scope = deeper
    return scope


def _thin_levels(items: Sequence[Item], scope: Scope, positive: Flags | None) -> Scope:
    dimensions = [dimension for item in items for dimension in item.dimensions]
    longest = max((len(dimension.levels) for dimension in dimensions), default=0)
    if longest <= scope.short:
        return scope
    for most in (longest, *(count for count in _AUTO_LEVELS if count < longest)):
        scope = scope._replace(most=most)
        # Without a target, each level of each item is a consequent too.
        limit = _ANTECEDENTS_WITHOUT / (len(items) * most)
        if positive is None and _estimate_antecedents(items, scope, limit) > limit:
            continue
        if _fits_each_itemset(items, scope):
            break
    return scope if positive is None else _allot_levels(items, scope, most, positive)


def _allot_levels(items: Sequence[Item], scope: Scope, most: int, positive: Flags) -> Scope:
    """Take levels first from the columns that tell least of the target, down to none."""
    # Short columns are never thinned. If they alone use up the budget, double it for the rest.
    budget = max(_ANTECEDENTS_WITH_TARGET, 2 * _estimate_antecedents(items, scope._replace(most=0)))
    if _estimate_antecedents(items, scope) <= budget:
        return scope
    evidence: dict[Column, float] = {}
    for dimension in (dimension for item in items for dimension in item.dimensions):
        if len(dimension.levels) > scope.short:
            shown = measure_evidence(dimension.cells.rows, dimension.values, positive)
            evidence[dimension.column] = max(evidence.get(dimension.column, 0), shown)
    weights, most = _weigh_columns(evidence), min(most, _AUTO_LEVELS[0])
    ranked, scale = sorted(evidence, key=lambda c: -evidence[c]), most / _LEAST_WEIGHT / _STEP
    while ranked and _estimate_antecedents(items, scope) > budget:
        if scale * _STEP >= _AUTO_LEVELS[-1]:
            scale *= _STEP
        else:  # too many columns tell something: a few levels of the best beat one of each
            del ranked[int(len(ranked) * _STEP) :]
        limits = {column: min(int(scale * weights[column]), most) for column in ranked}
        scope = scope._replace(most=most, limits=dict.fromkeys(evidence, 0) | limits)
    return scope


def _weigh_columns(evidence: dict[Column, float]) -> dict[Column, float]:
    """How much each column tells of the target beyond chance, from nearly 0 to 1."""
    best = min(max(evidence.values()), _CERTAIN)
    chance = min(_CHANCE, best / 2)  # with few positives, even the best may show little
    shares = {c: (shown - chance) / (best - chance) if best else 1 for c, shown in evidence.items()}
    return {c: max(math.sqrt(min(max(share, 0), 1)), _LEAST_WEIGHT) for c, share in shares.items()}


def _fits_each_itemset(items: Sequence[Item], scope: Scope) -> bool:
    ranked = sorted(items, key=lambda item: -sum(map(scope.kept, item.dimensions)))
    largest = ranked[: scope.criteria.max_items - 1]
    return _estimate_antecedents(largest, scope) <= _ANTECEDENTS_OF_AN_ITEMSET


def _estimate_antecedents(items: Sequence[Item], scope: Scope, limit: float = math.inf) -> float:
    """An estimate of the antecedents to try. It gives up counting once they are over `limit`."""
    size = min(scope.criteria.max_items - 1, len(items))
    longest = max((len(item.dimensions) for item in items), default=0)
    width = min(scope.criteria.max_bounds, size * longest) + 1
    ways = np.zeros((size + 1, width))  # by the number of items and of bounds
    ways[0, 0] = 1
    for item in items:
        if scope.leaves_out(item):
            continue
        by_bounds = np.ones(1)
        for column in dict.fromkeys(dimension.column for dimension in item.dimensions):
            sides = [scope.kept(side) for side in item.dimensions if side.column == column]
            # Most pairs of a lower and an upper bound leave too little between them.
            pairs = (len(sides) - 1) * sides[0] * sides[-1] / 3
            by_bounds = np.convolve(by_bounds, [1, sum(sides), pairs])
        by_bounds[0] = not item.everywhere
        for count in range(size, 0, -1):
            ways[count] += np.convolve(ways[count - 1], by_bounds)[:width]
        if limit < math.inf and ways.sum() > limit:
            break
    return float(ways.sum())
