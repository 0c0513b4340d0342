"""The best single threshold: what one bound on one field achieves, as a baseline."""

from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.objectives import Objective
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.events.mapped import Column
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes, is_evidence
from qarma.core.histories.table import Histories
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import fire_antecedent


def choose_threshold(
    histories: Histories, outcomes: Outcomes, options: HistoryOptions, objective: Objective
) -> Condition | None:
    """The bound, or the text, with the best score. Of equals, the first by name wins."""
    positives = outcomes.count(outcomes.positive)
    best, best_score = None, 0.0
    for columns in histories.items.values():
        for column in columns:
            rows = histories.column(column).rows
            hits = outcomes.count(rows[outcomes.positive[rows]])
            # Most texts are too rare to win, even without a false alarm.
            may_win = hits and objective.score(hits, hits, positives) > best_score
            if not (may_win and is_evidence(column, options)):
                continue
            for condition, score in _try_column(histories, column, outcomes, positives, objective):
                if score > best_score:
                    best, best_score = condition, score
    return best


def fire_threshold(threshold: Condition | None, histories: Histories) -> Flags:
    if threshold is None:
        return np.zeros(len(histories), np.bool_)
    return fire_antecedent([threshold], histories)


def _try_column(
    histories: Histories, column: Column, outcomes: Outcomes, positives: int, objective: Objective
) -> Iterator[tuple[Condition, float]]:
    if column.attr is None:
        rows = histories.rows_with(column.item)
        hits, alarms = (outcomes.count(rows[c[rows]]) for c in (outcomes.positive, outcomes.known))
        yield Condition(column.item), objective.score(hits, alarms, positives)
        return
    rows, low, high = histories.column(column)
    known = outcomes.known[rows]
    least, score = _find_lower_bound(high[known], rows[known], outcomes, positives, objective)
    yield Condition(column.item, column.attr, min=least), score
    most, score = _find_lower_bound(-low[known], rows[known], outcomes, positives, objective)
    yield Condition(column.item, column.attr, max=-most), score


def _find_lower_bound(
    values: Floats, rows: Ints, outcomes: Outcomes, positives: int, objective: Objective
) -> tuple[float, float]:
    """The best bound lies on a positive's value: any lower, and it only adds false alarms."""
    order = np.argsort(values)
    values, rows = values[order], rows[order]
    weight = np.ones(len(rows)) if outcomes.weight is None else outcomes.weight[rows]
    positive = outcomes.positive[rows]
    cuts = np.searchsorted(values, values[positive])
    hits, alarms = (np.cumsum(own[::-1])[::-1][cuts] for own in (weight * positive, weight))
    scores = objective.score(hits, alarms, positives)
    return float(values[cuts[scores.argmax()]]), float(scores.max())
