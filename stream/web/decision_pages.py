"""The pages of the alert set, of a typed rule, and of all decisions."""

import asyncio

from aiohttp import web

from qarma.stream.refusals import Refusal
from qarma.stream.web import parameters as given
from qarma.stream.web.layout import render
from qarma.stream.web.rule_health import find_silences, list_alert_rules
from qarma.stream.web.site import Site

_DECISIONS_AT_ONCE = 50
_SETS_AT_ONCE = 10
_TYPED = (given.text("text", "", default=""), given.text("target", ""))


async def show_alert_set(site: Site, request: web.Request) -> web.Response:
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


async def show_trial(site: Site, request: web.Request) -> web.Response:
    """A typed rule's record. Only this page offers to add the rule."""
    typed = given.read_query(request, _TYPED, from_form=True)
    trial, refusal = None, None
    try:
        trial = await site.governance.try_rule(**typed) if typed["text"] else None
    except Refusal as error:
        refusal = error
    code = refusal.status if refusal else 200
    return render(site, "trial.html", code, typed=typed, trial=trial, refusal=refusal)


async def show_decisions(site: Site, request: web.Request) -> web.Response:
    offset = given.read_query(request, [given.OFFSET], from_form=True)["offset"]
    listed = site.governance.list_decisions(_DECISIONS_AT_ONCE, offset)
    return render(
        site, "decisions.html", listed=listed, offset=offset, page_size=_DECISIONS_AT_ONCE
    )
