"""The entities that have open alerts or are close to one, each with why and how urgently."""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import tzinfo
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.messages import WAYS, Alert, Cause, Departure, Forecast, Near, Value
from qarma.core.base.errors import QarmaError
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.times import FIRST_TIMESTAMP, as_time, format_time
from qarma.core.histories.clocks import Stamps
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.table import Histories
from qarma.core.reports.charts import format_value
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.core.rules.wording import span_text
from qarma.stream.answers.alerts import ListedAlert, read_alert
from qarma.stream.queries.cache import PATIENCE, Query
from qarma.stream.web.site import Site

_MESSAGES_READ = 1000  # from the end of the alerts topic
_MOST_REASONS = 5
_LATEST_HISTORIES = 20  # among which to look for each sensor's last value


class _Head(Forecast, kw_only=True):
    """As much of an alert as it takes to sort it: decoding thousands whole is slow."""

    id: str
    entity: str
    time: str | float | None
    arrived: str | None = None  # if the time is wrong


_HEAD_DECODER = msgspec.json.Decoder(_Head)


class Reading(NamedTuple):
    """A condition of a rule that fired, with the value that met it and the latest one."""

    condition: RenderedCondition
    value: str
    latest: str | None


class Reason(NamedTuple):
    rule: RenderedRule
    readings: list[Reading]
    departure: Departure | None = None  # in their place, if the rule is for what is unusual
    latest: str | None = None  # of its sensor


@dataclass(frozen=True)
class OpenAlert:
    alert: ListedAlert
    age: str
    since: str
    reasons: list[Reason]  # the most confident of the rules that fired


@dataclass(frozen=True)
class Listing:
    entities: dict[str, list[OpenAlert]]  # of one page
    total: int  # entities that pass the search
    unseen: int  # those with an alert that is neither acknowledged nor snoozed


async def list_fleet(site: Site, search: str, offset: int, limit: int) -> Listing | None:
    """Those that nobody has seen to come first, and then the most urgent."""
    still_open = await site.queries.latest(Query("open", partial(_fetch_open, site)), is_vital=True)
    if still_open is None:
        return None
    wanted = search.strip().casefold()
    packed: dict[str, list[bytes]] = {}
    unseen = set()
    for head, whole in still_open:
        if wanted in head.entity.casefold():
            packed.setdefault(head.entity, []).append(whole)
            if not site.governance.is_seen_to(head.id, head.entity):
                unseen.add(head.entity)
    shown = sorted(packed, key=lambda entity: entity not in unseen)[offset:][:limit]
    explained = await asyncio.gather(
        *(explain_alerts(site, entity, list(map(read_alert, packed[entity]))) for entity in shown)
    )
    return Listing(dict(zip(shown, explained, strict=True)), len(packed), len(unseen))


async def fetch_near(site: Site) -> list[Near]:
    sets = site.queries.rules.model.alert_sets
    return await site.access.fetch_near({id_ for own in sets for id_ in own.rules.hex_ids})


async def list_near(site: Site, search: str) -> list[tuple[Near, RenderedRule]]:
    """Each with the rule that it is close to."""
    near, wanted = (
        await site.queries.latest(Query("near", partial(fetch_near, site))),
        search.strip(),
    )
    sets, labels = site.queries.rules.model.alert_sets, site.queries.labels
    rules = {rule.id: rule for own in (sets if near else ()) for rule in own.list_rules(labels)}
    return [
        (own, rules[own.risk_rule])
        for own in near or ()
        if own.risk_rule in rules and wanted.casefold() in own.entity.casefold()
    ]


async def explain_alerts(site: Site, entity: str, alerts: list[ListedAlert]) -> list[OpenAlert]:
    """One entity's open alerts."""
    histories = Histories.empty()
    with suppress(TimeoutError, QarmaError):
        async with asyncio.timeout(PATIENCE):
            histories = await site.access.fetch_histories(entity, _LATEST_HISTORIES)
    is_untimed = any(alert.time is None for alert in alerts)
    sent = await list_sent(site) if is_untimed else None
    return [
        OpenAlert(
            site.governance.annotate(alert),
            *_describe_age(alert, histories, sent or [], site.options.zone),
            _list_reasons(alert.taken_over or alert, histories, site.queries.labels),
        )
        for alert in alerts
    ]


async def list_sent(site: Site, count: int = _MESSAGES_READ) -> list[ListedAlert] | None:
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
    alert: ListedAlert, histories: Histories, sent: list[ListedAlert], zone: tzinfo | None
) -> tuple[str, str]:
    """For how long an alert has been open, and since when."""
    opened = as_time(alert.arrived or alert.time)
    if math.isnan(opened):
        messages = [message for message in sent if message.id == alert.id]
        if not messages:
            return "open", "since a history without a time"
        opened = as_time(messages[-1].sent)
    if opened >= FIRST_TIMESTAMP:
        length = _format_length(max(time.time() - opened, 0))
    else:
        length = span_text(np.fmax.reduce(histories.keys.time, initial=opened) - opened, "units")
    return f"open for {length}", f"since {format_time(opened, zone)}"


def _format_length(seconds: float) -> str:
    hours, minutes = divmod(int(seconds // 60), 60)
    if hours >= 48:
        return f"{hours // 24:,} days"
    return f"{hours} h {minutes} min" if hours else f"{minutes or 'under 1'} min"


def _list_reasons(
    alert: Alert | Cause, histories: Histories, labels: Mapping[str, str]
) -> list[Reason]:
    def read(written: RenderedCondition) -> Reading:
        condition = written.condition
        met = alert.values.get(condition.name, "")
        shown = " and ".join(map(_format_met, met if isinstance(met, list) else [met]))
        return Reading(written, shown, _find_latest(condition, histories))

    def explain(rule: RenderedRule) -> Reason:
        watch = read_watch(rule.antecedent[0].item) if len(rule.antecedent) == 1 else None
        for own in alert.departures:
            if watch == (own.sensor, WAYS.index(own.way)):
                return Reason(
                    rule, [], own, _find_latest(Condition(own.sensor, VALUE, 0), histories)
                )
        return Reason(rule, [read(each) for each in rule.antecedent if each.attr])

    ranked = sorted(alert.rules, key=lambda rule: -(rule.confidence or 0))
    return [explain(add_labels(rule, labels)) for rule in ranked[:_MOST_REASONS]]


def _format_met(value: Value) -> str:
    return format_value(value) if isinstance(value, int | float) else str(value)


def _find_latest(condition: Condition, histories: Histories) -> str | None:
    """The histories come by their times, the latest first. They lack the derived items."""
    rows, low, high = histories.column(Column(condition.item, condition.attr))
    if not len(rows):
        return None
    latest = np.nan_to_num(Stamps.of(histories).believed[rows], nan=-np.inf).argmax()
    return format_value((low if condition.min is None else high)[latest])
