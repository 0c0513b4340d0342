"""The JSON routes."""

import asyncio
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from aiohttp import web
from msgspec.structs import asdict
from prometheus_client import CONTENT_TYPE_LATEST

from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.unusual.descriptions import list_watched
from qarma.core.events.times import time_json
from qarma.core.events.values import as_name
from qarma.core.histories.derived.listing import list_items
from qarma.core.rules.estimates import rank, render_estimates, reranked
from qarma.core.rules.rendered import LiveRecord, RenderedRule
from qarma.core.rules.rendering import CSV_HEADER
from qarma.stream.answers.alerts import Alerts, Entity
from qarma.stream.answers.dead_letters import Rejected
from qarma.stream.answers.rules import Rule, RuleDetail, Rules
from qarma.stream.answers.status import Health, Request, Status
from qarma.stream.answers.targets import (
    Changes,
    Estimates,
    Target,
    TargetChange,
    TargetRule,
    Targets,
)
from qarma.stream.background import in_thread, until
from qarma.stream.queries.catalog import RuleFilter
from qarma.stream.web import parameters as given
from qarma.stream.web.decision_api import DECISION_ROUTES
from qarma.stream.web.fleet import fetch_near
from qarma.stream.web.guard import IS_TRUSTED
from qarma.stream.web.record_csv import MONTH, RECORD_HEADER, write_record
from qarma.stream.web.routes import Routes, json_response
from qarma.stream.web.rule_lookup import look_up_rule
from qarma.stream.web.site import Site

_HISTORIES_FOR_ESTIMATES = 10_000

ROUTES = Routes()
_route = ROUTES.add


@_route(
    "/rules",
    given.limit(100, 10_000),
    given.OFFSET,
    *given.FILTERS,
    given.switch("current", "Add each rule's counts as they stand now."),
)
async def rules(site: Site, limit: int, offset: int, current: bool, **filters: Any) -> Rules:
    """A page of the current rules."""
    catalog = await site.queries.catalog()
    chosen = await in_thread(catalog.select, RuleFilter(**filters))
    page = chosen[offset:][:limit]
    listed = await in_thread(lambda: [Rule(**asdict(r)) for r in catalog.renderer(page).objects()])
    if current:
        query = site.queries.current(catalog.model, catalog.rules.take(page))
        for rule, counts in zip(listed, await site.queries.answer(query), strict=True):
            rule.current = counts
    return Rules(catalog.model.summary.version, len(chosen), listed, catalog.alerting_ids)


@_route("/rules.csv", *given.FILTERS, answer="text/csv")
async def rules_csv(site: Site, request: web.Request, **filters: Any) -> web.StreamResponse:
    """All the rules that pass the filters, as a CSV file."""
    catalog = await site.queries.catalog()
    renderer = await in_thread(lambda: catalog.renderer(catalog.select(RuleFilter(**filters))))
    return await _send_download(request, "text/csv", CSV_HEADER, renderer.csv_lines())


@_route("/rules.json", *given.FILTERS, answer=list[RenderedRule])
async def rules_json(site: Site, request: web.Request, **filters: Any) -> web.StreamResponse:
    """All the rules that pass the filters, as a JSON file."""
    catalog = await site.queries.catalog()
    renderer = await in_thread(lambda: catalog.renderer(catalog.select(RuleFilter(**filters))))

    def elements() -> Iterator[bytes]:
        for number, lines in enumerate(renderer.json_lines()):
            yield b",\n" * bool(number) + lines[:-1].replace(b"\n", b",\n")
        yield b"]\n"

    return await _send_download(request, "application/json", b"[", elements())


async def _send_download(
    request: web.Request, kind: str, head: bytes, rest: Iterator[bytes], name: str = ""
) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": f"{kind}; charset=utf-8"})
    name = name or request.path.lstrip("/")
    response.headers["Content-Disposition"] = f"attachment; filename={name}"
    await response.prepare(request)
    await response.write(head)
    while chunk := await in_thread(next, rest, b""):
        await response.write(chunk)
    return response


@_route("/rules/{id}")
async def rule(site: Site, rule_id: str) -> RuleDetail:
    """A rule of now or of a past alert, how it stands, and where its bounds lie among histories."""
    found = await look_up_rule(site, rule_id)
    current, spread = await site.queries.answer(found.counts)
    return RuleDetail(
        **asdict(found.rule), alerting=found.is_alerting, current=current, distributions=spread
    )


@_route("/changes")
async def changes(site: Site) -> Changes:
    """What changed since the previous rule set: up to 100 mined rules, and alert rules with why."""
    summary, sets = site.queries.rules.model.summary, site.queries.rules.model.alert_sets
    of_sets = [TargetChange(**asdict(each), target=s.target) for s in sets for each in s.changes]
    return Changes(summary.version, **asdict(summary.changes), alert_changes=of_sets)


@_route("/targets")
async def targets(site: Site) -> Targets:
    """Each target's alert set: its rules' evidence, its scores while in force, and warnings."""
    queries, model = site.queries, site.queries.rules.model
    records, scores = await asyncio.gather(
        queries.answer(queries.live_records()), queries.answer(queries.live_scores())
    )

    def count_answers(rule_id: str) -> LiveRecord:
        found = site.governance.describe_rule(rule_id).feedback
        answers = found.real_faults + found.false_alarms
        precision = found.real_faults / answers if answers else None
        return LiveRecord(found.real_faults, answers, found.acknowledged - answers, precision)

    def describe(own: AlertSet) -> Target:
        rules = [
            TargetRule(
                **asdict(rule),
                **asdict(site.governance.describe_rule(rule.id)),
                published=str(time_json(since)),
                since_published=records.get((own.target, rule.id)) or count_answers(rule.id),
            )
            for rule, since in zip(own.list_rules(queries.labels), own.since, strict=True)
        ]
        live = scores.get(own.target)
        return Target(
            own.target,
            own.message,
            rules,
            list_watched(model.derivation)
            if model.options.is_unusual(own.number)
            else list_items(model.options, model.derivation),
            in_force_since=str(time_json(own.in_force_since)) if live else None,
            scores=live.scores if live else None,
            warnings=live.warnings if live else own.warnings,
        )

    return Targets(list(map(describe, model.alert_sets)))


@_route(
    "/alerts",
    given.limit(100, 1000),
    given.text("entity", "Only this entity's."),
    given.text("sort", "The order of the open alerts.", enum=["time", "risk"], default="time"),
)
async def alerts(site: Site, limit: int, entity: str | None, sort: str) -> Alerts:
    """The open alerts, the entities that are close to one, and the latest messages sent."""
    still_open = await site.access.fetch_open_alerts(entity)
    still_open.sort(key=lambda alert: str(alert.time).rjust(32), reverse=True)
    if sort == "risk":
        still_open.sort(key=lambda alert: alert.urgency, reverse=True)
    near = [own for own in await fetch_near(site) if entity in (None, own.entity)]
    sent = await site.queries.read_sent_alerts(limit if entity is None else 1000)
    recent = [alert for alert in sent if entity in (None, alert.entity)]
    shown, recent = (list(map(site.governance.annotate, p[:limit])) for p in (still_open, recent))
    return Alerts(len(still_open), shown, len(near), near[:limit], recent=recent)


@_route("/record.csv", MONTH, answer="text/csv")
async def record_csv(site: Site, request: web.Request, month: str | None) -> web.StreamResponse:
    """A month's alerts with their answers, its failures, and its counts by rule and by entity."""
    records = site.records
    await site.queries.past_alerts.refresh()
    chosen = records.choose_month(month)
    record = await records.compile(chosen, await site.queries.answer(records.query_failures()))
    rows = write_record(record, site.options, site.queries.labels)
    return await _send_download(request, "text/csv", RECORD_HEADER, rows, f"record-{chosen}.csv")


@_route("/rejected", given.limit(20, 200))
async def rejected(site: Site, limit: int) -> Rejected:
    """The latest dead letters, with their causes."""
    letters = await site.queries.read_dead_letters(limit)
    return Rejected(site.status.report().rejected, letters)


@_route("/entities/{id}", given.limit(20, 1000))
async def entity(site: Site, name: str, limit: int) -> Entity:
    """An entity's latest histories, and its open alerts."""
    histories = await site.queries.list_histories(name, limit)
    still_open = list(map(site.governance.annotate, await site.access.fetch_open_alerts(name)))
    return Entity(name, histories, still_open, site.governance.find_snooze(name))


@_route("/entities/{id}/estimates", given.ITEMS)
async def estimates(site: Site, name: str, item: list[str]) -> Estimates:
    """The largest value that a firing rule gives each item. Items come back re-ranked."""
    items = [(as_name(each) if len(each) <= 1000 else None) or each for each in item]
    return await _answer_estimates(site, name, partial(reranked, items=items))


@_route("/entities/{id}/recommendations", given.limit(10, 1000, "top"))
async def recommendations(site: Site, name: str, top: int) -> Estimates:
    """The best items that the entity does not have yet."""
    return await _answer_estimates(site, name, partial(rank, top=top))


async def _answer_estimates(
    site: Site, name: str, choose: Callable[..., list[tuple[str, int]]]
) -> Estimates:
    catalog = await site.queries.catalog()
    histories = await site.queries.fetch_histories(name, _HISTORIES_FOR_ESTIMATES)

    def estimate() -> Estimates:
        chosen = choose(catalog.estimator, histories)
        listed = render_estimates(catalog.estimator, chosen, catalog.labels)
        return Estimates(name, catalog.model.summary.version, listed)

    return await in_thread(estimate)


@_route("/remine", method="POST", status=202)
async def remine(site: Site) -> Request:
    """Ask for a remine of all events sent so far. It is done when the status has answered it."""
    waits = site.status.waits
    # A worker that has only just started gets a moment to connect.
    async with waits.limit(10):
        await until(lambda: not waits.problem)
        number = await site.request_remine()
    return Request(number, site.queries.rules.model.summary.version)


@_route("/status")
async def service_status(site: Site) -> Status:
    """Counts and state of the whole service."""
    return site.status.report()


@_route("/healthz")
async def health(_site: Site) -> Health:
    """The process is alive. Needs no token."""
    return Health(ok=True)


@_route("/readyz", answer=Health)
async def readiness(site: Site, request: web.Request) -> Health | web.Response:
    """The worker is connected and caught up on its state; or 503, and why. Needs no token."""
    if problem := site.status.why_not_ready():
        if site.status.names_kafka and not request[IS_TRUSTED]:
            problem = "waiting for Kafka; /status says why"
        return json_response(Health(ok=False, error=f"not ready: {problem}"), 503)
    return Health(ok=True)


@_route("/metrics", answer="text/plain")
async def metrics(site: Site) -> web.Response:
    """Prometheus metrics."""
    body = site.metrics.exposition(site.status.report(), site.totals.count())
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


ROUTES.extend(DECISION_ROUTES)
