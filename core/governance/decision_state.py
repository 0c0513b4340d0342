"""What all decisions so far add up to.

Every worker applies the same decisions in the same order, and so comes to the same state. Two
people may decide at once, so a decision that no longer applies changes nothing, and is not listed.
Nor is one whose author had not seen an earlier decision about the same subject.
"""

import copy
from collections import Counter, defaultdict
from typing import NamedTuple

from qarma.core.events.times import time_json
from qarma.core.governance import decisions as acts
from qarma.core.governance.corrections import (
    CorrectionState,
    DateAlert,
    Exclude,
    Forget,
    RecordFailure,
    Relearn,
    Undo,
    Withdraw,
)
from qarma.core.governance.decisions import Decision
from qarma.core.governance.kept_sets import KeptRule, KeptSet
from qarma.core.governance.results import DecisionEntry, Finding, Promotion, Source
from qarma.core.governance.subjects import Subject, find_subject
from qarma.core.histories.screening.corrections import Corrections
from qarma.core.histories.targets import spell_target

_ADOPTIONS = {"learned": "learn", "deployed": "deploy", "approved": "approve"}


class AdoptedSet(NamedTuple):
    number: int
    time: float
    source: Source
    kept: KeptSet
    before: int | None  # the set that it replaced


class Pinned(NamedTuple):
    kept: KeptSet
    time: float
    is_typed: bool


class Disabled(NamedTuple):
    kept: KeptSet
    time: float
    spared: list[KeptRule]
    pin: Pinned | None  # which comes back when the rule is enabled


class Statement(NamedTuple):
    """What one person said of an alert, on one occasion."""

    number: int  # of the decision
    time: float
    outcome: Finding | None
    clears_outcome: bool
    note: str
    by: str


class Acknowledgement(NamedTuple):
    """The time, the note and the name are those of whoever spoke last."""

    entity: str
    rules: list[str]
    time: float
    outcome: Finding | None
    note: str
    by: str
    statements: list[Statement]  # the earliest first

    @property
    def first_time(self) -> float:
        return self.statements[0].time


class DecisionState:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.promote: Promotion = "auto"
        self.sets: list[AdoptedSet] = []  # set number n is at n - 1
        self.current: AdoptedSet | None = None
        self.current_since = 0.0
        self.rules_version = 0  # of the latest remine when the current set took effect
        self.is_rolled_back = False
        self.deployed_file = ""
        self.rule_since: dict[str, float] = {}  # by id, for the current set
        self.pinned: dict[str, Pinned] = {}
        self.disabled: dict[str, Disabled] = {}
        self.amended: dict[str, float] = {}  # by target: when a rule was last added or removed
        self.known_rules: dict[str, KeptSet] = {}  # by id: every rule that a decision has held
        self.acknowledgements: dict[str, Acknowledgement] = {}  # by the alert's id
        self.outcomes: defaultdict[str, Counter[Finding | None]] = defaultdict(Counter)  # by rule
        self.closed: dict[str, str] = {}  # by the alert's id: its entity
        self.snoozed_until: dict[str, float] = {}
        self.snoozes: dict[str, Decision] = {}
        self.entries: dict[str, DecisionEntry] = {}  # by the decision's id, as they are listed
        self._latest: dict[Subject, DecisionEntry] = {}
        self.record = CorrectionState()
        self._corrections: Corrections | None = None

    @property
    def corrections(self) -> Corrections:
        """It stays the same object until a decision changes it."""
        if self._corrections is None or self._corrections.revision[1] != self.record.changes:
            findings = {alert: own.outcome for alert, own in self.acknowledgements.items()}
            self._corrections = self.record.add_up(findings)
        return self._corrections

    @property
    def awaits_approval(self) -> bool:
        """After a rollback too, or the next remine would undo it."""
        return self.promote == "manual" or self.is_rolled_back

    def apply(self, decision: Decision) -> None:
        subject = find_subject(decision.act)
        if subject and decision.seen is not None:
            seen = self.entries[decision.seen].number if decision.seen in self.entries else 0
            if self.find_conflict(subject, seen, decision.time):
                return
        if entry := self._carry_out(decision):
            entry.number, entry.time = len(self.entries) + 1, show_time(decision.time)
            entry.note, entry.by = decision.note, decision.by
            self.entries[decision.id] = entry
            if subject:
                self._latest[subject] = entry

    def find_latest(self, subject: Subject) -> int:
        """The number of the latest decision about it, or 0."""
        return self._latest[subject].number if subject in self._latest else 0

    def find_conflict(self, subject: Subject, seen: int, time: float) -> DecisionEntry | None:
        """The latest decision that bears on the subject, if it came after number `seen`."""
        # A page knows no number for an entity that is not snoozed, whatever snoozes it once had.
        if subject.kind == "snooze" and not seen and not self.is_snoozed(subject.name, time):
            return None
        latest = max(subject.list_bearing(), key=self.find_latest)
        return self._latest[latest] if self.find_latest(latest) > seen else None

    def is_snoozed(self, entity: str, time: float) -> bool:
        return entity in self.snoozes and self.snoozed_until[entity] > time

    def imagine(self, act: acts.OnRules, time: float) -> "DecisionState":
        """The state as it would be after this, as far as the rules go."""
        other = copy.copy(self)
        for name in ("sets", "pinned", "disabled", "amended", "known_rules", "entries", "_latest"):
            setattr(other, name, getattr(self, name).copy())
        other.apply(Decision("", time, act))
        return other

    def is_news(self, learned: KeptSet, rules_version: int) -> bool:
        """Whether a set that a remine has put in force is yet to be listed."""
        if self.awaits_approval or rules_version < self.rules_version:
            return False
        return not self._is_current(learned) and bool(self.current or learned.targets)

    def _is_current(self, kept: KeptSet) -> bool:
        own = self.current.kept if self.current else None
        return own is not None and (own.id, own.options) == (kept.id, kept.options)

    def _carry_out(self, decision: Decision) -> DecisionEntry | None:
        match act := decision.act:
            case acts.Adopt():
                return self._adopt(act, decision.time)
            case acts.RollBack() if 1 <= act.number <= len(self.sets):
                return self._roll_back(act, decision.time)
            case acts.Promote() if act.mode != self.promote:
                return self._promote(act.mode)
            case acts.Pin() if act.kept.only_rule.id not in self.pinned:
                return self._pin(act, decision.time)
            case acts.Disable() if act.kept.only_rule.id not in self.disabled:
                return self._disable(act, decision.time)
            case acts.Unpin() if pinned := self.pinned.pop(act.rule, None):
                return self._amend("unpin", "unpinned", pinned.kept, decision.time)
            case acts.Enable() if disabled := self.disabled.pop(act.rule, None):
                if act.restores_pin and disabled.pin:
                    self.pinned[act.rule] = disabled.pin._replace(time=decision.time)
                return self._amend("enable", "enabled", disabled.kept, decision.time)
            case acts.Acknowledge():
                return self._acknowledge(act, decision)
            case acts.Close() if act.alert not in self.closed:
                self.closed[act.alert] = act.entity
                summary = f"closed alert {act.alert} of {act.entity}"
                return DecisionEntry("close", summary, alert=act.alert, entity=act.entity)
            case acts.Snooze():
                self.snoozed_until[act.entity], self.snoozes[act.entity] = act.until, decision
                until = show_time(act.until)
                summary = f"snoozed {act.entity} until {until}"
                return DecisionEntry("snooze", summary, entity=act.entity, until=until)
            case acts.Unsnooze() if self.snoozes.pop(act.entity, None):
                # Events from before now may still be on their way, and stay snoozed.
                self.snoozed_until[act.entity] = decision.time
                summary = f"ended the snooze of {act.entity}"
                return DecisionEntry("unsnooze", summary, entity=act.entity)
            case RecordFailure() | Withdraw() | Exclude() | Forget():
                return self.record.correct(decision.id, act, decision.time)
            case Undo() if undone := self.entries.get(act.decision):
                return self.record.undo(act.decision, undone.number, decision.time)
            case Relearn():
                return self.record.relearn(act.request)
            case DateAlert():
                self.record.spans[act.alert] = act.span
                self.record.changes += 1
        return None

    def _adopt(self, act: acts.Adopt, time: float) -> DecisionEntry | None:
        for target, rule in act.kept.list_rules():
            self.known_rules[rule.id] = act.kept.narrow_to(target, rule)
        if act.source == "learned" and not self.is_news(act.kept, act.rules_version):
            return None
        if act.source == "deployed" and act.file == self.deployed_file:
            return None
        if act.source == "approved" and self._is_current(act.kept):
            return None
        before = self.current.number if self.current else None
        adopted = AdoptedSet(len(self.sets) + 1, time, act.source, act.kept, before)
        self.sets.append(adopted)
        self._put_in_force(adopted, act.rules_version, time)
        self.deployed_file, self.is_rolled_back = act.file or self.deployed_file, False
        size = len(self.rule_since)
        summary = f"{act.source} alert set {adopted.number}, of {size} rule{'s' * (size != 1)}"
        return DecisionEntry(_ADOPTIONS[act.source], summary, set=adopted.number)

    def _roll_back(self, act: acts.RollBack, time: float) -> DecisionEntry:
        self._put_in_force(self.sets[act.number - 1], act.rules_version, time)
        self.is_rolled_back = True
        return DecisionEntry("rollback", f"rolled back to alert set {act.number}", set=act.number)

    def _put_in_force(self, adopted: AdoptedSet, rules_version: int, time: float) -> None:
        ids = [rule.id for _, rule in adopted.kept.list_rules()]
        self.rule_since = {rule_id: self.rule_since.get(rule_id, time) for rule_id in ids}
        self.current, self.current_since, self.rules_version = adopted, time, rules_version

    def _promote(self, mode: Promotion) -> DecisionEntry:
        self.promote, self.is_rolled_back = mode, False
        what = "wait for approval" if mode == "manual" else "take effect at once"
        return DecisionEntry("promote", f"new alert sets {what}", promote=mode)

    def _pin(self, act: acts.Pin, time: float) -> DecisionEntry:
        rule_id = act.kept.only_rule.id
        self.disabled.pop(rule_id, None)
        self.pinned[rule_id] = Pinned(act.kept, time, act.is_typed)
        action, verb = ("add", "added") if act.is_typed else ("pin", "pinned")
        return self._amend(action, verb, act.kept, time)

    def _disable(self, act: acts.Disable, time: float) -> DecisionEntry:
        rule_id = act.kept.only_rule.id
        pin = self.pinned.pop(rule_id, None)
        self.disabled[rule_id] = Disabled(act.kept, time, act.spared, pin)
        return self._amend("disable", "disabled", act.kept, time)

    def _amend(self, action: str, verb: str, kept: KeptSet, time: float) -> DecisionEntry:
        rule = kept.only_rule
        self.known_rules[rule.id], self.amended[spell_target(kept.targets[0].asked)] = kept, time
        return DecisionEntry(action, f"{verb} {rule.text}", rule=rule.id)

    def _acknowledge(self, act: acts.Acknowledge, decision: Decision) -> DecisionEntry:
        """The outcome is often known only later, so a second one adds to the first."""
        outcome, note, by, time = act.outcome, decision.note, decision.by, decision.time
        earlier = self.acknowledgements.get(act.alert)
        clears = act.clears_outcome and bool(earlier and earlier.outcome)
        statements = [Statement(len(self.entries) + 1, time, outcome, clears, note, by)]
        if earlier:
            statements = earlier.statements + statements
            outcome = None if clears else outcome or earlier.outcome
            note = note or (earlier.note if by == earlier.by else "")
            for rule_id in earlier.rules:
                self.outcomes[rule_id][earlier.outcome] -= 1
        self.record.changes += act.alert in self.record.spans
        for rule_id in act.rules:
            self.outcomes[rule_id][outcome] += 1
        self.acknowledgements[act.alert] = Acknowledgement(
            act.entity, act.rules, time, outcome, note, by, statements
        )
        verb = "cleared the outcome of" if clears else "acknowledged"
        found = f" as a {act.outcome.replace('_', ' ')}" if act.outcome else ""
        summary = f"{verb} alert {act.alert} of {act.entity}{found}"
        return DecisionEntry(
            "acknowledge", summary, alert=act.alert, entity=act.entity, outcome=outcome
        )


def show_time(time: float) -> str:
    return str(time_json(float(int(time))))
