"""The best single threshold: what one bound on one field achieves, as a baseline."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.objectives import Objective
from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes
from qarma.core.events.mapped import Column
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes, is_evidence
from qarma.core.histories.table import Histories
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import fire_antecedent

_PEAKS = 30  # bounds to try for a column: each costs a count of its visits
_Tried = Iterator[tuple[Condition, float]]  # a column's best conditions, with their scores


def choose_threshold(
    histories: Histories,
    outcomes: Outcomes,
    options: HistoryOptions,
    objective: Objective,
    ledger: Ledger | None = None,
) -> Condition | None:
    """The bound, or the text, with the best score. Of equals, the first by name wins."""
    if ledger and ledger.horizon:
        histories = histories.take(outcomes.known)
        try_column = partial(_try_for_cost, histories, ledger)
    else:
        positives = outcomes.count(outcomes.positive)
        try_column = partial(_try_for_score, histories, outcomes, positives, objective)
    best, best_score = None, 0.0
    columns = (column for own in histories.items.values() for column in own)
    for column in (column for column in columns if is_evidence(column, options)):
        for condition, score in try_column(column, best_score):
            if score > best_score:
                best, best_score = condition, score
    return best


def _try_for_cost(histories: Histories, ledger: Ledger, column: Column, to_beat: float) -> _Tried:
    rows, low, high = histories.column(column)
    own = ledger.take(rows)
    if own.save(own.failure >= 0) <= to_beat:
        return
    if column.attr is None:
        yield Condition(column.item), own.save(np.ones(len(rows), np.bool_))
        return
    (least, above), (most, below) = (_find_cheapest_bound(v, own) for v in (high, -low))
    yield Condition(column.item, column.attr, min=least), above
    yield Condition(column.item, column.attr, max=-most), below


def _find_cheapest_bound(values: Floats, ledger: Ledger) -> tuple[float, float]:
    """The best bound lies on the peak before some failure."""
    positive = ledger.failure >= 0
    failure = ledger.failure[positive]
    peaks = find_extremes(np.fmax, failure, values[positive], failure.max() + 1)
    bounds = np.unique(np.nanquantile(peaks, np.linspace(0, 1, _PEAKS), method="nearest"))
    savings = [ledger.save(values >= bound) for bound in bounds]
    return float(bounds[np.argmax(savings)]), max(savings)


def fire_threshold(threshold: Condition | None, histories: Histories) -> Flags:
    if threshold is None:
        return np.zeros(len(histories), np.bool_)
    return fire_antecedent([threshold], histories)


def _try_for_score(
    histories: Histories,
    outcomes: Outcomes,
    positives: int,
    objective: Objective,
    column: Column,
    to_beat: float,
) -> _Tried:
    rows, low, high = histories.column(column)
    hits = outcomes.count(rows[outcomes.positive[rows]])
    # Most texts are too rare to win, even without a false alarm.
    if not hits or objective.score(hits, hits, positives) <= to_beat:
        return
    if column.attr is None:
        rows = histories.rows_with(column.item)
        hits, alarms = (outcomes.count(rows[c[rows]]) for c in (outcomes.positive, outcomes.known))
        yield Condition(column.item), objective.score(hits, alarms, positives)
        return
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
