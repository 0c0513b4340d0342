"""What a remine yields: all rules, and an alert set for each target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import msgspec
import numpy as np

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.fingerprints import TrainingFingerprint
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.alerts.training import Training
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.base.packing import Format
from qarma.core.events.mapped import Column
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.options import DataOptions
from qarma.core.rules.arrays import PackedRules, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import list_columns
from qarma.core.rules.rendered import AlertRule, RenderedRule, RuleName
from qarma.core.rules.rendering import Renderer

_LISTED_CHANGES = 100  # each is published in full, and thousands of rules may change


class AlertChange(msgspec.Struct):
    """Rules that left and entered an alert set together."""

    removed: list[RuleName]
    added: list[RuleName]
    reason: str

    @classmethod
    def between(cls, before: RuleArrays, after: RuleArrays, reason: str) -> Self:
        def name(rules: RuleArrays) -> list[RuleName]:
            return [RuleName(rule.id, rule.text) for rule in Renderer(rules).objects()]

        return cls(name(before.without(after)), name(after.without(before)), reason)


class Proof(NamedTuple):
    """A rule's counts at one time."""

    hits: int
    false_alarms: int
    healthy: int  # all the healthy histories that were stored then


@dataclass(frozen=True, eq=False)
class AlertSet:
    target: str  # as alerts name it
    number: int  # index into the options' targets
    rules: RuleArrays
    since: list[float]  # per rule: when it entered the alert set
    positives: int
    histories: int  # those whose outcome was known
    message: str | None = None  # why there are no rules, or why these are not new
    evidence: list[Evidence] | None = None  # per rule; format version 1 did not count it
    threshold: Condition | None = None  # the best single one when these rules took effect
    warnings: list[ScoreWarning] = field(default_factory=list)
    in_force_since: float = 0.0  # when a rule last came or went
    changes: list[AlertChange] = field(default_factory=list)  # since the rule set before
    proofs: dict[int, Proof] = field(default_factory=dict)  # by id: its best in earlier remines
    risk: RiskModel | None = None
    training: Training | None = None  # not published: a service knows its own by their arrival

    def list_rules(self, labels: Mapping[str, str] | None = None) -> list[AlertRule]:
        rules = Renderer(self.rules, labels).objects()
        counted: Sequence[tuple[int | None, ...]] = self.evidence or [(None, None)] * len(rules)
        return [
            AlertRule(**msgspec.structs.asdict(rule), failures=failures, entities=entities)
            for rule, (failures, entities) in zip(rules, counted, strict=True)
        ]


class Changes(msgspec.Struct):
    """Since the rule set before: how many rules came and went, and the best of them."""

    added: int = 0
    removed: int = 0
    added_rules: list[RenderedRule] = []
    removed_rules: list[RenderedRule] = []


class Usage(msgspec.Struct):
    """What a remine took. Each budget is given as the share of it that was used."""

    reused: float = 0.0  # the share of the histories whose counts were at hand
    memory: int = 0  # bytes
    budgets: dict[str, float] = {}
    exceeded: str | None = None  # why mining was given up; since version 5


class Summary(msgspec.Struct):
    version: int = 0
    published: float = 0.0
    histories: int = 0
    events: int = 0  # those taken in when the snapshot began
    request: int = -1  # the last request for a remine that this one answers
    settings: str = ""  # a digest of the options that shaped the rules
    options: dict[str, str | list[str]] = {}
    notices: list[str] = []
    changes: Changes = msgspec.field(default_factory=Changes)
    usage: Usage = msgspec.field(default_factory=Usage)  # since version 4
    corrections: tuple[int, int] = (0, 0)  # the revision of those that it knew; since version 6


class _PackedSet(msgspec.Struct):
    """Has the published fields of `AlertSet`, by the same names."""

    target: str
    number: int
    rules: PackedRules
    since: list[float]
    positives: int
    histories: int
    message: str | None
    # Since version 2:
    evidence: list[Evidence] | None = None
    threshold: Condition | None = None
    warnings: list[ScoreWarning] = []
    in_force_since: float | None = None
    changes: list[AlertChange] = []
    proofs: dict[int, Proof] = {}  # since version 5
    risk: RiskModel | None = None  # since version 8


class _Packed(msgspec.Struct):
    summary: Summary
    rules: PackedRules
    alert_sets: list[_PackedSet]
    derivation: Derivation = msgspec.field(default_factory=Derivation)  # since version 3
    # Since version 4, which gave them this name.
    fingerprints: list[TrainingFingerprint] = msgspec.field(default_factory=list, name="bases")


_FORMAT = Format("published rule set", b"M", 8, _Packed)


@dataclass(frozen=True, eq=False)
class Model:
    summary: Summary
    rules: RuleArrays
    alert_sets: list[AlertSet]
    derivation: Derivation = field(default_factory=Derivation)
    fingerprints: list[TrainingFingerprint] = field(default_factory=list)  # if learned by sample

    @classmethod
    def blank(cls) -> Self:
        """Version 0: before the first remine."""
        return cls(Summary(), RuleArrays.concat([]), [])

    @property
    def options(self) -> DataOptions:
        """The options with which to label histories for these rules."""
        return DataOptions.of(**self.summary.options)

    def plan_firing(self) -> Plan:
        """Derive no more than the alert sets use."""
        rules = RuleArrays.concat([alert_set.rules for alert_set in self.alert_sets])
        risks = (own.risk for own in self.alert_sets if own.risk and len(own.rules))
        read = [Column(s.item, s.attr or None) for risk in risks for s in risk.yardstick.sides]
        return Plan.of(self.options, self.derivation, [*list_columns(rules), *read])

    def pack(self) -> bytes:
        sets = [_pack_set(alert_set) for alert_set in self.alert_sets]
        body = _Packed(self.summary, self.rules.packed(), sets, self.derivation, self.fingerprints)
        return _FORMAT.pack(body)

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        body = _FORMAT.unpack(packed)
        targets = len(DataOptions.of(**body.summary.options).alert_targets)
        sets = [_unpack_set(stored, targets, body.summary.published) for stored in body.alert_sets]
        body.derivation.check(_FORMAT)
        for fingerprint in body.fingerprints:
            if fingerprint.grid:
                fingerprint.grid.check(_FORMAT)
        rules = RuleArrays.unpacked(body.rules, _FORMAT, targets)
        return cls(body.summary, rules, sets, body.derivation, body.fingerprints)


def _pack_set(alert_set: AlertSet) -> _PackedSet:
    values = {name: getattr(alert_set, name) for name in _PackedSet.__struct_fields__}
    values["rules"] = alert_set.rules.packed()
    return _PackedSet(**values)


def _unpack_set(stored: _PackedSet, targets: int, published: float) -> AlertSet:
    rules = RuleArrays.unpacked(stored.rules, _FORMAT, targets)
    sound = len(stored.since) == len(rules) and 0 <= stored.number < targets
    _FORMAT.require(sound, "an alert set does not add up")
    if stored.evidence is not None:
        sound = all(0 <= entities <= failures for failures, entities in stored.evidence)
        _FORMAT.require(sound and len(stored.evidence) == len(rules), "evidence does not add up")
    if stored.threshold is not None:
        _FORMAT.require(stored.threshold.is_sound, "a condition makes no sense")
    if stored.risk:
        stored.risk.check(_FORMAT)
    if stored.in_force_since is None:
        stored.in_force_since = published
    _FORMAT.require(math.isfinite(stored.in_force_since), "a time is out of range")
    values = msgspec.structs.asdict(stored)
    values["rules"] = rules
    return AlertSet(**values)


def find_changes(before: RuleArrays, after: RuleArrays) -> Changes:
    def list_missing(rules: RuleArrays, others: RuleArrays) -> tuple[int, list[RenderedRule]]:
        missing = np.flatnonzero(~np.isin(rules.ids, others.ids))
        order = np.argsort(-rules.measure("confidence")[missing], kind="stable")
        return len(missing), Renderer(rules.take(missing[order[:_LISTED_CHANGES]])).objects()

    added, added_rules = list_missing(after, before)
    removed, removed_rules = list_missing(before, after)
    return Changes(added, removed, added_rules, removed_rules)
