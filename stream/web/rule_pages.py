"""The table of mined rules, and the page of one rule."""

import asyncio
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from aiohttp import web

from qarma.core.base.arrays import Ints
from qarma.core.rules.rendered import RenderedRule
from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.queries.catalog import Catalog, RuleFilter
from qarma.stream.web import parameters as given
from qarma.stream.web.layout import PAGE_SIZE, render
from qarma.stream.web.rule_health import list_alert_rules
from qarma.stream.web.rule_lookup import look_up_rule
from qarma.stream.web.site import Site

_PLOTTED = 600


async def describe_table(site: Site, request: web.Request) -> dict[str, Any]:
    """All that rule_table.html shows."""
    queries, catalog = site.queries, await site.queries.catalog()
    query = given.read_query(request, (*given.FILTERS, given.OFFSET), from_form=True)
    query["sort"] = query["sort"] or "confidence"
    wanted = RuleFilter(*(query[name] for name in RuleFilter._fields))
    chosen = await in_thread(catalog.select, wanted)
    page = chosen[query["offset"] :][:PAGE_SIZE]
    rules, plot = catalog.renderer(page).objects(), await in_thread(_make_plot, catalog, chosen)
    current, rejected = await asyncio.gather(
        queries.latest(queries.current(catalog.model, catalog.rules.take(page))),
        queries.latest(Query("rejected", lambda: queries.read_dead_letters(3))),
    )
    asked = {name: request.query[name] for name in query if request.query.get(name)}

    def link(path: str = "/", **changes: Any) -> str:
        merged = asked | {"offset": None} | changes
        return f"{path}?{urlencode({name: value for name, value in merged.items() if value})}"

    return {
        "query": query,
        "link": link,
        "total": len(chosen),
        "page_size": PAGE_SIZE,
        "rules": rules,
        "current": current,
        "alerting": catalog.alerting_ids,
        "plot": plot,
        "rejected": rejected,
    }


async def show_rule(site: Site, request: web.Request) -> web.Response:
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
