"""The pages, rendered on the server. A small script refreshes them.

They only read: their buttons post to the JSON routes.
"""

import asyncio
import json
from contextlib import suppress
from dataclasses import replace
from functools import partial

from aiohttp import web

from qarma.core.events.options import EventOptions
from qarma.stream.answers.links import read_segment
from qarma.stream.queries.cache import Query
from qarma.stream.refusals import Unknown
from qarma.stream.web import parameters as given
from qarma.stream.web.decision_pages import show_alert_set, show_decisions, show_trial
from qarma.stream.web.entity_charts import chart_entity
from qarma.stream.web.fleet import add_labels, explain_alerts, list_fleet, list_near, list_sent
from qarma.stream.web.layout import (
    PAGE_SIZE,
    answer_page,
    list_rules_in_force,
    load_templates,
    render,
)
from qarma.stream.web.machines import list_machines
from qarma.stream.web.readings import Rounder
from qarma.stream.web.record_pages import list_past_alerts, show_record
from qarma.stream.web.rule_health import find_silences, list_alert_rules
from qarma.stream.web.rule_pages import describe_table, show_rule
from qarma.stream.web.site import Site

_ALERTS_SHOWN, _NEAR_SHOWN = 6, 3
_TABULATED_HISTORIES = 20
_SEARCH = given.text("q", "", default="")
_FIRST_MACHINE = replace(given.OFFSET, name="machines")
_CHARTED = given.text("histories", "", enum=["50", "200", "1000", "5000"], default="200")


def add_pages(router: web.UrlDispatcher, site: Site) -> None:
    load_templates(site.options.zone)  # so that no request waits for this
    for path, handler in {
        "/": _show_overview,
        "/view/fleet": _show_fleet,
        "/view/rules/{id}": show_rule,
        "/view/entities/{id:[^/]+}": _show_entity,
        "/view/alert-set": show_alert_set,
        "/view/new-rule": show_trial,
        "/view/decisions": show_decisions,
        "/view/record": show_record,
    }.items():
        router.add_get(path, partial(answer_page, site, handler))


async def _show_overview(site: Site, request: web.Request) -> web.Response:
    silences = await find_silences(site)
    table, listing, (near, all_near), alert_rules, recent = await asyncio.gather(
        describe_table(site, request),
        list_fleet(site, "", 0, _ALERTS_SHOWN, silences),
        list_near(site, "", _NEAR_SHOWN),
        list_alert_rules(site),
        list_sent(site, _ALERTS_SHOWN),
    )
    return render(
        site,
        "overview.html",
        listing=listing,
        near=near,
        all_near=all_near,
        alert_rules=alert_rules,
        silences=silences,
        recent=recent and list(map(site.governance.annotate, recent)),
        add_labels=partial(add_labels, labels=site.queries.labels),
        example=_make_example_event(site.options),
        **table,
    )


async def _show_fleet(site: Site, request: web.Request) -> web.Response:
    query = given.read_query(request, (_SEARCH, given.OFFSET, _FIRST_MACHINE), from_form=True)
    search, silences = query["q"].strip(), await find_silences(site)
    listing, (near, all_near), machines = await asyncio.gather(
        list_fleet(site, search, query["offset"], PAGE_SIZE, silences),
        list_near(site, search, PAGE_SIZE),
        list_machines(site, search, query["machines"]),
    )
    return render(
        site,
        "fleet.html",
        listing=listing,
        near=near,
        all_near=all_near,
        machines=machines,
        first_machine=query["machines"],
        silences=silences,
        snoozes=site.governance.list_snoozes(),
        search=search,
        offset=query["offset"],
        page_size=PAGE_SIZE,
    )


async def _show_entity(site: Site, request: web.Request) -> web.Response:
    name, queries = read_segment(request.match_info["id"]), site.queries
    count = int(given.read_query(request, [_CHARTED], from_form=True)["histories"])
    histories = []
    with suppress(Unknown):  # its alerts may have outlived its readings
        histories = await queries.list_histories(name, _TABULATED_HISTORIES)
    firing, in_force = await site.access.fetch_open_alerts(name), list_rules_in_force(site)
    past, silences = await asyncio.gather(
        list_past_alerts(site, name, request), find_silences(site)
    )
    alerts = [*firing, *past.alerts]
    if not (histories or firing or past.total):
        raise Unknown("no reading of this machine is stored, and no alert")
    changes = queries.rules.decided.record.changes
    key = ("chart", name, count, changes, *(alert.id + alert.status for alert in alerts[:3]))
    draw = partial(chart_entity, queries, site.options, name, count, alerts)
    chart = await queries.latest(Query(key, draw), is_vital=True) if histories else None
    snoozes = [each for each in site.governance.list_snoozes() if each.entity == name]
    fired = [add_labels(rule, queries.labels) for alert in firing for rule in alert.rules]
    return render(
        site,
        "entity.html",
        entity=name,
        still_open=await explain_alerts(site, name, firing, in_force, silences),
        past=past,
        snooze=snoozes[0] if snoozes else None,
        silences=silences,
        drawn=chart,
        normal=queries.rules.model.derivation.fleet,
        charted=count,
        counts=list(map(int, _CHARTED.schema.enum)),
        meanings={item.name: item.meaning for item in (await queries.catalog()).derived},
        histories=histories,
        names=sorted({item for history in histories for item in history.values}),
        rounder=Rounder([*in_force, *fired]),
    )


def _make_example_event(options: EventOptions) -> str | None:
    """Only of flat events: whoever names another shape has a producer of it already."""
    if options.envelope or options.events_in or options.tag or options.baskets:
        return None
    event = {(*options.entity, "entity")[0]: "pump-7"}
    event[(*options.time, "time")[0]] = "2026-01-05T10:00:00Z"
    return json.dumps({**event, "vibration": 4.2})
