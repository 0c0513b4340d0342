"""The ledger and the rules in force, as JSON. Nothing here waits for Kafka or counts histories."""

import time
from collections import Counter
from typing import Any

from qarma.core.governance.kept_sets import KeptRule, KeptSet
from qarma.core.governance.ledger import show_time
from qarma.stream.shards.published_rules import PublishedRules


class Views:
    def __init__(self, rules: PublishedRules) -> None:
        self._rules, self._ledger = rules, rules.ledger

    def describe_sets(self) -> dict[str, Any]:
        ledger, standing = self._ledger, self._rules.standing
        return {
            "promote": ledger.promote,
            "awaits_approval": ledger.awaits_approval,
            "in_force": ledger.current.number if ledger.current else None,
            "candidate": standing.candidate.kept.id if standing.candidate else None,
            "rules": [rule | self.describe_rule(rule["id"]) for rule in name_rules(standing.kept)],
            "sets": [
                {
                    "number": adopted.number,
                    "time": show_time(adopted.time),
                    "source": adopted.source,
                    "in_force": adopted is ledger.current,
                    "rules": name_rules(adopted.kept),
                }
                for adopted in reversed(ledger.sets)
            ],
            "disabled": [
                name_rules(disabled.kept)[0] | {"time": show_time(disabled.time)}
                for disabled in ledger.disabled.values()
            ],
            "suppressed": [
                _name_rule(target, rule) | {"resembles": disabled}
                for target, rule, disabled in standing.suppressed
            ],
        }

    def describe_rule(self, rule_id: str) -> dict[str, Any]:
        """What was decided about a rule, and what became of its alerts."""
        pinned, outcomes = self._ledger.pinned.get(rule_id), self._ledger.outcomes
        found = outcomes.get(rule_id, Counter())
        return {
            "pinned": pinned is not None,
            "typed": pinned is not None and pinned.is_typed,
            "disabled": rule_id in self._ledger.disabled,
            "feedback": {
                "acknowledged": found.total(),
                "real_faults": found["real_fault"],
                "false_alarms": found["false_alarm"],
            },
        }

    def annotate(self, alert: dict[str, Any]) -> dict[str, Any]:
        """The alert, with its acknowledgement and its entity's snooze if it has them."""
        added: dict[str, Any] = {}
        # The alerts topic may hold other people's messages, with any JSON in these fields.
        if seen := self._ledger.acknowledgements.get(str(alert.get("id"))):
            said = {"outcome": seen.outcome, "note": seen.note, "by": seen.by}
            added["acknowledgement"] = {"time": show_time(seen.time), **said}
        if until := self.find_snooze(str(alert.get("entity"))):
            added["snoozed_until"] = until
        return alert | added

    def find_snooze(self, entity: str) -> str | None:
        """When the entity's snooze ends, if it is snoozed."""
        until = self._ledger.snoozed_until.get(entity, 0.0)
        return show_time(until) if entity in self._ledger.snoozes and until > time.time() else None

    def list_snoozes(self) -> list[dict[str, Any]]:
        return [
            {
                "entity": entity,
                "until": until,
                "time": show_time(d.time),
                "note": d.note,
                "by": d.by,
            }
            for entity, d in self._ledger.snoozes.items()
            if (until := self.find_snooze(entity))
        ]

    def list_decisions(self, limit: int, offset: int = 0) -> dict[str, Any]:
        """The newest first."""
        entries = list(reversed(self._ledger.entries.values()))
        return {"total": len(entries), "decisions": entries[offset:][:limit]}


def name_rules(kept: KeptSet) -> list[dict[str, Any]]:
    return [_name_rule(target.name, rule) for target, rule in kept.list_rules()]


def _name_rule(target: str, rule: KeptRule) -> dict[str, Any]:
    return {"id": rule.id, "text": rule.text, "target": target}
