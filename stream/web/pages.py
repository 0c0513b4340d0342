"""The pages, rendered on the server. A small script refreshes them."""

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
from qarma.stream.web import parameters as given
from qarma.stream.web.decision_pages import DecisionPages
from qarma.stream.web.entity_charts import chart_entity
from qarma.stream.web.fleet import Fleet
from qarma.stream.web.layout import Layout
from qarma.stream.web.rule_health import RuleHealth
from qarma.stream.web.rule_lookup import look_up_rule
from qarma.stream.web.site import Site

PAGE_SIZE = 25
_PLOTTED = 600
_ALERTS_SHOWN = 6
_TABULATED_HISTORIES = 20
_SEARCH = given.text("q", "", default="")
_CHARTED = given.text("histories", "", enum=["50", "200", "1000", "5000"], default="200")


def add_pages(router: web.UrlDispatcher, site: Site) -> None:
    layout = Layout(site)
    pages, deciding = Pages(site, layout), DecisionPages(site, layout)
    for path, handler in {
        "/": pages.overview,
        "/view/fleet": pages.fleet,
        "/view/rules/{id}": pages.rule,
        "/view/entities/{id:[^/]+}": pages.entity,
        "/view/alert-set": deciding.alert_set,
        "/view/new-rule": deciding.trial,
        "/view/decisions": deciding.decisions,
    }.items():
        router.add_get(path, layout.explaining_refusals(handler))


class Pages:
    def __init__(self, site: Site, layout: Layout) -> None:
        self._site, self._queries, self._governance = site, site.queries, site.governance
        self._layout, self._fleet, self._health = layout, Fleet(site), RuleHealth(site)

    async def overview(self, request: web.Request) -> web.Response:
        queries, catalog = self._queries, await self._queries.catalog()
        query = given.read_query(request, (*given.FILTERS, given.OFFSET), from_form=True)
        query["sort"] = query["sort"] or "confidence"
        wanted = RuleFilter(*(query[name] for name in RuleFilter._fields))
        chosen = await in_thread(catalog.select, wanted)
        page = chosen[query["offset"] :][:PAGE_SIZE]
        rules, plot = catalog.renderer(page).objects(), await in_thread(_make_plot, catalog, chosen)
        listing, alert_rules, silences, recent, current, rejected = await asyncio.gather(
            self._fleet.list_page("", 0, _ALERTS_SHOWN),
            self._health.list_rules(),
            self._health.find_silences(),
            self._fleet.list_sent(_ALERTS_SHOWN),
            queries.latest(queries.current(catalog.model, catalog.rules.take(page))),
            queries.latest(Query("rejected", lambda: queries.read_dead_letters(3))),
        )
        asked = {name: request.query[name] for name in query if request.query.get(name)}

        def link(path: str = "/", **changes: Any) -> str:
            merged = asked | {"offset": None} | changes
            return f"{path}?{urlencode({name: value for name, value in merged.items() if value})}"

        return self._layout.render(
            "rules.html",
            listing=listing,
            alert_rules=alert_rules,
            silences=silences,
            recent=recent and list(map(self._governance.annotate, recent)),
            query=query,
            link=link,
            total=len(chosen),
            page_size=PAGE_SIZE,
            rules=rules,
            current=current,
            alerting=catalog.alerting_ids,
            plot=plot,
            rejected=rejected,
            example=_make_example_event(self._site.options),
        )

    async def fleet(self, request: web.Request) -> web.Response:
        query = given.read_query(request, (_SEARCH, given.OFFSET), from_form=True)
        listing, silences = await asyncio.gather(
            self._fleet.list_page(query["q"], query["offset"], PAGE_SIZE),
            self._health.find_silences(),
        )
        return self._layout.render(
            "fleet.html",
            listing=listing,
            silences=silences,
            snoozes=self._governance.list_snoozes(),
            search=query["q"].strip(),
            offset=query["offset"],
            page_size=PAGE_SIZE,
        )

    async def rule(self, request: web.Request) -> web.Response:
        found = await look_up_rule(self._site, request.match_info["id"])
        ask = self._queries.answer if found.is_retired else self._queries.latest
        counted, alert_rules = await asyncio.gather(ask(found.counts), self._health.list_rules())
        items = {condition.item for condition in found.rule.antecedent}
        return self._layout.render(
            "rule.html",
            rule=found.rule,
            counted=counted,
            record=next((each for each in alert_rules if each.id == found.rule.id), None),
            derived=[
                item for item in (await self._queries.catalog()).derived if item.name in items
            ],
        )

    async def entity(self, request: web.Request) -> web.Response:
        name, queries = request.match_info["id"], self._queries
        count = int(given.read_query(request, [_CHARTED], from_form=True)["histories"])
        histories = await queries.list_histories(name, _TABULATED_HISTORIES)
        firing = await self._site.access.fetch_open_alerts(name)
        still_open, sent, silences = await asyncio.gather(
            self._fleet.explain(name, firing), self._fleet.list_sent(), self._health.find_silences()
        )
        resolved = {a.id: a for a in sent or () if a.entity == name and a.status == "resolved"}
        alerts = [*firing, *resolved.values()]
        key = ("chart", name, count, *(alert.id + alert.status for alert in alerts[:3]))
        draw = partial(chart_entity, queries, name, count, alerts)
        chart = await queries.latest(Query(key, draw), is_vital=True)
        snoozes = [each for each in self._governance.list_snoozes() if each.entity == name]
        return self._layout.render(
            "entity.html",
            entity=name,
            still_open=still_open,
            resolved=list(map(self._governance.annotate, resolved.values())),
            snooze=snoozes[0] if snoozes else None,
            silences=silences,
            drawn=chart,
            charted=count,
            counts=list(map(int, _CHARTED.schema.enum)),
            meanings={item.name: item.meaning for item in (await queries.catalog()).derived},
            histories=histories,
            names=sorted({item for history in histories for item in history.values}),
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
