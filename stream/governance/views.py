"""What has been decided. Nothing here waits for Kafka or counts histories."""

import time
from collections import Counter

from msgspec.structs import asdict, replace

from qarma.core.governance.decision_state import show_time
from qarma.core.governance.kept_sets import KeptSet
from qarma.core.governance.subjects import Subject
from qarma.stream.answers.alerts import ListedAlert
from qarma.stream.answers.decisions import (
    Acknowledgement,
    AlertSet,
    AlertSets,
    Decided,
    Decisions,
    Feedback,
    NamedRule,
    RuleInForce,
    Snooze,
    Statement,
)
from qarma.stream.shards.published_rules import PublishedRules


class Views:
    def __init__(self, rules: PublishedRules) -> None:
        self._rules, self._decided = rules, rules.decided

    def describe_sets(self) -> AlertSets:
        decided, effective = self._decided, self._rules.effective
        return AlertSets(
            promote=decided.promote,
            awaits_approval=decided.awaits_approval,
            in_force=decided.current.number if decided.current else None,
            candidate=effective.candidate.kept.id if effective.candidate else None,
            rules=[
                RuleInForce(**asdict(self.describe_rule(r.id)), id=r.id, text=r.text, target=t.name)
                for t, r in effective.kept.list_rules()
            ],
            sets=[
                AlertSet(
                    s.number, show_time(s.time), s.source, s is decided.current, _name_rules(s.kept)
                )
                for s in reversed(decided.sets)
            ],
            disabled=[
                replace(_name_rules(disabled.kept)[0], time=show_time(disabled.time))
                for disabled in decided.disabled.values()
            ],
            suppressed=[
                NamedRule(rule.id, rule.text, target, resembles=disabled)
                for target, rule, disabled in effective.suppressed
            ],
        )

    def describe_rule(self, rule_id: str) -> Decided:
        pinned = self._decided.pinned.get(rule_id)
        found = self._decided.outcomes.get(rule_id, Counter())
        return Decided(
            pinned=pinned is not None,
            typed=pinned is not None and pinned.is_typed,
            disabled=rule_id in self._decided.disabled,
            feedback=Feedback(found.total(), found["real_fault"], found["false_alarm"]),
            last_decision=self._decided.find_latest(Subject("rule", rule_id)),
        )

    def annotate(self, alert: ListedAlert) -> ListedAlert:
        """The alert, with its acknowledgement and its entity's snooze if it has them."""
        said = None
        if seen := self._decided.acknowledgements.get(alert.id):
            findings = [
                Statement(s.number, show_time(s.time), s.outcome, s.clears_outcome, s.note, s.by)
                for s in seen.statements
            ]
            said = Acknowledgement(show_time(seen.time), seen.outcome, seen.note, seen.by, findings)
        return replace(alert, acknowledgement=said, snoozed_until=self.find_snooze(alert.entity))

    def is_seen_to(self, alert_id: str, entity: str) -> bool:
        return alert_id in self._decided.acknowledgements or bool(self.find_snooze(entity))

    def find_snooze(self, entity: str) -> str | None:
        """When the entity's snooze ends, if it is snoozed."""
        is_snoozed = self._decided.is_snoozed(entity, time.time())
        return show_time(self._decided.snoozed_until[entity]) if is_snoozed else None

    def list_snoozes(self) -> list[Snooze]:
        return [
            Snooze(entity, until, show_time(decision.time), decision.note, decision.by)
            for entity, decision in self._decided.snoozes.items()
            if (until := self.find_snooze(entity))
        ]

    def list_decisions(self, limit: int, offset: int) -> Decisions:
        """The newest first."""
        entries, active = list(reversed(self._decided.entries.items())), self._decided.record.active
        shown = entries[offset:][:limit]
        listed = [replace(own, can_undo=True) if name in active else own for name, own in shown]
        return Decisions(len(entries), listed)


def _name_rules(kept: KeptSet) -> list[NamedRule]:
    return [NamedRule(rule.id, rule.text, target.name) for target, rule in kept.list_rules()]
