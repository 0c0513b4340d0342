"""The JSON routes."""

import asyncio
from collections.abc import Iterator
from typing import Any

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from qarma.core.events.values import as_name
from qarma.core.rules.estimates import RenderedEstimate, rank, render_estimates, reranked
from qarma.core.rules.rendering import CSV_HEADER
from qarma.stream.background import in_thread, until
from qarma.stream.web import parameters as given
from qarma.stream.web.decision_api import DECISION_ROUTES
from qarma.stream.web.guard import IS_TRUSTED
from qarma.stream.web.responses import Problem, json_response
from qarma.stream.web.routes import Routes
from qarma.stream.web.site import Site

_HISTORIES_FOR_ESTIMATES = 10_000

ROUTES = Routes()
_route = ROUTES.add


@_route(
    "/rules",
    "Rules",
    given.limit(100, 10_000),
    given.OFFSET,
    *given.FILTERS,
    given.switch("current", "Add each rule's counts as they stand now."),
)
async def rules(site: Site, _: web.Request, query: dict[str, Any]) -> Any:
    """A page of the current rules."""
    catalog = await site.insights.catalog()
    chosen = await in_thread(catalog.select, query)
    page = chosen[query["offset"] :][: query["limit"]]
    listed = await in_thread(lambda: msgspec.to_builtins(catalog.renderer(page).objects()))
    if query["current"]:
        for rule, current in zip(listed, await site.insights.current(catalog, page), strict=True):
            rule["current"] = current
    version = catalog.model.summary.version
    return {
        "version": version,
        "total": len(chosen),
        "rules": listed,
        "alerting": catalog.alerting_ids,
    }


@_route("/rules.csv", "text/csv", *given.FILTERS)
async def rules_csv(site: Site, request: web.Request, query: dict[str, Any]) -> Any:
    """All the rules that pass the filters, as a CSV file."""
    catalog = await site.insights.catalog()
    renderer = await in_thread(lambda: catalog.renderer(catalog.select(query)))
    return await _send_download(request, "text/csv", CSV_HEADER, renderer.csv_lines())


@_route("/rules.json", "RuleList", *given.FILTERS)
async def rules_json(site: Site, request: web.Request, query: dict[str, Any]) -> Any:
    """All the rules that pass the filters, as a JSON file."""
    catalog = await site.insights.catalog()
    renderer = await in_thread(lambda: catalog.renderer(catalog.select(query)))

    def elements() -> Iterator[bytes]:
        for number, lines in enumerate(renderer.json_lines()):
            yield b",\n" * bool(number) + lines[:-1].replace(b"\n", b",\n")
        yield b"]\n"

    return await _send_download(request, "application/json", b"[", elements())


async def _send_download(
    request: web.Request, kind: str, head: bytes, rest: Iterator[bytes]
) -> Any:
    name = request.path.lstrip("/")
    headers = {"Content-Type": f"{kind}; charset=utf-8"}
    response = web.StreamResponse(
        headers=headers | {"Content-Disposition": f"attachment; filename={name}"}
    )
    await response.prepare(request)
    await response.write(head)
    while chunk := await in_thread(next, rest, b""):
        await response.write(chunk)
    return response


@_route("/rules/{id}", "RuleDetail")
async def rule(site: Site, request: web.Request, _: dict[str, Any]) -> Any:
    """A rule of now or of a past alert, how it stands, and where its bounds lie among histories."""
    rule_id = request.match_info["id"]
    try:
        detail = await site.insights.rule(rule_id)
    except Problem:
        detail = await site.governance.rule(rule_id)
    return detail | site.governance.describe_rule(rule_id)


@_route("/changes", "Changes")
async def changes(site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """What changed since the previous rule set: up to 100 mined rules, and alert rules with why."""
    model = site.insights.rules.model
    return {
        "version": model.summary.version,
        **msgspec.structs.asdict(model.summary.changes),
        "alert_changes": [
            {"target": alert_set.target, **msgspec.structs.asdict(change)}
            for alert_set in model.alert_sets
            for change in alert_set.changes
        ],
    }


@_route("/targets", "Targets")
async def targets(site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """Each target's alert set: its rules' evidence, its scores while in force, and warnings."""
    describe = site.governance.describe_rule
    return {
        "targets": [
            target | {"rules": [rule | describe(rule["id"]) for rule in target["rules"]]}
            for target in await site.insights.targets()
        ]
    }


@_route("/alerts", "Alerts", given.limit(100, 1000), given.text("entity", "Only this entity's."))
async def alerts(site: Site, _: web.Request, query: dict[str, Any]) -> Any:
    """The open alerts, and the latest messages of the alerts topic."""
    found, annotate = (
        await site.insights.alerts(query["entity"], query["limit"]),
        site.governance.annotate,
    )
    return found | {part: list(map(annotate, found[part])) for part in ("open", "recent")}


@_route("/rejected", "Rejected", given.limit(20, 200))
async def rejected(site: Site, _: web.Request, query: dict[str, Any]) -> Any:
    """The latest dead letters, with their causes."""
    letters = await site.insights.tail("dead-letter", query["limit"])
    return {"total": site.status.to_json()["rejected"], "rejected": letters}


@_route("/entities/{id}", "Entity", given.limit(20, 1000))
async def entity(site: Site, request: web.Request, query: dict[str, Any]) -> Any:
    """An entity's latest histories, and its open alerts."""
    found = await site.insights.entity(request.match_info["id"], query["limit"])
    return found | {
        "alerts": list(map(site.governance.annotate, found["alerts"])),
        "snoozed_until": site.governance.find_snooze(found["entity"]),
    }


@_route("/entities/{id}/estimates", "Estimates", given.items("Items to estimate.", required=True))
async def estimates(site: Site, request: web.Request, query: dict[str, Any]) -> Any:
    """The largest value that a firing rule gives each item. Items come back re-ranked."""
    items = [(as_name(item) if len(item) <= 1000 else None) or item for item in query["item"]]
    return await _answer_estimates(site, request, reranked, items)


@_route("/entities/{id}/recommendations", "Estimates", given.limit(10, 1000, "top"))
async def recommendations(site: Site, request: web.Request, query: dict[str, Any]) -> Any:
    """The best items that the entity does not have yet."""
    return await _answer_estimates(site, request, rank, query["top"])


async def _answer_estimates(site: Site, request: web.Request, choose: Any, argument: Any) -> Any:
    name, catalog = request.match_info["id"], await site.insights.catalog()
    histories = await site.insights.histories(name, _HISTORIES_FOR_ESTIMATES)

    def estimated() -> list[RenderedEstimate]:
        return render_estimates(
            catalog.estimator, choose(catalog.estimator, histories, argument), catalog.labels
        )

    return {
        "entity": name,
        "version": catalog.model.summary.version,
        "estimates": await in_thread(estimated),
    }


@_route("/remine", "Request", method="POST", status=202)
async def remine(site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """Ask for a remine of all events sent so far. It is done when the status has answered it."""
    waits = site.status.readiness.waits
    # A worker that has only just started gets a moment to connect.
    try:
        async with asyncio.timeout(10):
            await until(lambda: not waits.problem)
            number = await site.request_remine()
    except TimeoutError:
        raise Problem(503, waits.problem or "Kafka did not answer in time") from None
    return {"request": number, "rules_version": site.insights.rules.model.summary.version}


@_route("/status", "Status")
async def service_status(site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """Counts and state of the whole service."""
    return site.status.to_json()


@_route("/healthz", "Health")
async def health(_site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """The process is alive. Needs no token."""
    return {"ok": True}


@_route("/readyz", "Health")
async def readiness(site: Site, request: web.Request, _: dict[str, Any]) -> Any:
    """The worker is connected and caught up on its state; or 503, and why. Needs no token."""
    if problem := site.status.readiness.why_not_ready():
        if site.status.readiness.names_kafka and not request[IS_TRUSTED]:
            problem = "waiting for Kafka; /status says why"
        return json_response({"ok": False, "error": f"not ready: {problem}"}, 503)
    return {"ok": True}


@_route("/metrics", "text/plain")
async def metrics(site: Site, _request: web.Request, _: dict[str, Any]) -> Any:
    """Prometheus metrics."""
    body = site.metrics.exposition(site.status.to_json() | site.status.totals.count())
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


ROUTES.extend(DECISION_ROUTES)
