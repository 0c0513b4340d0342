"""The pages of the alert set, of a typed rule, and of all decisions."""

import asyncio
from functools import partial

from aiohttp import web

from qarma.core.governance.kept_sets import KeptRule
from qarma.core.governance.subjects import ALERT_SET
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.stream.governance.decision_service import FORESEEN
from qarma.stream.governance.wording import in_plain_words
from qarma.stream.refusals import Refusal
from qarma.stream.web import parameters as given
from qarma.stream.web.layout import render
from qarma.stream.web.rule_health import find_silences, list_alert_rules
from qarma.stream.web.site import Site

_DECISIONS_AT_ONCE = 50
_SETS_AT_ONCE = 10
_TYPED = (given.text("text", "", default=""), given.text("target", ""))
_FORESEEN = (
    given.text("after", "", enum=FORESEEN),
    given.text("rule", "", default=""),
    given.Parameter("set", "", given.Schema("integer")),
)


async def show_alert_set(site: Site, request: web.Request) -> web.Response:
    query = given.read_query(request, [given.OFFSET, *_FORESEEN], from_form=True)
    if query["after"]:
        return await _show_effects(site, query["after"], query["rule"], query["set"])
    seen = site.queries.rules.decided.find_latest(ALERT_SET)
    sets, waiting = site.governance.describe_sets(), site.governance.records.query_candidate()
    disabled_by = {r.id: site.governance.describe_rule(r.id).last_decision for r in sets.disabled}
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
        seen=seen,
        disabled_by=disabled_by,
        localize=partial(in_plain_words, zone=site.options.zone),
        find_rule=partial(_find_known_rule, site),
    )


async def _show_effects(site: Site, action: str, rule_id: str, number: int | None) -> web.Response:
    """How a decision would change the alert set. Its dialog asks for this as it opens."""
    effects = await site.governance.foresee(action, rule_id, number)
    describe = partial(_describe, site)
    return render(
        site, "effects.html", effects=effects, action=action, rule_id=rule_id, describe=describe
    )


async def show_trial(site: Site, request: web.Request) -> web.Response:
    """A typed rule's record. Only this page offers to add the rule."""
    typed = given.read_query(request, _TYPED, from_form=True)
    trial, refusal = None, None
    try:
        trial = await site.governance.try_rule(**typed) if typed["text"] else None
    except Refusal as error:
        refusal = error
    if trial:
        typed["seen"] = site.governance.describe_rule(trial.rule.id).last_decision
    code = refusal.status if refusal else 200
    return render(site, "trial.html", code, typed=typed, trial=trial, refusal=refusal)


async def show_decisions(site: Site, request: web.Request) -> web.Response:
    offset = given.read_query(request, [given.OFFSET], from_form=True)["offset"]
    listed = site.governance.list_decisions(_DECISIONS_AT_ONCE, offset)
    return render(
        site,
        "decisions.html",
        listed=listed,
        offset=offset,
        page_size=_DECISIONS_AT_ONCE,
        localize=partial(in_plain_words, zone=site.options.zone),
        find_rule=partial(_find_known_rule, site),
    )


def _find_known_rule(site: Site, rule_id: str) -> RenderedRule | None:
    kept = site.queries.rules.decided.known_rules.get(rule_id)
    return _describe(site, kept.only_rule) if kept else None


def _describe(site: Site, rule: KeptRule) -> RenderedRule:
    """Enough to say it in words. A page may name hundreds, so no measure is worked out."""
    conditions = [*rule.conditions, rule.consequent.condition]
    *antecedent, then = (RenderedCondition.of(each, site.queries.labels) for each in conditions)
    counts = rule.count, rule.antecedent_count
    return RenderedRule(rule.id, rule.text, antecedent, then, *counts, None, None, None, None, None)
