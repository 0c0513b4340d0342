"""Searches for the few rules that gain most on rows with risks.

A row on which the set fires gains its risk less a `cost`, which is the objective's price.
Each rule, and each of its bounds, pays a `penalty`.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.climbing import (
    MOST_TERMS,
    Terrain,
    Worth,
    climb,
    sum_by_code,
    sum_chosen,
)
from qarma.core.alerts.selection.grid import Coded, Codes, Grid, fire_coded
from qarma.core.alerts.selection.limits import Limits
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.progress import in_stages

# Each start of a new rule costs a climb. Pooled ones are mined rules, and rules found before.
_FRESH_STARTS, _POOLED_STARTS = 6, 2
_MOVES = 12  # of one climb: enough to replace each bound of a usual rule three times
# Precise rules that widen together follow a slanted border better than one wide rule that came
# first. So a search starts strict. These multiply the odds of the cost.
_STRICTNESS = (5.0, 2.9, 1.7, 1.0)
_GROWTH = 0.15  # a growing rule aims this far from its present precision toward the cost
_GROWING_MOVES, _GROWING_PENALTY = 2, 0.25  # a step's first bounds gain little, so are cheap
# A rule short of the user's confidence is fitted again, each time with such odds of the cost.
_TIGHTENINGS, _TIGHTER_ODDS = 6, 2.5
_FIRST_PRICES = (0.3, 0.12, 0.04, 0.01)  # above the base rate; weak rules show only at low ones
_SKETCH_ROWS = 6_000  # about this many are enough to grow a rule, which all rows then improve
_ROUNDING = 1e-5  # of sums of 32-bit floats


class Rows(NamedTuple):
    codes: Codes
    risk: Floats
    weight: Floats

    def take(self, chosen: Flags) -> "Rows":
        return Rows(self.codes[:, chosen], self.risk[chosen], self.weight[chosen])


class Terms(NamedTuple):
    cost: float
    penalty: float

    def tighten(self, odds: float) -> "Terms":
        return self._replace(cost=self.cost * odds / (self.cost * odds + 1 - self.cost))


class Search:
    def __init__(self, grid: Grid, rows: Rows, limits: Limits, seeds: Iterable[Coded]) -> None:
        codes = np.ascontiguousarray(rows.codes)
        by_row = np.ascontiguousarray(codes.T)
        shape = (grid.prices, grid.lengths, grid.items, grid.is_bound)
        self._terrain = Terrain(codes, by_row, *shape, limits.most_items, limits.most_bounds)
        self._limits = limits
        self._most_terms = limits.count_terms(has_only_flags=bool(np.median(grid.lengths) <= 1))
        self._hits = (rows.risk * rows.weight).astype(np.float32)
        self._weight = rows.weight.astype(np.float32)
        stride = len(rows.risk) // _SKETCH_ROWS + 1
        sketch = np.where(rows.risk == 1, 1, stride * (np.arange(len(rows.risk)) % stride == 0))
        self._sketch = sketch.astype(np.float32)
        self._least_hits = limits.least_hits / limits.positives * float(self._hits.sum())
        self._pool = {rule for rule in seeds if 0 < len(rule) <= self._most_terms}
        self._fire = lru_cache(1000)(lambda rule: fire_coded([rule], codes))

    def trace(self, path: Sequence[Terms]) -> list[list[Coded]]:
        """A set for each step of the path, made from the one before."""
        first, rules, sets = path[0], list[Coded](), []
        # A step that may add rules takes longest.
        fills = len(_STRICTNESS) + sum(terms.penalty == first.penalty for terms in path)
        for odds in in_stages(_STRICTNESS, len(_STRICTNESS) / (fills + 1)):
            strict = first.tighten(odds)
            rules = self._fill(self._refit(rules, strict), strict)
        rules = self._refit(rules, first)
        for terms in in_stages(path):
            rules = self._refit(rules, terms)
            if terms.penalty == first.penalty:  # a higher one leaves no room for new rules
                rules = self._fill(rules, terms)
            sets.append(rules)
        return sets

    def fit_afresh(self, rules: list[Coded], terms: Terms) -> list[Coded]:
        """The better of this set and one that is found for these terms alone."""
        return max(rules, self.trace([terms])[0], key=lambda own: self._measure_set(own, terms))

    def estimate_cost(self, penalty: float) -> float:
        """The objective's price at a quick set."""
        base_rate = float(self._hits.sum() / self._weight.sum())
        least = self._limits.objective.least_price(base_rate)
        for share in _FIRST_PRICES:
            if rules := self._fill([], Terms(base_rate + share * (1 - base_rate), penalty)):
                hits, fired = self._weigh(~self._find_uncovered(rules))
                price = self._limits.objective.price(hits, fired, float(self._hits.sum()))
                return max(price, least)
        return least

    def _fill(self, rules: list[Coded], terms: Terms) -> list[Coded]:
        for _ in in_stages(range(len(rules), self._limits.alerts.most_rules), 0.5):
            if not (new := self._find(rules, terms)):
                break
            rules = [*rules, new]
        return rules

    def _refit(self, rules: list[Coded], terms: Terms) -> list[Coded]:
        """Improve each rule on the rows that the others leave, or drop it."""
        for rule in list(rules):
            rules = rules[1:]
            gain, better = self._improve(rule, self._find_uncovered(rules), terms)
            rules += [better] * (gain > 0)
        return rules

    def _find(self, rules: list[Coded], terms: Terms) -> Coded:
        """The new rule that adds most; an empty one if none adds anything."""
        left = self._find_uncovered(rules)
        worth = self._value_rows(left, terms.cost)
        starts = [self._grow(start, left, terms) for start in self._list_starts(left)]
        pooled = sorted(self._pool - {*rules}, key=lambda r: (-sum_chosen(worth, self._fire(r)), r))
        starts = list(dict.fromkeys(starts + pooled[:_POOLED_STARTS]))
        found = [self._improve(start, left, terms) for start in starts if start]
        self._pool.update(rule for _, rule in found)
        return max([(0.0, ()), *(pair for pair in found if pair[0] > 0)])[1]

    def _list_starts(self, left: Flags) -> list[Coded]:
        """The best single bounds."""
        hits, weight = self._weigh(left)
        sums = sum_by_code(self._terrain.by_row, self._value_rows(left, hits / weight))
        gains = np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]
        best = gains.max(axis=1) * ((self._limits.most_bounds > 0) | ~self._terrain.is_bound)
        sides = np.argsort(-best, kind="stable")[:_FRESH_STARTS].tolist()
        return [((side, int(gains[side].argmax()) + 1),) for side in sides if best[side] > 0]

    def _grow(self, rule: Coded, left: Flags, terms: Terms) -> Coded:
        """Narrow a rule in steps: at the full cost, a wide one would shrink to nothing at once."""
        for _ in range(self._most_terms - len(rule)):
            hits, weight = self._weigh(self._fire(rule) & left)
            if (precision := hits / weight) >= terms.cost:
                break
            worth = self._value_rows(left, precision + (terms.cost - precision) * _GROWTH)
            penalty = terms.penalty * _GROWING_PENALTY
            rule = self._climb(rule, worth * self._sketch, penalty, len(rule) + 1, _GROWING_MOVES)
        return rule

    def _improve(self, rule: Coded, left: Flags, terms: Terms) -> tuple[float, Coded]:
        """Returns the best rule nearby that meets the limits, with what it adds."""
        strict = terms
        for _ in range(_TIGHTENINGS):
            worth = self._value_rows(left, strict.cost)
            rule = self._climb(rule, worth, terms.penalty, self._most_terms, _MOVES)
            hits, weight = self._weigh(self._fire(rule))
            if hits < self._least_hits * (1 - _ROUNDING):
                break
            if hits >= float(self._limits.confidence) * weight * (1 - _ROUNDING):
                return self._measure_rule(rule, left, terms), rule
            strict = strict.tighten(_TIGHTER_ODDS)
        return 0.0, rule

    def _measure_rule(self, rule: Coded, left: Flags, terms: Terms) -> float:
        hits, weight = self._weigh(self._fire(rule) & left)
        return hits - terms.cost * weight - terms.penalty * self._price(rule)

    def _measure_set(self, rules: list[Coded], terms: Terms) -> float:
        hits, weight = self._weigh(~self._find_uncovered(rules))
        return hits - terms.cost * weight - terms.penalty * sum(map(self._price, rules))

    def _price(self, rule: Coded) -> float:
        return 1 + sum(float(self._terrain.prices[bound]) for bound in rule)

    def _climb(self, rule: Coded, worth: Worth, penalty: float, most: int, moves: int) -> Coded:
        bounds = np.zeros((2, MOST_TERMS + 1), np.int64)
        bounds[:, : len(rule)] = np.transpose(rule)
        count = climb(self._terrain, worth, float(penalty), bounds, len(rule), most, moves)
        return tuple(sorted(zip(*bounds[:, :count].tolist(), strict=True)))

    def _value_rows(self, left: Flags, cost: float) -> Worth:
        return (self._hits - np.float32(cost) * self._weight) * left

    def _weigh(self, chosen: Flags) -> tuple[float, float]:
        return sum_chosen(self._hits, chosen), max(sum_chosen(self._weight, chosen), 1e-9)

    def _find_uncovered(self, rules: list[Coded]) -> Flags:
        covered = np.zeros(len(self._weight), np.bool_)
        for rule in rules:
            covered |= self._fire(rule)
        return ~covered
