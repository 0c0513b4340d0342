"""Finds alert rules that rest on which entity it is, or on what time it is."""

from collections.abc import Mapping

import numpy as np

from qarma.core.alerts.warnings.fields import find_field, group_by_field, suggest_ignoring
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.mapped import Column
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.derived.expressions import Node, list_inputs
from qarma.core.histories.table import Histories, Keys
from qarma.core.rules.arrays import RuleArrays

_LEAST_ENTITIES = 5  # fewer may each have a model or a site of their own
_DISTINCT = 0.9  # of the entities: so many have an id that no other has
# Whole readings that fill a quarter of their range would repeat long before there are 100.
_LEAST_ROWS, _MOST_GAPS = 100, 4
_LEAST_STEPS, _MOST_STEPS = 30, 100_000  # enough to tell a counter; more only cost time
_EVEN = 0.95  # of a counter's steps; at the others it may start again
_IN_STEP = 0.9999  # the correlation with the time from which a field is another clock

_EXPLANATIONS = {
    "id": "looks like an id, so the alert rule that uses it only remembers what failed before;",
    "time_counter": "counts time, so the alert rule that uses it goes by age or date, and not by "
    "condition; unless you want that,",
}


def find_identifiers(
    rules: RuleArrays, histories: Histories, derived: Mapping[str, Node]
) -> list[ScoreWarning]:
    used = {find_field(Column(c.item, c.attr)) for c in rules.compacted().conditions}
    used |= {read.name for item in derived.keys() & used for read in list_inputs(derived[item])}
    warnings = []
    for field, columns in group_by_field(histories).items() if used else ():
        if field in used and (kind := classify_field(histories, columns)):
            message = f"{field!r} {_EXPLANATIONS[kind]} {suggest_ignoring(field)}"
            warnings.append(ScoreWarning(kind, field, message))
    return warnings


def classify_field(histories: Histories, columns: list[Column]) -> str | None:
    keys, cells = histories.keys, [histories.column(column) for column in columns]
    if len(columns) > 1 or columns[0].attr is None:
        rows = np.concatenate([cell.rows for cell in cells])
        texts = np.repeat(np.arange(len(cells), dtype=float), [len(cell.rows) for cell in cells])
        return "id" if _names_entities(keys.entity[rows], texts) else None
    rows, _, values = cells[0]
    if _names_entities(keys.entity[rows], values):
        return "id"
    is_timed = not np.isnan(keys.time[rows]).any()
    # In a fleet with times, a number that runs through the rows is better called a counter.
    if not is_timed and _numbers_rows(values):
        return "id"
    clock = keys.time[rows] if is_timed else keys.position[rows].astype(np.float64)
    if _numbers_rows(values) or _follows_clock(values, clock):
        return "time_counter"
    first = slice(_MOST_STEPS)
    return "time_counter" if _steps_evenly(keys, rows[first], values[first], clock[first]) else None


def _names_entities(entity: Ints, values: Floats) -> bool:
    """Whether each entity keeps one value, which hardly any other has."""
    by_entity = np.full(entity.max() + 1, np.nan)
    by_entity[entity] = values
    kept = by_entity[~np.isnan(by_entity)]
    if not _LEAST_ENTITIES <= len(kept) <= len(values) / 2 or (by_entity[entity] != values).any():
        return False
    return len(np.unique(kept)) >= _DISTINCT * len(kept)


def _numbers_rows(values: Floats) -> bool:
    """Whether the values are whole, close together and all different."""
    if len(values) < _LEAST_ROWS or values.max() > values.min() + _MOST_GAPS * len(values):
        return False
    if (values != np.floor(values)).any():
        return False
    return bool(np.bincount((values - values.min()).astype(np.int64)).max() == 1)


def _follows_clock(values: Floats, clock: Floats) -> bool:
    if len(values) < _LEAST_STEPS or values.min() == values.max() or clock.min() == clock.max():
        return False
    scaled = values / np.abs(values).max()  # so that no square overflows
    return bool(abs(np.corrcoef(scaled, clock)[0, 1]) >= _IN_STEP)


def _steps_evenly(keys: Keys, rows: Ints, values: Floats, clock: Floats) -> bool:
    """Whether an entity's value moves by the same amount for each history, or unit of time."""
    entity = keys.entity[rows]
    if len(keys.entities) == len(keys.entity):  # no field names entities: the rows are one series
        entity = np.zeros_like(entity)
    order = np.lexsort((clock, entity))
    with np.errstate(over="ignore", invalid="ignore"):
        steps, ticks = np.diff(values[order]), np.diff(clock[order])
        is_step = (np.diff(entity[order]) == 0) & (ticks > 0)
        steps, ticks = steps[is_step], ticks[is_step]
        if len(steps) < _LEAST_STEPS:
            return False
        is_timestamp = values.min() >= FIRST_TIMESTAMP and bool((steps > 0).all())
        return is_timestamp or _are_even(steps) or _are_even(steps / ticks)


def _are_even(steps: Floats) -> bool:
    usual = np.median(steps)
    return bool(usual and np.isclose(steps, usual, rtol=0.01, atol=0).mean() >= _EVEN)
