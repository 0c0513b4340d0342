"""The pages on which a team decides. They only read: their buttons post to the JSON routes."""

import asyncio

from aiohttp import web

from qarma.stream.governance.refusals import Refusal
from qarma.stream.web import parameters as given
from qarma.stream.web.frame import Frame
from qarma.stream.web.latest import Latest
from qarma.stream.web.rule_health import RuleHealth
from qarma.stream.web.site import Site

_PAGE_SIZE = 50
_SETS_AT_ONCE = 10
_TYPED = (given.text("text", "", default=""), given.text("target", ""))


class DecisionPages:
    def __init__(self, site: Site, frame: Frame, latest: Latest, health: RuleHealth) -> None:
        self._insights, self._governance = site.insights, site.governance
        self._frame, self._latest, self._health = frame, latest, health

    async def alert_set(self, request: web.Request) -> web.Response:
        query = given.read_query(request, [given.OFFSET], from_form=True)
        sets = self._governance.describe_sets()
        waiting, in_force = sets["candidate"], [rule["id"] for rule in sets["rules"]]
        rules, silences, candidate, targets = await asyncio.gather(
            self._health.list_rules(),
            self._health.find_silences(),
            self._latest.get(("candidate", waiting), self._governance.candidate),
            self._latest.get(("targets", *in_force), self._insights.targets),
        )
        return self._frame.render(
            "alert_set.html",
            sets=sets,
            rules=rules,
            silences=silences,
            candidate=candidate,
            targets=targets or [],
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
        return self._frame.render("trial.html", code, typed=typed, trial=trial, refusal=refusal)

    async def decisions(self, request: web.Request) -> web.Response:
        offset = given.read_query(request, [given.OFFSET], from_form=True)["offset"]
        listed = self._governance.list_decisions(_PAGE_SIZE, offset)
        return self._frame.render("decisions.html", **listed, offset=offset, page_size=_PAGE_SIZE)
