"""What a backtest says of the rules for what is unusual, with or without failures to score by."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.episodes import find_period, list_spans, measure_watch
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.results import MonthOfAlerts, TargetResult, Unusual, WatchedSensor
from qarma.core.alerts.timelines import Span
from qarma.core.alerts.unusual.descriptions import describe_limits, list_sources
from qarma.core.base.arrays import Flags
from qarma.core.events.times import FIRST_TIMESTAMP, TIME_STEP
from qarma.core.histories.derived.normals import FleetNormal
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.screening.periods import Periods
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import UNUSUAL


def know_nothing(histories: Histories) -> Outcomes:
    """Without a target, no alert is known to be right or wrong."""
    none = np.zeros(len(histories), np.bool_)
    return Outcomes(UNUSUAL, none, none, (np.zeros(0, np.int64), np.zeros(0)))


def add_unusual(
    result: TargetResult,
    fleet: FleetNormal | None,
    keys: Keys,
    alerts: Sequence[Alert],
    fired: Flags,
    options: DataOptions,
    unread: int,
) -> None:
    """`unread` entities are only in the log of failures."""
    opened = [alert for alert in alerts if alert.status == "firing"]
    spans, watch = list_spans(alerts), measure_watch(keys)
    period, length = find_period(keys)
    first = Counter(own.sensor for alert in opened for own in alert.departures[:1])
    sensors = [
        WatchedSensor(
            own.name, list_sources(fleet, own), describe_limits(fleet, own), first[own.name]
        )
        for own in (fleet.sensors if fleet else ())
        if fleet and own.limits
    ]
    result.alerts = len(opened)
    result.unusual = Unusual(
        entities=len(keys.entities) - unread,
        histories=len(keys.time),
        histories_under_alert=int((flag_under_alert(keys, spans) | fired).sum()),
        alerts_per_entity_and_period=len(opened) * length / watch if watch else None,
        period=period if watch else None,
        sensors=sensors,
        months=_count_by_month(spans, options),
    )
    if not options.target:
        result.false_alerts = result.false_alerts_per_entity_and_period = None
        result.warnings = []


def add_union(
    result: TargetResult, keys: Keys, outcomes: Outcomes, fired: Flags, horizon: float | None
) -> None:
    """`fired` flags where the rules of either kind did."""
    assert result.unusual
    result.unusual.scored_by = str(outcomes.target)
    result.unusual.union = score_firings(keys.entity, keys.time, outcomes, fired, horizon)


def flag_under_alert(keys: Keys, spans: Sequence[Span]) -> Flags:
    """From the history that opens an alert to the last before the one that resolves it."""
    codes = {name: code for code, name in enumerate(keys.entities)}
    entity = np.array([codes[span.alert.entity] for span in spans], np.int64)
    opened, resolved = np.nan_to_num(np.array([span[:2] for span in spans]).reshape(-1, 2)).T
    return Periods.of(keys.entities, entity, opened - TIME_STEP, resolved - TIME_STEP).cover(keys)


def _count_by_month(spans: Sequence[Span], options: DataOptions) -> list[MonthOfAlerts]:
    found = defaultdict[tuple[str, str], list[Alert]](list)
    for opened, _, alert in spans:
        is_dated = opened >= FIRST_TIMESTAMP
        month = f"{datetime.fromtimestamp(opened, options.zone or UTC):%Y-%m}" if is_dated else ""
        found[alert.entity, month].append(alert)
    return [
        MonthOfAlerts(entity, month or None, len(own), _list_first_sensors(own))
        for (entity, month), own in sorted(found.items())
    ]


def _list_first_sensors(alerts: list[Alert]) -> list[str]:
    return list(dict.fromkeys(own.sensor for alert in alerts for own in alert.departures[:1]))
