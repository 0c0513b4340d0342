"""Prometheus metrics. Counts and ages are the whole service's; timings are this worker's."""

from collections.abc import Iterator, Mapping
from functools import partial

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from qarma.stream.answers.status import DestinationStatus, Remine, Status

_COUNTERS = {
    "events": ("events", "Events merged into histories."),
    "rejected_events": ("rejected", "Events sent to the dead letters."),
    "lost_messages": ("lost", "Messages that aged out of a topic before they were read."),
    "too_old_histories": ("too_old", "Histories that were older than --retain when they came."),
}
_GAUGES = {
    "ready": ("ready", "Whether this worker is connected and caught up on its state."),
    "lag_messages": ("lag", "Messages in the events topic that intake has not read."),
    "shard_lag_batches": ("shard_lag", "Packed batches that the shard agents have not merged."),
    "histories": ("histories", "Histories stored."),
    "open_alerts": ("open_alerts", "Alerts that are firing."),
    "taken_over_alerts": ("taken_over_alerts", "Open alerts that another rule has taken over."),
    "silent_entities": ("silent_entities", "Entities that have stopped sending."),
    "silent_sensors": (
        "silent_sensors",
        "Sensors of alert rules, on each entity, that are silent.",
    ),
    "stuck_sensors": ("stuck_sensors", "Sensors of alert rules, on each entity, that are stuck."),
    "far_out_sensors": (
        "far_out_sensors",
        "Sensors of alert rules, on each entity, that are far outside their known range.",
    ),
    "blind_rules": ("blind_rules", "Rules in force that cannot fire as they were made to."),
    "wrong_clocks": ("wrong_clocks", "Entities whose times were out of order in the last day."),
    "intake_blocked": ("intake_blocked", "Whether events are waiting, and cannot be read."),
    "rules": ("rules", "Rules in the current rule set."),
    "rules_version": ("rules_version", "Number of the current rule set."),
    "rules_age_seconds": ("rules_age", "Time since the current rule set was published."),
    "store_bytes": ("store_bytes", "Size of this worker's RocksDB store."),
}
_OF_A_DESTINATION = {
    "waiting": (GaugeMetricFamily, "Messages that wait to be delivered."),
    "delivered": (CounterMetricFamily, "Messages that were delivered."),
    "set_aside": (CounterMetricFamily, "Messages that were refused for good."),
    "too_old": (CounterMetricFamily, "Alerts that were skipped, since their readings were old."),
    "lost": (CounterMetricFamily, "Messages that aged out of the topic before their delivery."),
}
_OF_THE_REMINE = {
    "reused_ratio": ("reused", "Share of the histories that the last remine did not count again."),
    "memory_bytes": ("memory_bytes", "Peak memory of the last remine's process on the leader."),
}


class Metrics(Collector):
    def __init__(self) -> None:
        self._collected: list[Metric] = []
        self._registry = CollectorRegistry()
        self._registry.register(self)
        counter = partial(Counter, namespace="qarma", registry=self._registry)
        histogram = partial(Histogram, namespace="qarma", registry=self._registry)
        self.alerts = counter("alerts", "Alerts sent, firing or resolved.")
        self.alert_latency = histogram(
            "alert_latency_seconds", "From intake of an event to its alert's acknowledgement."
        )
        self.remine_time = histogram(
            "remine_seconds", "Time that remines took.", buckets=[1, 3, 10, 30, 100, 300, 1000]
        )
        self.remines_skipped = counter(
            "remines_skipped", "Remines that found nothing new, and published nothing."
        )
        self.remine_failures = counter("remine_failures", "Remines that failed.")
        self.alertmanager_failures = counter(
            "alertmanager_failures", "Deliveries to Alertmanager that failed."
        )

    def exposition(self, status: Status, totals: Mapping[str, int | None]) -> bytes:
        self._collected = [*_collect_counts(status, totals), *_collect_usage(status.remine)]
        self._collected += _collect_deliveries(status.destinations)
        return generate_latest(self._registry)

    def collect(self) -> list[Metric]:
        return self._collected


def _collect_counts(status: Status, totals: Mapping[str, int | None]) -> Iterator[Metric]:
    for name, (field, meaning) in _COUNTERS.items():
        if (total := totals[field]) is not None:
            yield CounterMetricFamily(f"qarma_{name}", meaning, value=total)
    for name, (field, meaning) in _GAUGES.items():
        if (value := getattr(status, field)) is not None:
            yield GaugeMetricFamily(f"qarma_{name}", meaning, value=float(value))


def _collect_deliveries(destinations: list[DestinationStatus]) -> Iterator[Metric]:
    for name, (kind, meaning) in _OF_A_DESTINATION.items() if destinations else ():
        family = kind(f"qarma_destination_{name}", meaning, labels=["destination"])
        for own in destinations:
            family.add_metric([own.name], getattr(own, name))
        yield family


def _collect_usage(remine: Remine) -> Iterator[Metric]:
    if not remine.budgets:
        return
    meaning = "Share of each of its budgets that the last remine used."
    budgets = GaugeMetricFamily("qarma_remine_budget_ratio", meaning, labels=["budget"])
    for name, share in remine.budgets.items():
        budgets.add_metric([name], share)
    yield budgets
    for name, (field, meaning) in _OF_THE_REMINE.items():
        yield GaugeMetricFamily(f"qarma_remine_{name}", meaning, value=getattr(remine, field))
