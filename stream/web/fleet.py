"""The entities that have open alerts or are close to one, each with why and how urgently."""

import asyncio
import math
import time
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.messages import WAYS, Alert, Cause, Departure, Forecast, Near, Value
from qarma.core.alerts.silence import Silences
from qarma.core.base.errors import QarmaError
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.times import FIRST_TIMESTAMP, as_time, format_time
from qarma.core.events.values import tidy
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.table import Histories
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.core.rules.wording import span_text
from qarma.stream.answers.alerts import ListedAlert, read_alert
from qarma.stream.queries.cache import PATIENCE, Query
from qarma.stream.queries.past_alerts import PastAlerts
from qarma.stream.web.layout import list_rules_in_force
from qarma.stream.web.readings import Rounder, find_latest, say_age, say_length
from qarma.stream.web.site import Site

_MOST_REASONS = 5
_LATEST_HISTORIES = 20  # among which to look for each sensor's last value
_LATEST_IF_SILENT = 500


class _Head(Forecast, kw_only=True):
    """As much of an alert as it takes to sort it: decoding thousands whole is slow."""

    id: str
    entity: str
    time: str | float | None
    arrived: str | None = None  # if the time is wrong


_HEAD_DECODER = msgspec.json.Decoder(_Head)


class Reading(NamedTuple):
    """A condition of a rule that fired, with the value that met it."""

    condition: RenderedCondition
    value: str
    latest: str  # what its sensor has read since, if that is worth saying


class Reason(NamedTuple):
    rule: RenderedRule
    readings: list[Reading]
    departure: Departure | None = None  # in their place, if the rule is for what is unusual
    latest: str = ""  # of its sensor


@dataclass(frozen=True)
class OpenAlert:
    alert: ListedAlert
    age: str
    since: str
    reasons: list[Reason]  # the most confident of the rules that fired
    risk_values: str


@dataclass(frozen=True)
class Listing:
    entities: dict[str, list[OpenAlert]]  # of one page
    total: int  # entities that pass the search
    unseen: int  # those with an alert that is neither acknowledged nor snoozed
    alerting: Container[str]  # all that pass the search
    age: float  # seconds since it was read


class NearMachine(NamedTuple):
    near: Near
    rule: RenderedRule  # that it is close to
    risk_values: str


async def list_fleet(
    site: Site, search: str, offset: int, limit: int, silences: Silences
) -> Listing | None:
    """Those that nobody has seen to come first, and then the most urgent."""
    still_open = await site.queries.latest(Query("open", partial(_fetch_open, site)), is_vital=True)
    if still_open is None:
        return None
    wanted, age = fold_name(search), site.queries.measure_age("open")
    packed: dict[str, list[bytes]] = {}
    unseen = set()
    for head, whole in still_open:
        if wanted in head.entity.casefold():
            packed.setdefault(head.entity, []).append(whole)
            if not site.governance.is_seen_to(head.id, head.entity):
                unseen.add(head.entity)
    shown = sorted(packed, key=lambda entity: entity not in unseen)[offset:][:limit]
    rules = list_rules_in_force(site) if shown else []
    explained = await asyncio.gather(
        *(
            explain_alerts(site, name, list(map(read_alert, packed[name])), rules, silences)
            for name in shown
        )
    )
    entities = dict(zip(shown, explained, strict=True))
    return Listing(entities, len(packed), len(unseen), packed.keys(), round(age, 1))


def fold_name(search: str) -> str:
    """To find among stored names that are casefolded."""
    return tidy(search).casefold()


async def fetch_near(site: Site) -> list[Near]:
    sets = site.queries.rules.model.alert_sets
    return await site.access.fetch_near({id_ for own in sets for id_ in own.rules.hex_ids})


async def list_near(site: Site, search: str, limit: int) -> tuple[list[NearMachine], set[str]]:
    """The most urgent, and the names of all."""
    near = await site.queries.latest(Query("near", partial(fetch_near, site))) or []
    rules = {rule.id: rule for rule in (list_rules_in_force(site) if near else ())}
    rounder, wanted = Rounder(rules.values()), fold_name(search)
    found = [
        (own, rules[own.risk_rule])
        for own in near
        if own.risk_rule in rules and wanted in own.entity.casefold()
    ]
    shown = [NearMachine(own, rule, rounder.say_risk_values(own)) for own, rule in found[:limit]]
    return shown, {own.entity for own, _ in found}


async def read_recent(site: Site, entity: str, count: int) -> Histories:
    """None of them, rather than hold a page up."""
    with suppress(TimeoutError, QarmaError):
        async with asyncio.timeout(PATIENCE):
            return await site.access.fetch_histories(entity, count)
    return Histories.empty()


async def explain_alerts(
    site: Site,
    entity: str,
    alerts: list[ListedAlert],
    in_force: list[RenderedRule],
    silences: Silences,
) -> list[OpenAlert]:
    """One entity's open alerts."""
    causes = [alert.taken_over or alert for alert in alerts]
    rounder = Rounder([*in_force, *(rule for cause in causes for rule in cause.rules)])
    silent = {s: own.named[entity] for s, own in silences.sensors.items() if entity in own.named}
    histories = await read_recent(site, entity, _LATEST_HISTORIES)
    if silent:
        histories = await read_recent(site, entity, _LATEST_IF_SILENT) or histories
    sensors = _Sensors(histories, silent, rounder)
    past = site.queries.past_alerts
    if any(alert.time is None and not past.find(alert.id) for alert in alerts):
        await past.refresh()
    return [
        OpenAlert(
            site.governance.annotate(alert),
            *_describe_age(alert, histories, past, site.options.zone),
            _list_reasons(cause, sensors, site.queries.labels),
            rounder.say_risk_values(msgspec.convert(alert, Forecast, from_attributes=True)),
        )
        for alert, cause in zip(alerts, causes, strict=True)
    ]


async def list_sent(site: Site, count: int) -> list[ListedAlert] | None:
    """The latest messages of the alerts topic, the newest first."""
    read = partial(site.queries.read_sent_alerts, count)
    return await site.queries.latest(Query(("sent", count), read))


async def _fetch_open(site: Site) -> list[tuple[_Head, bytes]]:
    packed = await site.access.fetch_packed_alerts()
    alerts = list(zip(map(_read_head, packed), packed, strict=True))
    alerts.sort(key=lambda pair: _make_sort_key(pair[0].arrived or pair[0].time))
    return sorted(alerts, key=lambda pair: pair[0].urgency, reverse=True)


def add_labels(rule: RenderedRule, labels: Mapping[str, str]) -> RenderedRule:
    """An alert's rules lack the names that `--labels` gives their items."""
    *antecedent, then = (
        replace(each, label=labels.get(each.item)) for each in (*rule.antecedent, rule.then)
    )
    return replace(rule, antecedent=antecedent, then=then)


def _read_head(packed: bytes) -> _Head:
    """Its fields stand before the rules, which make up most of an alert."""
    end = packed.find(b',"rules":')
    return _HEAD_DECODER.decode(packed if end < 0 else packed[:end] + b"}")


def _make_sort_key(opened: str | float | None) -> tuple[str, float]:
    return (opened, 0) if isinstance(opened, str) else ("", opened or 0)


def _describe_age(
    alert: ListedAlert, histories: Histories, past: PastAlerts, zone: tzinfo | None
) -> tuple[str, str]:
    """For how long an alert has been open, and since when."""
    opened = as_time(alert.arrived or alert.time)
    if math.isnan(opened):
        if not (archived := past.find(alert.id)):
            return "open", "since a reading without a time"
        opened = as_time(archived.sent)
    if opened >= FIRST_TIMESTAMP:
        length = say_length(time.time() - opened)
    else:
        length = span_text(np.fmax.reduce(histories.keys.time, initial=opened) - opened, "units")
    return f"open for {length}", f"since {format_time(opened, zone)}"


class _Sensors(NamedTuple):
    """What one machine's sensors have read lately."""

    histories: Histories  # they lack the derived items
    silent: dict[str, float]  # each with the time of its last value
    rounder: Rounder

    def say_latest(self, condition: Condition, shown: str) -> str:
        """Nothing, if it is what is `shown` and still holds."""
        latest = find_latest(self.histories, Column(condition.item, condition.attr))
        if latest is None:
            last = self.silent.get(condition.item, math.nan)
            if last >= FIRST_TIMESTAMP:
                return f"last read {say_age(last)}"
            return "silent now" if condition.item in self.silent else ""
        end = latest.low if condition.min is None else latest.high
        value = self.rounder.round(condition.name, end)
        if latest.age or condition.item in self.silent:
            return f"last read {value}, {latest.age or 'and silent now'}"
        return "" if value == shown else f"now {value}"


def _list_reasons(
    alert: Alert | Cause, sensors: _Sensors, labels: Mapping[str, str]
) -> list[Reason]:
    def say(name: str, value: Value) -> str:
        return value if isinstance(value, str) else sensors.rounder.round(name, value)

    def read(written: RenderedCondition) -> Reading:
        condition = written.condition
        met = alert.values.get(condition.name, "")
        shown = " and ".join(
            say(condition.name, v) for v in (met if isinstance(met, list) else [met])
        )
        return Reading(written, shown, sensors.say_latest(condition, shown))

    def explain(rule: RenderedRule) -> Reason:
        watch = read_watch(rule.antecedent[0].item) if len(rule.antecedent) == 1 else None
        for own in alert.departures:
            if watch == (own.sensor, WAYS.index(own.way)):
                shown = say(own.sensor, own.value)
                return Reason(
                    rule, [], own, sensors.say_latest(Condition(own.sensor, VALUE, 0), shown)
                )
        return Reason(rule, [read(each) for each in rule.antecedent if each.attr])

    ranked = sorted(alert.rules, key=lambda rule: -(rule.confidence or 0))
    return [explain(add_labels(rule, labels)) for rule in ranked[:_MOST_REASONS]]
