"""The pages on which a team decides. They only read: their buttons post to the JSON routes."""

import asyncio

from aiohttp import web

from qarma.stream.refusals import Refusal
from qarma.stream.web import parameters as given
from qarma.stream.web.layout import Layout
from qarma.stream.web.rule_health import RuleHealth
from qarma.stream.web.site import Site

_PAGE_SIZE = 50
_SETS_AT_ONCE = 10
_TYPED = (given.text("text", "", default=""), given.text("target", ""))


class DecisionPages:
    def __init__(self, site: Site, layout: Layout) -> None:
        self._queries, self._governance = site.queries, site.governance
        self._layout, self._health = layout, RuleHealth(site)

    async def alert_set(self, request: web.Request) -> web.Response:
        query = given.read_query(request, [given.OFFSET], from_form=True)
        sets, waiting = self._governance.describe_sets(), self._governance.query_candidate()
        alert_sets = self._queries.rules.model.alert_sets
        rules, silences, scores, candidate = await asyncio.gather(
            self._health.list_rules(),
            self._health.find_silences(),
            self._queries.latest(self._queries.live_scores()),
            self._queries.latest(waiting) if waiting else asyncio.sleep(0),
        )
        return self._layout.render(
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

    async def trial(self, request: web.Request) -> web.Response:
        """A typed rule's record. Only this page offers to add the rule."""
        typed = given.read_query(request, _TYPED, from_form=True)
        trial, refusal = None, None
        try:
            trial = await self._governance.try_rule(**typed) if typed["text"] else None
        except Refusal as error:
            refusal = error
        code = refusal.status if refusal else 200
        return self._layout.render("trial.html", code, typed=typed, trial=trial, refusal=refusal)

    async def decisions(self, request: web.Request) -> web.Response:
        offset = given.read_query(request, [given.OFFSET], from_form=True)["offset"]
        listed = self._governance.list_decisions(_PAGE_SIZE, offset)
        return self._layout.render(
            "decisions.html", listed=listed, offset=offset, page_size=_PAGE_SIZE
        )
