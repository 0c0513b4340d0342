"""The pages, rendered on the server. A small script refreshes them.

They only read: their buttons post to the JSON routes.
"""

import asyncio
import json
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from aiohttp import web

from qarma.core.base.arrays import Ints
from qarma.core.events.options import EventOptions
from qarma.core.rules.rendered import RenderedRule
from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.queries.catalog import Catalog, RuleFilter
from qarma.stream.refusals import Refusal
from qarma.stream.web import parameters as given
from qarma.stream.web.entity_charts import chart_entity
from qarma.stream.web.fleet import explain_alerts, list_fleet, list_near, list_sent
from qarma.stream.web.layout import answer_page, load_templates, render
from qarma.stream.web.rule_health import find_silences, list_alert_rules
from qarma.stream.web.rule_lookup import look_up_rule
from qarma.stream.web.site import Site

PAGE_SIZE = 25
_DECISIONS_AT_ONCE = 50
_SETS_AT_ONCE = 10
_PLOTTED = 600
_ALERTS_SHOWN = 6
_TABULATED_HISTORIES = 20
_SEARCH = given.text("q", "", default="")
_TYPED = (given.text("text", "", default=""), given.text("target", ""))
_CHARTED = given.text("histories", "", enum=["50", "200", "1000", "5000"], default="200")


def add_pages(router: web.UrlDispatcher, site: Site) -> None:
    load_templates(site.options.zone)  # so that no request waits for this
    for path, handler in {
        "/": _show_overview,
        "/view/fleet": _show_fleet,
        "/view/rules/{id}": _show_rule,
        "/view/entities/{id:[^/]+}": _show_entity,
        "/view/alert-set": _show_alert_set,
        "/view/new-rule": _show_trial,
        "/view/decisions": _show_decisions,
    }.items():
        router.add_get(path, partial(answer_page, site, handler))


async def _show_overview(site: Site, request: web.Request) -> web.Response:
    queries, catalog = site.queries, await site.queries.catalog()
    query = given.read_query(request, (*given.FILTERS, given.OFFSET), from_form=True)
    query["sort"] = query["sort"] or "confidence"
    wanted = RuleFilter(*(query[name] for name in RuleFilter._fields))
    chosen = await in_thread(catalog.select, wanted)
    page = chosen[query["offset"] :][:PAGE_SIZE]
    rules, plot = catalog.renderer(page).objects(), await in_thread(_make_plot, catalog, chosen)
    listing, alert_rules, silences, recent, current, rejected = await asyncio.gather(
        list_fleet(site, "", 0, _ALERTS_SHOWN),
        list_alert_rules(site),
        find_silences(site),
        list_sent(site, _ALERTS_SHOWN),
        queries.latest(queries.current(catalog.model, catalog.rules.take(page))),
        queries.latest(Query("rejected", lambda: queries.read_dead_letters(3))),
    )
    asked = {name: request.query[name] for name in query if request.query.get(name)}

    def link(path: str = "/", **changes: Any) -> str:
        merged = asked | {"offset": None} | changes
        return f"{path}?{urlencode({name: value for name, value in merged.items() if value})}"

    return render(
        site,
        "rules.html",
        listing=listing,
        alert_rules=alert_rules,
        silences=silences,
        recent=recent and list(map(site.governance.annotate, recent)),
        query=query,
        link=link,
        total=len(chosen),
        page_size=PAGE_SIZE,
        rules=rules,
        current=current,
        alerting=catalog.alerting_ids,
        plot=plot,
        rejected=rejected,
        example=_make_example_event(site.options),
    )


async def _show_fleet(site: Site, request: web.Request) -> web.Response:
    query = given.read_query(request, (_SEARCH, given.OFFSET), from_form=True)
    listing, near, silences = await asyncio.gather(
        list_fleet(site, query["q"], query["offset"], PAGE_SIZE),
        list_near(site, query["q"]),
        find_silences(site),
    )
    return render(
        site,
        "fleet.html",
        listing=listing,
        near=near,
        silences=silences,
        snoozes=site.governance.list_snoozes(),
        search=query["q"].strip(),
        offset=query["offset"],
        page_size=PAGE_SIZE,
    )


async def _show_rule(site: Site, request: web.Request) -> web.Response:
    found = await look_up_rule(site, request.match_info["id"])
    ask = site.queries.answer if found.is_retired else site.queries.latest
    counted, alert_rules = await asyncio.gather(ask(found.counts), list_alert_rules(site))
    items = {condition.item for condition in found.rule.antecedent}
    return render(
        site,
        "rule.html",
        rule=found.rule,
        counted=counted,
        record=next((each for each in alert_rules if each.id == found.rule.id), None),
        derived=[item for item in (await site.queries.catalog()).derived if item.name in items],
    )


async def _show_entity(site: Site, request: web.Request) -> web.Response:
    name, queries = request.match_info["id"], site.queries
    count = int(given.read_query(request, [_CHARTED], from_form=True)["histories"])
    histories = await queries.list_histories(name, _TABULATED_HISTORIES)
    firing = await site.access.fetch_open_alerts(name)
    still_open, sent, silences = await asyncio.gather(
        explain_alerts(site, name, firing), list_sent(site), find_silences(site)
    )
    resolved = {a.id: a for a in sent or () if a.entity == name and a.status == "resolved"}
    alerts = [*firing, *resolved.values()]
    changes = queries.rules.decided.record.changes
    key = ("chart", name, count, changes, *(alert.id + alert.status for alert in alerts[:3]))
    draw = partial(chart_entity, queries, site.options, name, count, alerts)
    chart = await queries.latest(Query(key, draw), is_vital=True)
    snoozes = [each for each in site.governance.list_snoozes() if each.entity == name]
    return render(
        site,
        "entity.html",
        entity=name,
        still_open=still_open,
        resolved=list(map(site.governance.annotate, resolved.values())),
        snooze=snoozes[0] if snoozes else None,
        silences=silences,
        drawn=chart,
        normal=queries.rules.model.derivation.fleet,
        charted=count,
        counts=list(map(int, _CHARTED.schema.enum)),
        meanings={item.name: item.meaning for item in (await queries.catalog()).derived},
        histories=histories,
        names=sorted({item for history in histories for item in history.values}),
    )


async def _show_alert_set(site: Site, request: web.Request) -> web.Response:
    query = given.read_query(request, [given.OFFSET], from_form=True)
    sets, waiting = site.governance.describe_sets(), site.governance.records.query_candidate()
    alert_sets = site.queries.rules.model.alert_sets
    rules, silences, scores, candidate = await asyncio.gather(
        list_alert_rules(site),
        find_silences(site),
        site.queries.latest(site.queries.live_scores()),
        site.queries.latest(waiting) if waiting else asyncio.sleep(0),
    )
    return render(
        site,
        "alert_set.html",
        sets=sets,
        rules=rules,
        silences=silences,
        candidate=candidate,
        alert_sets=alert_sets,
        scores=scores or {},
        offset=query["offset"],
        page_size=_SETS_AT_ONCE,
    )


async def _show_trial(site: Site, request: web.Request) -> web.Response:
    """A typed rule's record. Only this page offers to add the rule."""
    typed = given.read_query(request, _TYPED, from_form=True)
    trial, refusal = None, None
    try:
        trial = await site.governance.try_rule(**typed) if typed["text"] else None
    except Refusal as error:
        refusal = error
    code = refusal.status if refusal else 200
    return render(site, "trial.html", code, typed=typed, trial=trial, refusal=refusal)


async def _show_decisions(site: Site, request: web.Request) -> web.Response:
    offset = given.read_query(request, [given.OFFSET], from_form=True)["offset"]
    listed = site.governance.list_decisions(_DECISIONS_AT_ONCE, offset)
    return render(
        site, "decisions.html", listed=listed, offset=offset, page_size=_DECISIONS_AT_ONCE
    )


class _Plot(NamedTuple):
    points: list[tuple[float, float]]
    alerting: list[RenderedRule]
    most_support: float
    least_confidence: float


def _make_plot(catalog: Catalog, chosen: Ints) -> _Plot:
    """An even sample of the chosen rules, and all of them that alert."""
    alerting = chosen[catalog.alerting[chosen]]
    sample = np.sort(chosen)[:: -(-len(chosen) // _PLOTTED) or 1]
    support, confidence = catalog.measure("support"), catalog.measure("confidence")
    return _Plot(
        list(zip(support[sample].tolist(), confidence[sample].tolist(), strict=True)),
        catalog.renderer(alerting).objects(),
        float(support[chosen].max(initial=0)),
        float(confidence[chosen].min(initial=1)),
    )


def _make_example_event(options: EventOptions) -> str | None:
    """Only of flat events: whoever names another shape has a producer of it already."""
    if options.envelope or options.events_in or options.tag or options.baskets:
        return None
    event = {(*options.entity, "entity")[0]: "pump-7"}
    event[(*options.time, "time")[0]] = "2026-01-05T10:00:00Z"
    return json.dumps({**event, "vibration": 4.2})
