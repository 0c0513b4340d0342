"""What was decided, and the records on which to decide."""

from msgspec import Struct

from qarma.core.alerts.scoring.results import FiringScores
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.governance.results import Comparison, DecisionEntry, Finding, Promotion, Source
from qarma.core.rules.rendered import AlertRule, RuleName


class Statement(Struct):
    """What one person said of an alert, on one occasion."""

    number: int  # of the decision
    time: str
    outcome: Finding | None
    clears_outcome: bool
    note: str
    by: str


class Acknowledgement(Struct):
    """The outcome that holds, with the time, the note and the name of whoever spoke last."""

    time: str
    outcome: Finding | None
    note: str
    by: str
    findings: list[Statement] = []  # the earliest first


class Feedback(Struct):
    acknowledged: int
    real_faults: int
    false_alarms: int


class Decided(Struct):
    """What was decided about a rule, and what became of its alerts."""

    pinned: bool
    typed: bool
    disabled: bool
    feedback: Feedback
    last_decision: int = 0  # the number of the latest one about it


class RuleInForce(Decided, kw_only=True):
    id: str
    text: str
    target: str


class NamedRule(RuleName, omit_defaults=True):
    target: str
    time: str | None = None  # when it was disabled
    resembles: str | None = None  # the disabled rule that keeps it out


class AlertSet(Struct):
    number: int
    time: str
    source: Source
    in_force: bool
    rules: list[NamedRule]


class AlertSets(Struct):
    promote: Promotion
    awaits_approval: bool
    in_force: int | None
    candidate: str | None
    rules: list[RuleInForce]
    sets: list[AlertSet]
    disabled: list[NamedRule]
    suppressed: list[NamedRule]


class CandidateTarget(Struct):
    target: str
    since: str | None
    rules: list[AlertRule]
    added: list[RuleName]
    removed: list[RuleName]
    warnings: list[ScoreWarning]
    shadow: Comparison
    stored: Comparison
    note: str | None = None  # of a change that its rules do not show


class Candidate(Struct):
    id: str
    rules_version: int
    targets: list[CandidateTarget]


class WaitingCandidate(Struct):
    candidate: Candidate | None


class Trial(Struct):
    rule: AlertRule
    target: str
    record: FiringScores
    in_force: FiringScores
    with_rule: FiringScores
    warnings: list[str]
    decision: DecisionEntry | None = None


class Snooze(Struct):
    entity: str
    until: str
    time: str
    note: str
    by: str


class Snoozes(Struct):
    snoozes: list[Snooze]


class Decisions(Struct):
    total: int
    decisions: list[DecisionEntry]
