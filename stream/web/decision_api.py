"""The JSON routes that make and list decisions."""

from typing import Any

from qarma.core.governance.results import DecisionEntry
from qarma.stream.answers.decisions import AlertSets, Decisions, Snoozes, Trial, WaitingCandidate
from qarma.stream.governance.decision_service import (
    MOST_IN_NAME,
    MOST_IN_NOTE,
    MOST_IN_RULE,
    OUTCOMES,
)
from qarma.stream.web import parameters as given
from qarma.stream.web.routes import Routes
from qarma.stream.web.site import Site

DECISION_ROUTES = Routes()
_route = DECISION_ROUTES.add

_SIGNED = (
    given.text("note", "Why, as plain text.", max_length=MOST_IN_NOTE, default=""),
    given.text("by", "Who decides. It is not checked.", max_length=MOST_IN_NAME, default=""),
)
_SEEN = given.Parameter(
    "seen",
    "The number of the latest decision that you know of, or 0. If a later one is about the same "
    "subject, yours is refused.",
    given.Schema("integer", minimum=0),
)
_GUARDED = (*_SIGNED, _SEEN)
_CANDIDATE = given.text("candidate", "Its id, so as not to approve one that has come since.")
_SET = given.Parameter("set", "Its number; by default, the one before.", given.Schema("integer"))
_TARGET = given.text("target", "Needed if the service has several.")
_TYPED = (
    given.text(
        "text", "Such as: vibration >= 7 and heat >= 80", required=True, max_length=MOST_IN_RULE
    ),
    _TARGET,
    given.switch("accept", "Put it in force. Otherwise only its record is shown."),
)
_OUTCOME = given.text("outcome", "What was found; or unknown, to clear that.", enum=[*OUTCOMES])
_LENGTH = given.text("for", "Such as 8h, 1h30m or 2 days.", required=True)
_RECORDED = (
    given.text("at", "When it began. By default, now."),
    given.text("until", "When it was over, if the service has --failure-end."),
    _TARGET,
)
_WITHDRAWN = (given.text("at", "Any time within it. By default, the latest failure."), _TARGET)
_EXCLUDED = (
    given.Parameter(
        "entities",
        "Their names. An empty list means all.",
        given.Schema("array", items=given.Schema("string")),
        required=True,
    ),
    given.text("from", "When it begins. By default, now."),
    given.text("until", "When it ends."),
    given.text("for", "Or how long it lasts, such as 8h."),
)
_RELEARNED_FROM = given.text("from", "Learn from the readings since then. By default, from all.")
_CONFIRM = given.text("confirm", "The entity's name once more.", required=True)


@_route("/alert-sets")
async def alert_sets(site: Site) -> AlertSets:
    """The alert rules in force, the disabled ones, and every alert set that has been in force."""
    await site.governance.wait_until_current()
    return site.governance.describe_sets()


@_route("/alert-sets/rollback", method="POST", body=(_SET, *_GUARDED))
async def roll_back(site: Site, set: int | None, **body: Any) -> DecisionEntry:
    """Put an earlier alert set in force. The next new one then waits for approval."""
    return await site.governance.roll_back(set, **body)


@_route("/candidate")
async def candidate(site: Site) -> WaitingCandidate:
    """The alert set that waits for approval, scored beside the one in force."""
    await site.governance.wait_until_current()
    query = site.governance.records.query_candidate()
    return WaitingCandidate(await site.queries.answer(query) if query else None)


@_route("/candidate/approve", method="POST", body=(_CANDIDATE, *_GUARDED))
async def approve(site: Site, candidate: str | None, **body: Any) -> DecisionEntry:
    """Put the candidate in force."""
    return await site.governance.approve(candidate, **body)


@_route("/rules", method="POST", body=(*_TYPED, *_GUARDED))
async def add_rule(site: Site, text: str, target: str | None, accept: bool, **body: Any) -> Trial:
    """Show a typed rule's record on the stored histories; with `accept`, also add the rule."""
    return await site.governance.try_rule(text, target, accept, **body)


@_route("/rules/{id}/pin", method="POST", body=_GUARDED)
async def pin(site: Site, rule_id: str, **body: Any) -> DecisionEntry:
    """Keep a rule alerting, whichever alert set is in force."""
    return await site.governance.pin(rule_id, **body)


@_route("/rules/{id}/unpin", method="POST", body=_GUARDED)
async def unpin(site: Site, rule_id: str, **body: Any) -> DecisionEntry:
    """Undo a pin, or remove a typed rule."""
    return await site.governance.unpin(rule_id, **body)


@_route("/rules/{id}/disable", method="POST", body=_GUARDED)
async def disable(site: Site, rule_id: str, **body: Any) -> DecisionEntry:
    """Keep a rule from alerting, and also later ones that differ only in their thresholds."""
    return await site.governance.disable(rule_id, **body)


@_route("/rules/{id}/enable", method="POST", body=_GUARDED)
async def enable(site: Site, rule_id: str, **body: Any) -> DecisionEntry:
    """Let a disabled rule alert again. One that was pinned or typed is so again."""
    return await site.governance.enable(rule_id, **body)


@_route("/alerts/{id}/acknowledge", method="POST", body=(_OUTCOME, *_GUARDED))
async def acknowledge(site: Site, alert_id: str, outcome: str | None, **body: Any) -> DecisionEntry:
    """Say that an alert was seen, and what was found. Send it again to add or correct that."""
    return await site.governance.acknowledge(alert_id, outcome, **body)


@_route("/alerts/{id}/close", method="POST", body=_GUARDED)
async def close(site: Site, alert_id: str, **body: Any) -> DecisionEntry:
    """End an open alert that no reading will resolve, as when its entity is gone."""
    return await site.governance.close(alert_id, **body)


@_route("/entities/{id}/snooze", method="POST", body=(_LENGTH, *_GUARDED))
async def snooze(site: Site, entity: str, **body: Any) -> DecisionEntry:
    """Open no alert for an entity for a while."""
    return await site.governance.snooze(entity, body.pop("for"), **body)


@_route("/entities/{id}/unsnooze", method="POST", body=_GUARDED)
async def unsnooze(site: Site, entity: str, **body: Any) -> DecisionEntry:
    """End a snooze early."""
    return await site.governance.unsnooze(entity, **body)


@_route("/entities/{id}/record-failure", method="POST", body=(*_RECORDED, *_SIGNED))
async def record_failure(site: Site, entity: str, **body: str) -> DecisionEntry:
    """Record a failure that no event has told of."""
    return await site.governance.record_failure(entity, **body)


@_route("/entities/{id}/withdraw", method="POST", body=(*_WITHDRAWN, *_SIGNED))
async def withdraw(site: Site, entity: str, **body: str) -> DecisionEntry:
    """Take back a failure, with all the histories that belong to it."""
    return await site.governance.withdraw(entity, **body)


@_route("/exclusions", method="POST", body=(*_EXCLUDED, *_SIGNED))
async def exclude(site: Site, entities: list[str], **body: str) -> DecisionEntry:
    """Leave a period out of learning, scores, trends and alerts."""
    period = body.pop("from"), body.pop("until"), body.pop("for")
    return await site.governance.exclude(entities, *period, **body)


@_route("/relearn", method="POST", body=(_EXCLUDED[0], _RELEARNED_FROM, *_SIGNED))
async def relearn(site: Site, entities: list[str], **body: str) -> DecisionEntry:
    """Have the next remine learn again what is normal."""
    start = body.pop("from")
    return await site.governance.relearn(entities, start, **body)


@_route("/entities/{id}/forget", method="POST", body=(_CONFIRM, *_SIGNED))
async def forget(site: Site, entity: str, **body: str) -> DecisionEntry:
    """Delete an entity's histories for good, and end its alerts."""
    return await site.governance.forget(entity, **body)


@_route("/decisions/{id}/undo", method="POST", body=_SIGNED)
async def undo(site: Site, number: str, **body: str) -> DecisionEntry:
    """Undo a correction, by its number."""
    return await site.governance.undo(number, **body)


@_route("/snoozes")
async def snoozes(site: Site) -> Snoozes:
    """The entities that are snoozed now."""
    await site.governance.wait_until_current()
    return Snoozes(site.governance.list_snoozes())


@_route("/decisions", given.limit(100, 10_000), given.OFFSET)
async def decisions(site: Site, limit: int, offset: int) -> Decisions:
    """All that was decided, with its time, the newest first."""
    await site.governance.wait_until_current()
    return site.governance.list_decisions(limit, offset)
