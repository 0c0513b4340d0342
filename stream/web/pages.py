"""The pages, rendered on the server. A small script refreshes them."""

import asyncio
import json
from typing import Any
from urllib.parse import urlencode

import numpy as np
from aiohttp import web
from msgspec import to_builtins

from qarma.core.base.arrays import Ints
from qarma.core.events.options import EventOptions
from qarma.stream.background import in_thread
from qarma.stream.web import parameters as given
from qarma.stream.web.catalog import Catalog
from qarma.stream.web.decision_pages import DecisionPages
from qarma.stream.web.entity_charts import chart_entity
from qarma.stream.web.fleet import Fleet
from qarma.stream.web.frame import Frame
from qarma.stream.web.latest import Latest
from qarma.stream.web.rule_health import RuleHealth
from qarma.stream.web.site import Site

PAGE_SIZE = 25
_PLOTTED = 600
_ALERTS_SHOWN = 6
_TABULATED_HISTORIES = 20
_SEARCH = given.text("q", "", default="")
_CHARTED = given.text("histories", "", enum=["50", "200", "1000", "5000"], default="200")


def add_pages(router: web.UrlDispatcher, site: Site) -> None:
    frame, latest = Frame(site), Latest()
    health = RuleHealth(site, latest)
    pages, deciding = Pages(site, frame, latest, health), DecisionPages(site, frame, latest, health)
    for path, handler in {
        "/": pages.overview,
        "/view/fleet": pages.fleet,
        "/view/rules/{id}": pages.rule,
        "/view/entities/{id:[^/]+}": pages.entity,
        "/view/alert-set": deciding.alert_set,
        "/view/new-rule": deciding.trial,
        "/view/decisions": deciding.decisions,
    }.items():
        router.add_get(path, frame.explaining_refusals(handler))


class Pages:
    def __init__(self, site: Site, frame: Frame, latest: Latest, health: RuleHealth) -> None:
        self._insights, self._governance = site.insights, site.governance
        self._options, self._fleet = site.options, Fleet(site, latest)
        self._frame, self._latest, self._health = frame, latest, health

    async def overview(self, request: web.Request) -> web.Response:
        insights, catalog = self._insights, await self._insights.catalog()
        query = given.read_query(request, (*given.FILTERS, given.OFFSET), from_form=True)
        query["sort"] = query["sort"] or "confidence"
        chosen = await in_thread(catalog.select, query)
        page = chosen[query["offset"] :][:PAGE_SIZE]
        rules = to_builtins(catalog.renderer(page).objects())
        plot = await in_thread(_make_plot, catalog, chosen)
        shown = tuple(rule["id"] for rule in rules)
        listing, alert_rules, silences, recent, current, rejected = await asyncio.gather(
            self._fleet.list_page("", 0, _ALERTS_SHOWN),
            self._health.list_rules(),
            self._health.find_silences(),
            self._fleet.list_sent(_ALERTS_SHOWN),
            self._latest.get(("current", shown), lambda: insights.current(catalog, page)),
            self._latest.get("rejected", lambda: insights.tail("dead-letter", 3)),
        )
        asked = {name: request.query[name] for name in query if request.query.get(name)}

        def link(path: str = "/", **changes: Any) -> str:
            merged = asked | {"offset": None} | changes
            return f"{path}?{urlencode({name: value for name, value in merged.items() if value})}"

        return self._frame.render(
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
            example=_make_example_event(self._options),
        )

    async def fleet(self, request: web.Request) -> web.Response:
        query = given.read_query(request, (_SEARCH, given.OFFSET), from_form=True)
        listing, silences = await asyncio.gather(
            self._fleet.list_page(query["q"], query["offset"], PAGE_SIZE),
            self._health.find_silences(),
        )
        return self._frame.render(
            "fleet.html",
            listing=listing,
            silences=silences,
            snoozes=self._governance.list_snoozes(),
            search=query["q"].strip(),
            offset=query["offset"],
            page_size=PAGE_SIZE,
        )

    async def rule(self, request: web.Request) -> web.Response:
        rule_id, catalog = request.match_info["id"], await self._insights.catalog()
        alert_rules: list[dict[str, Any]] = []
        if (number := catalog.find(rule_id)) is None:
            rule = counted = await self._governance.rule(rule_id)
        else:
            (rule,) = to_builtins(catalog.renderer(np.array([number])).objects())
            counted, alert_rules = await asyncio.gather(
                self._latest.get(("rule", rule_id), lambda: self._insights.rule(rule_id)),
                self._health.list_rules(),
            )
        items = {condition["item"] for condition in rule["if"]}
        return self._frame.render(
            "rule.html",
            rule=rule | self._governance.describe_rule(rule_id),
            counted=counted,
            record=next((each for each in alert_rules if each["id"] == rule_id), None),
            derived=[item for item in catalog.derived if item.name in items],
        )

    async def entity(self, request: web.Request) -> web.Response:
        name, insights = request.match_info["id"], self._insights
        count = int(given.read_query(request, [_CHARTED], from_form=True)["histories"])
        entity = await insights.entity(name, _TABULATED_HISTORIES)
        still_open, sent, silences = await asyncio.gather(
            self._fleet.explain(name, entity["alerts"]),
            self._fleet.list_sent(),
            self._health.find_silences(),
        )
        own = [alert for alert in sent or () if alert["entity"] == name]
        resolved = {alert["id"]: alert for alert in own if alert["status"] == "resolved"}
        alerts = [*entity["alerts"], *resolved.values()]
        chart = await self._latest.get(
            ("chart", name, count, *(alert["id"] + alert["status"] for alert in alerts[:3])),
            lambda: chart_entity(insights, name, count, alerts),
            is_vital=True,
        )
        snoozes = [each for each in self._governance.list_snoozes() if each["entity"] == name]
        return self._frame.render(
            "entity.html",
            entity=name,
            still_open=still_open,
            resolved=list(map(self._governance.annotate, resolved.values())),
            snooze=snoozes[0] if snoozes else None,
            silences=silences,
            drawn=chart,
            charted=count,
            counts=list(map(int, _CHARTED.schema["enum"])),
            meanings={d.name: d.meaning for d in (await insights.catalog()).derived},
            histories=entity["histories"],
            names=sorted({n for history in entity["histories"] for n in history["values"]}),
        )


def _make_plot(catalog: Catalog, chosen: Ints) -> dict[str, Any]:
    """An even sample of the chosen rules, and all of them that alert."""
    alerting = chosen[catalog.alerting[chosen]]
    sample = np.sort(chosen)[:: -(-len(chosen) // _PLOTTED) or 1]
    support, confidence = catalog.measure("support"), catalog.measure("confidence")
    return {
        "points": list(zip(support[sample].tolist(), confidence[sample].tolist(), strict=True)),
        "alerting": catalog.renderer(alerting).objects(),
        "most_support": float(support[chosen].max(initial=0)),
        "least_confidence": float(confidence[chosen].min(initial=1)),
    }


def _make_example_event(options: EventOptions) -> str | None:
    """Only of flat events: whoever names another shape has a producer of it already."""
    if options.envelope or options.events_in or options.tag or options.baskets:
        return None
    event: dict[str, Any] = {(*options.entity, "entity")[0]: "pump-7"}
    event[(*options.time, "time")[0]] = "2026-01-05T10:00:00Z"
    return json.dumps(event | {"vibration": 4.2})
