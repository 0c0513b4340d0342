"""Scores whole alerts, from their opening to their end, as the lifecycle sends them."""

from typing import Any

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.fleet_scores import find_median, find_time_unit, find_warning_times
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.events.times import as_time
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories

_MONTH, _CYCLES = 30 * 86400, 100


def score_episodes(
    test: Histories, outcomes: Outcomes, fired: Flags, alerts: list[Alert], horizon: float
) -> dict[str, Any]:
    """Judge whole alerts. There is nothing to say unless some entity was watched for a time.

    An alert is false if it caught no failure, and a whole horizon has passed since it opened.
    """
    keys = test.keys
    timed = ~np.isnan(keys.time)
    first, last, last_known = (np.full(len(keys.entities), sign * np.inf) for sign in (1, -1, -1))
    np.minimum.at(first, keys.entity[timed], keys.time[timed])
    np.maximum.at(last, keys.entity[timed], keys.time[timed])
    known = timed & outcomes.known
    np.maximum.at(last_known, keys.entity[known], keys.time[known])
    watched = float((last - first)[last > first].sum())
    if not watched:
        times = find_warning_times(keys.entity, keys.time, outcomes, fired, horizon)
        return {"warning_times": np.sort(times[~np.isnan(times)]).tolist()} if horizon else {}
    failures = _group_by_entity(*outcomes.occurrences)
    firings = _group_by_entity(keys.entity[fired & timed], keys.time[fired & timed])
    resolved = {a.id: as_time(a.time) for a in alerts if a.status == "resolved"}
    codes = {name: code for code, name in enumerate(keys.entities)}
    warnings: dict[tuple[int, float], float] = {}
    opened_alerts = [a for a in alerts if a.status == "firing" and a.time is not None]
    false_alerts = 0
    for alert in opened_alerts:
        entity, opened = codes[alert.entity], as_time(alert.time)
        # An alert's time is written to the microsecond.
        fired_at = _slice_between(firings[entity], opened - 1e-6, resolved.get(alert.id, np.inf))
        near = _slice_between(
            failures.get(entity, np.zeros(0)), fired_at[0], fired_at[-1] + horizon
        )
        latest = fired_at[np.searchsorted(fired_at, near, side="right") - 1]
        caught = near[near <= latest + horizon].tolist()
        for failure in caught:
            warnings.setdefault((entity, failure), failure - fired_at[0])
        false_alerts += not caught and fired_at[0] <= last_known[entity]
    is_caught = ~np.isnan(find_warning_times(keys.entity, keys.time, outcomes, fired, horizon))
    times, unit = np.sort(list(warnings.values())), find_time_unit(keys.time)
    is_timestamp = unit == "seconds"
    return {
        "failures": len(is_caught),
        "failures_caught": int(is_caught.sum()),
        "warning_time_median": find_median(times),
        "warning_times": times.tolist(),
        "time_unit": unit,
        "alerts": len(opened_alerts),
        "false_alerts": int(false_alerts),
        "false_alerts_per_entity_and_period": (
            float(false_alerts * (_MONTH if is_timestamp else _CYCLES) / watched)
        ),
        "period": "30 days" if is_timestamp else f"{_CYCLES} time units",
    }


def _group_by_entity(entity: Ints, times: Floats) -> dict[int, Floats]:
    order = np.lexsort((times, entity))
    codes, starts = np.unique(entity[order], return_index=True)
    return dict(zip(codes.tolist(), np.split(times[order], starts[1:]), strict=False))


def _slice_between(times: Floats, first: float, last: float) -> Floats:
    return times[np.searchsorted(times, first) : np.searchsorted(times, last, side="right")]
