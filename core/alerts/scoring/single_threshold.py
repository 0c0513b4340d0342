"""The best single threshold: what one bound on one field achieves, as a baseline."""

from collections.abc import Iterator

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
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
    positives = outcomes.count(outcomes.positive)
    best, best_f1 = None, 0.0
    for columns in histories.items.values():
        for column in columns:
            rows = histories.column(column).rows
            hits = outcomes.count(rows[outcomes.positive[rows]])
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
        hits, alarms = (outcomes.count(rows[c[rows]]) for c in (outcomes.positive, outcomes.known))
        yield Condition(column.item), 2 * hits / (alarms + positives)
        return
    rows, low, high = histories.column(column)
    known = outcomes.known[rows]
    least, f1 = _find_lower_bound(high[known], rows[known], outcomes, positives)
    yield Condition(column.item, column.attr, min=least), f1
    most, f1 = _find_lower_bound(-low[known], rows[known], outcomes, positives)
    yield Condition(column.item, column.attr, max=-most), f1


def _find_lower_bound(
    values: Floats, rows: Ints, outcomes: Outcomes, positives: int
) -> tuple[float, float]:
    """The best bound lies on a positive's value: any lower, and it only adds false alarms."""
    order = np.argsort(values)
    values, rows = values[order], rows[order]
    weight = np.ones(len(rows)) if outcomes.weight is None else outcomes.weight[rows]
    positive = outcomes.positive[rows]
    cuts = np.searchsorted(values, values[positive])
    hits, alarms = (np.cumsum(own[::-1])[::-1][cuts] for own in (weight * positive, weight))
    f1 = 2 * hits / (alarms + positives)
    return float(values[cuts[f1.argmax()]]), float(f1.max())
