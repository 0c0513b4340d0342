"""From the histories that a batch has changed to their alerts."""

from collections.abc import Container, Mapping
from typing import NamedTuple

from qarma.core.alerts.alert_states import Outcome
from qarma.core.alerts.lifecycle import Lifecycle, Service
from qarma.core.histories.derived.deriving import find_facts
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.table import Histories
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

    service = Service(read_past, firing.acknowledged, shard.progress.forgotten)
    return firing.lifecycle.judge(
        derived.take(is_due), shard.states, now, firing.snoozed_until, service
    )
