"""Finds the sides whose bounds would fit the past, and lapse as time goes on.

Folds of entities cannot see these, because all entities share one calendar.
"""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.bounds import Side
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.judging import Judge, compare
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.arrays import Floats, Ints, sort_rows
from qarma.core.histories.derived.expressions import Call, Field, Node
from qarma.core.mining.dimensions import measure_evidence

_LEAST_MOVES = 10  # fewer may all go one way by chance
_MOSTLY_UP = 0.8  # of a counter's moves; the others are resets and corrections
_SLIPS = 0.01  # of its moves, and ten times that of its rise: the most that a clock goes back
_PERIODS, _SHARED = 20, 0.5  # the date explains this share of a field that follows the calendar
_FLEET = 5  # among fewer entities, the date explains every slow field
_ENOUGH_HISTORIES = 200_000  # to see how a field moves
_CLEAR_SHARE, _CLEAR_DEVIATIONS = 0.01, 2.0  # of the loss on later histories


class Lapsing(NamedTuple):
    sides: set[Side]
    dated: list[str]  # the items that are left out whole, since they only told the date


def find_lapsing(cases: Cases, sides: list[Side]) -> Lapsing:
    derived = cases.derived
    counters, clocks, seasonal = list[Side](), list[Side](), list[Side]()
    for side in (side for side in sides if side.attr and not side.upper):
        if side.item in derived or not (course := _Course.of(side, cases)):
            continue
        counters += [side] * course.is_counter()
        if course.is_clock():
            clocks.append(side)
        elif course.follows_calendar():
            seasonal.append(side)
    names = {Field(side.item) for side in counters}
    counters += [s for s in sides if not s.upper and _is_change(derived.get(s.item), names)]
    dated = _find_dated(cases, sides, clocks, seasonal) if clocks or seasonal else []
    both_ways = {side._replace(upper=upper) for side in dated for upper in (False, True)}
    wrong_ways = {_find_wrong_way(side, cases) for side in counters}
    return Lapsing(both_ways | wrong_ways, [side.item for side in dated])


class _Course(NamedTuple):
    """A field's values, by entity and then by time."""

    entity: Ints
    time: Floats
    values: Floats
    steps: Floats  # to each value but the first; 0 where another entity begins

    @classmethod
    def of(cls, side: Side, cases: Cases) -> "_Course | None":
        keys, (rows, values) = cases.histories.keys, side.read(cases.histories)
        stride = len(rows) // _ENOUGH_HISTORIES + 1
        is_drawn = (cases.digest[rows] >> np.uint64(32)) % np.uint64(stride) == 0
        kept = is_drawn & ~np.isnan(keys.time[rows])
        rows, values = rows[kept], values[kept]
        if len(rows) < _LEAST_MOVES or not (size := np.abs(values).max()):
            return None
        order = sort_rows(keys.entity[rows], keys.time[rows])
        entity, values = keys.entity[rows[order]], values[order] / size  # so nothing overflows
        steps = np.diff(values) * (np.diff(entity) == 0)
        return cls(entity, keys.time[rows[order]], values, steps)

    def is_counter(self) -> bool:
        moves = np.count_nonzero(self.steps)
        return bool(moves >= _LEAST_MOVES and (self.steps > 0).sum() >= _MOSTLY_UP * moves)

    def is_clock(self) -> bool:
        """Whether it grows on most entities, and is never set back, as running hours are."""
        is_up, is_down = self.steps > 0, self.steps < 0
        rising, having = np.unique(self.entity[1:][is_up]), np.bincount(self.entity) > 1
        return bool(
            self.is_counter()
            and 2 * len(rising) > having.sum()
            and is_down.sum() <= _SLIPS * is_up.sum()
            and -self.steps[is_down].sum() <= 10 * _SLIPS * self.steps[is_up].sum()
        )

    def follows_calendar(self) -> bool:
        """Whether the whole fleet has much the same value at a time, as of the weather."""
        if len(np.unique(self.entity)) < _FLEET or not (np.ptp(self.time) and self.values.var()):
            return False
        period = ((self.time - self.time.min()) / np.ptp(self.time) * _PERIODS).astype(np.int64)
        means = np.bincount(period, self.values) / np.bincount(period).clip(1)
        return bool(means[period].var() >= _SHARED * self.values.var())


def _is_change(node: Node | None, fields: set[Field]) -> bool:
    return isinstance(node, Call) and node.function == "change" and node.arguments[0] in fields


def _find_wrong_way(lower: Side, cases: Cases) -> Side:
    """A counter passes through every range, so it gets bounds only the way that it tells alone."""

    def measure(side: Side) -> float:
        rows, values = side.read(cases.histories)
        return measure_evidence(rows, values, cases.positive)

    return min(lower._replace(upper=True), lower, key=measure)


def _find_dated(
    cases: Cases, sides: list[Side], clocks: list[Side], seasonal: list[Side]
) -> list[Side]:
    """A clock must clearly help on later histories. A seasonal field need only help at all."""
    lower = [side for side in sides if not side.upper]
    judge = Judge(sample := Sample.of(cases, lower, []))
    if not judge.can_look_ahead:
        return []
    columns = dict(zip(lower, map(judge.code, sample.values), strict=True))
    dated, fit = list[Side](), judge.fit_ahead(columns.values())
    for suspects, bar in ((clocks, (_CLEAR_SHARE, _CLEAR_DEVIATIONS)), (seasonal, (0, 0))):
        if not suspects:
            continue
        without = judge.fit_ahead(columns[s] for s in lower if s not in dated + suspects)
        gain = compare(fit, without)
        if gain.share < bar[0] or gain.deviations < bar[1]:
            dated, fit = dated + suspects, without
    return dated
