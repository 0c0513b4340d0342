"""From the histories that a batch has changed to their alerts."""

import math
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.alert_states import Outcome
from qarma.core.alerts.lifecycle import Lifecycle, Service
from qarma.core.alerts.risk.following import end_forecasts
from qarma.core.histories.clocks import SLACK
from qarma.core.histories.derived.deriving import find_facts
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.notes import find_idle
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_holding
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import UNUSUAL, parse_target
from qarma.state.screening import Screener
from qarma.state.shard import Merged, Shard


class Firing(NamedTuple):
    lifecycle: Lifecycle
    plan: Plan
    tail_bytes: int
    acknowledged: Container[str]  # the ids of alerts
    snoozed_until: Mapping[str, float] | None


def fire_batch(
    shard: Shard, screener: Screener, merged: Merged, firing: Firing, now: float
) -> Outcome:
    """Screen the histories that a transaction has merged, derive their items, and judge them."""
    screened = screener.screen_batch(merged)
    derived = shard.tails.derive(
        screened.histories, firing.plan, firing.tail_bytes, screener.screen
    )
    is_due = screened.is_due[~find_facts(screened.histories, firing.plan.options)]

    def read_past(entity: str, time: float) -> Histories | None:
        return screened.hide_resumed(entity, shard.read_past(entity, time))

    def find_latest(entity: str) -> float:
        return float(shard.list_times(entity, now + SLACK, 1).max(initial=-math.inf))

    service = Service(read_past, firing.acknowledged, shard.progress.forgotten, find_latest)
    outcome = firing.lifecycle.judge(
        derived.take(is_due), shard.states, now, firing.snoozed_until, service
    )
    outcome.changed.update(_end_forecasts(shard, screened.histories, firing.plan.options))
    return outcome


def _end_forecasts(
    shard: Shard, histories: Histories, options: HistoryOptions
) -> Iterator[tuple[str, str]]:
    is_idle, never = find_idle(histories), np.zeros(len(histories), np.bool_)
    for name, states in shard.states.items():
        is_foreseen = options.horizon and name != str(UNUSUAL)
        has_failed = find_holding(histories, parse_target(name), options) if is_foreseen else never
        for entity in end_forecasts(histories.keys, is_idle, has_failed, states):
            yield name, entity
