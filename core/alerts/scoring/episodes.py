"""Scores whole alerts, from their opening to their end, as the lifecycle sends them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.catches import find_catches, search_moments, sort_firings
from qarma.core.alerts.scoring.fleet_scores import find_median, find_time_unit
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.alerts.timelines import Span
from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes
from qarma.core.events.times import TIME_STEP, as_time
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys

NO_ALERT = -1
_MONTH, _CYCLES = 30 * 86400, 100  # periods for false alerts that a planner can picture


class Episodes(NamedTuple):
    # For each alert that has a time:
    spans: list[Span]
    began: Floats  # the exact time of its first firing that is not excused, or NaN
    is_false: Flags  # it caught no failure, and a whole horizon has passed since it opened
    # For each failure:
    is_caught: Flags  # by any firing, which may have been too brief to open an alert
    caught_by: Ints  # the first alert that caught it, or `NO_ALERT`


def judge_alerts(
    keys: Keys, outcomes: Outcomes, fired: Flags, alerts: Sequence[Alert], horizon: float
) -> Episodes:
    """An alert catches the failures that its firings catch. `alerts` are one target's."""
    firings, spans = sort_firings(keys, outcomes.drop_excused(fired)), list_spans(alerts)
    codes = {name: code for code, name in enumerate(keys.entities)}
    entity = np.array([codes[span.alert.entity] for span in spans], np.int64)
    opened, resolved = np.nan_to_num(np.array([span[:2] for span in spans]).reshape(-1, 2)).T
    first = search_moments(firings, (entity, opened - TIME_STEP), "left")
    end = search_moments(firings, (entity, resolved), "right")

    catches = find_catches(outcomes.occurrences, firings, horizon)
    caught = np.flatnonzero(catches.is_caught)
    # Both ends of the catches ascend, so those that overlap an alert's firings lie side by side.
    low = np.searchsorted(catches.end[caught], first, "right")
    high = np.searchsorted(catches.first[caught], end, "left")
    caught_by = np.full(len(catches.first), NO_ALERT)
    for alert in np.flatnonzero((low < high) & (first < end))[::-1].tolist():
        caught_by[caught[low[alert] : high[alert]]] = alert

    known, began = outcomes.known, np.where(first < end, np.append(firings[1], 0)[first], np.nan)
    last_known = find_extremes(np.fmax, keys.entity[known], keys.time[known], len(codes))
    is_false = (low >= high) & (began <= last_known[entity])
    return Episodes(spans, began, is_false, catches.is_caught, caught_by)


def measure_watch(keys: Keys) -> float:
    """For how long the entities were watched, all together."""
    first = find_extremes(np.fmin, keys.entity, keys.time, len(keys.entities))
    last = find_extremes(np.fmax, keys.entity, keys.time, len(keys.entities))
    return float((last - first)[last > first].sum())


def add_episodes(result: TargetResult, episodes: Episodes, keys: Keys, outcomes: Outcomes) -> None:
    """The alerts' warning times take over, since they follow --open-after and --clear-after."""
    failed, failed_at = outcomes.occurrences
    warned = np.flatnonzero(episodes.caught_by != NO_ALERT)
    # A failure that was recorded twice had one warning.
    warned = warned[np.unique(failed[warned] + 1j * failed_at[warned], return_index=True)[1]]
    times = np.sort(failed_at[warned] - episodes.began[episodes.caught_by[warned]])
    result.failures, result.failures_caught = len(failed), int(episodes.is_caught.sum())
    result.warning_time_median, result.warning_times = find_median(times), times.tolist()
    result.time_unit = find_time_unit(keys.time)
    result.alerts, result.false_alerts = len(episodes.spans), int(episodes.is_false.sum())
    result.period, length = find_period(keys)
    result.false_alerts_per_entity_and_period = result.false_alerts * length / measure_watch(keys)


def find_period(keys: Keys) -> tuple[str, float]:
    is_timestamp = find_time_unit(keys.time) == "seconds"
    return ("30 days", _MONTH) if is_timestamp else (f"{_CYCLES} time units", _CYCLES)


def list_spans(alerts: Sequence[Alert]) -> list[Span]:
    """An alert that a history without a time resolves counts as still open."""
    timed = [alert for alert in alerts if alert.time is not None]
    resolved = {alert.id: as_time(alert.time) for alert in timed if alert.status == "resolved"}
    return [
        Span(as_time(alert.time), resolved.get(alert.id, np.inf), alert)
        for alert in timed
        if alert.status == "firing"
    ]
