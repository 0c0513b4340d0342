"""What the rule set says of each target and item. No command imports this: it loads numba."""

from msgspec import Struct

from qarma.core.alerts.model import AlertChange
from qarma.core.alerts.scoring.results import Scorecard
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.histories.derived.explanations import DerivedItem
from qarma.core.rules.estimates import RenderedEstimate
from qarma.core.rules.rendered import LiveRecord, RenderedRule
from qarma.stream.answers.rules import DecidedRule


class TargetRule(DecidedRule):
    failures: int | None
    entities: int | None
    published: str
    since_published: LiveRecord


class Target(Struct):
    target: str
    message: str | None
    rules: list[TargetRule]
    derived: list[DerivedItem]
    in_force_since: str | None
    scores: Scorecard | None
    warnings: list[ScoreWarning]


class Targets(Struct):
    targets: list[Target]


class TargetChange(AlertChange):
    target: str


class Changes(Struct):
    version: int
    added: int
    removed: int
    added_rules: list[RenderedRule]
    removed_rules: list[RenderedRule]
    alert_changes: list[TargetChange]


class Estimates(Struct):
    entity: str
    version: int
    estimates: list[RenderedEstimate]
