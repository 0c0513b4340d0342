"""The best single threshold: what one bound on one field achieves, as a baseline."""

from collections.abc import Iterator

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.bits import unpack
from qarma.core.events.mapped import Column
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes, is_evidence
from qarma.core.histories.table import Histories
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import Matcher


def choose_threshold(
    histories: Histories, outcomes: Outcomes, options: HistoryOptions
) -> Condition | None:
    """The bound, or the text, with the best row F1. Of equals, the first by name wins."""
    positives = int(outcomes.positive.sum())
    best, best_f1 = None, 0.0
    for columns in histories.items.values():
        for column in columns:
            hits = int(outcomes.positive[histories.column(column).rows].sum())
            # Most texts are too rare to win, even without a false alarm.
            if 2 * hits <= best_f1 * (hits + positives) or not is_evidence(column, options):
                continue
            for condition, f1 in _try_column(histories, column, outcomes, positives):
                if f1 > best_f1:
                    best, best_f1 = condition, f1
    return best


def fire_threshold(threshold: Condition | None, histories: Histories) -> Flags:
    if threshold is None:
        return np.zeros(len(histories), np.bool_)
    return unpack(Matcher([threshold]).bits(histories)[0], len(histories))


def _try_column(
    histories: Histories, column: Column, outcomes: Outcomes, positives: int
) -> Iterator[tuple[Condition, float]]:
    if column.attr is None:
        rows = histories.rows_with(column.item)
        hits, alarms = outcomes.positive[rows].sum(), outcomes.known[rows].sum()
        yield Condition(column.item), float(2 * hits / (alarms + positives))
        return
    rows, low, high = histories.column(column)
    known, positive = outcomes.known[rows], outcomes.positive[rows]
    highs = np.sort(high[known])
    lows = highs if np.array_equal(low, high) else np.sort(low[known])  # the sort is the cost
    least, f1 = _find_lower_bound(highs, high[positive], positives)
    yield Condition(column.item, column.attr, min=least), f1
    most, f1 = _find_lower_bound(-lows[::-1], -low[positive], positives)
    yield Condition(column.item, column.attr, max=-most), f1


def _find_lower_bound(ordered: Floats, failing: Floats, positives: int) -> tuple[float, float]:
    """The best bound lies on a positive's value: any lower, and it only adds false alarms."""
    bounds, below = np.unique(np.sort(failing), return_index=True)
    alarms = len(ordered) - np.searchsorted(ordered, bounds)
    f1 = 2 * (len(failing) - below) / (alarms + positives)
    return float(bounds[f1.argmax()]), float(f1.max())
