"""The table of mined rules, and the page of one rule."""

import asyncio
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import urlencode

import numpy as np
from aiohttp import web

from qarma.core.base.arrays import Ints
from qarma.core.governance.kept_sets import KeptSet, find_target
from qarma.core.histories.derived.wording import name_item
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.rendered import CurrentCounts, RenderedRule
from qarma.stream.answers.decisions import Decided
from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.queries.catalog import Catalog, RuleFilter
from qarma.stream.web import parameters as given
from qarma.stream.web.layout import PAGE_SIZE, render
from qarma.stream.web.rule_health import list_alert_rules
from qarma.stream.web.rule_lookup import look_up_rule
from qarma.stream.web.site import Site

_PLOTTED = 600


class _Row(NamedTuple):
    rule: RenderedRule
    decided: Decided
    current: CurrentCounts | None
    is_retired: bool  # so it is not counted again


class _Found(NamedTuple):
    order: Ints  # the catalog's numbers, and those of `retired`, which go on from there
    listed: Ints  # only the catalog's
    retired: dict[int, RenderedRule]


async def describe_table(site: Site, request: web.Request) -> dict[str, Any]:
    """All that rule_table.html shows."""
    queries, catalog = site.queries, await site.queries.catalog()
    query = given.read_query(request, (*given.FILTERS, given.OFFSET), from_form=True)
    is_ranked = bool((query["q"] or "").strip()) and not query["sort"]
    query["sort"] = query["sort"] or "confidence"
    wanted = RuleFilter(*(query[name] for name in RuleFilter._fields))
    disabled = [each.kept for each in queries.rules.decided.disabled.values()]
    found = await in_thread(_find_rules, catalog, wanted, disabled, is_ranked)
    page = found.order[query["offset"] :][:PAGE_SIZE]
    listed = page[page < len(catalog.rules)]
    current, rejected, plot = await asyncio.gather(
        queries.latest(queries.current(catalog.model, catalog.rules.take(listed))),
        queries.latest(Query("rejected", lambda: queries.read_dead_letters(3))),
        in_thread(_make_plot, catalog, found.listed),
    )
    rules = dict(zip(listed.tolist(), catalog.renderer(listed).objects(), strict=True))
    rules |= found.retired
    counts = dict(zip(listed.tolist(), current or [], strict=False))
    rows = [
        _Row(
            rules[n], site.governance.describe_rule(rules[n].id), counts.get(n), n in found.retired
        )
        for n in page.tolist()
    ]
    asked = {name: request.query[name] for name in query if request.query.get(name)}

    def link(path: str = "/", **changes: Any) -> str:
        merged = asked | {"offset": None} | changes
        return f"{path}?{urlencode({name: value for name, value in merged.items() if value})}"

    return {
        "query": query,
        "link": link,
        "total": len(found.order),
        "page_size": PAGE_SIZE,
        "rule_rows": rows,
        "is_ranked": is_ranked,
        "sorted_as_asked": "sort" in asked,
        "alerting": catalog.alerting_ids,
        "plot": plot,
        "rejected": rejected,
    }


async def show_rule(site: Site, request: web.Request) -> web.Response:
    found = await look_up_rule(site, request.match_info["id"])
    ask = site.queries.answer if found.is_retired else site.queries.latest
    counted, alert_rules = await asyncio.gather(ask(found.counts), list_alert_rules(site))
    derived = (await site.queries.catalog()).derived
    # The others are said in words in the rule itself.
    items = {
        c.item for c in found.rule.antecedent if not name_item(c.item) or found.rule.is_unusual
    }
    return render(
        site,
        "rule.html",
        rule=found.rule,
        counted=counted,
        record=next((each for each in alert_rules if each.id == found.rule.id), None),
        meanings={item.name: item.meaning for item in derived if item.name in items},
    )


def _find_rules(
    catalog: Catalog, wanted: RuleFilter, disabled: list[KeptSet], is_ranked: bool
) -> _Found:
    """If ranked, the rules in force lead, and then the disabled ones: thousands may match."""
    listed = catalog.select(wanted)
    if not (wanted.q or "").strip() or wanted.alerting:
        return _Found(listed, listed, {})
    banned = RuleArrays.concat([_to_arrays(kept, catalog) for kept in disabled])
    is_disabled = np.isin(catalog.rules.ids, banned.ids)
    unlisted = banned.take(np.flatnonzero(~np.isin(banned.ids, catalog.rules.ids[is_disabled])))
    others = Catalog(replace(catalog.model, rules=unlisted), catalog.labels)
    chosen = others.select(wanted)
    rendered = others.renderer(chosen[chosen < len(unlisted)]).objects()
    retired = dict(enumerate(rendered, len(catalog.rules)))
    numbers = np.array(list(retired), listed.dtype)
    if not is_ranked:
        return _Found(np.append(listed, numbers), listed, retired)
    alerts, is_off = catalog.alerting[listed], is_disabled[listed]
    parts = listed[alerts], listed[is_off & ~alerts], numbers, listed[~(alerts | is_off)]
    return _Found(np.concatenate(parts), listed, retired)


def _to_arrays(kept: KeptSet, catalog: Catalog) -> RuleArrays:
    number = find_target(kept.targets[0].asked, catalog.model.options.alert_targets)
    return kept.only_rule.to_arrays(-1 if number is None else number)


class _Plot(NamedTuple):
    points: list[tuple[float, float]]
    is_sample: bool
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
        len(sample) < len(chosen),
        catalog.renderer(alerting).objects(),
        float(support[chosen].max(initial=0)),
        float(confidence[chosen].min(initial=1)),
    )
