"""Alert rules as decisions keep them: whole, so that they outlive the rule set they came from."""

import math
from collections.abc import Iterator, Mapping, Sequence
from hashlib import blake2b
from typing import Any, Self

import msgspec
import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.alerts.training import Training
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.base.packing import Format
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.declarations import expand
from qarma.core.histories.derived.expressions import Definition
from qarma.core.histories.derived.watches import read_watch
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import spell_target
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendering import rule_text


class KeptRule(msgspec.Struct):
    """Unlike a mined rule, it may never have fired: a typed limit can lie beyond all readings."""

    conditions: list[Condition]
    consequent: Consequent
    count: int = 0
    antecedent_count: int = 0
    beyond: list[tuple[float, float]] = []  # as in `RuleArrays`; empty if nothing is to be widened
    evidence: Evidence | None = None

    @classmethod
    def of(cls, rules: RuleArrays, number: int, evidence: Evidence | None = None) -> Self:
        terms = rules.terms[rules.starts[number] : rules.starts[number + 1]]
        return cls(
            list(rules.antecedent(number)),
            rules.consequents[rules.consequent[number]],
            int(rules.count[number]),
            int(rules.antecedent_count[number]),
            [(below, above) for below, above in rules.beyond[terms].tolist()],
            evidence,
        )

    @property
    def id(self) -> str:
        digests = [condition.digest(b"if") for condition in self.conditions]
        return f"{(sum(digests) + self.consequent.condition.digest(b'then')) % 2**64:016x}"

    @property
    def text(self) -> str:
        return rule_text(self.conditions, self.consequent.condition)

    def to_arrays(self, target: int) -> RuleArrays:
        beyond = np.array(self.beyond or [(math.nan, math.nan)] * len(self.conditions), np.float64)
        consequent = self.consequent._replace(target=target)
        counts = np.array([[self.count], [self.antecedent_count]])
        return RuleArrays.of([self.conditions], beyond, consequent, counts)

    def check(self, source: Format[Any]) -> None:
        conditions = [*self.conditions, self.consequent.condition]
        is_sound = self.conditions and all(condition.is_sound for condition in conditions)
        source.require(is_sound, "a condition makes no sense")
        source.require(len(self.beyond) in (0, len(self.conditions)), "a rule does not add up")
        source.require(
            0 <= self.count <= self.antecedent_count < 2**31
            and 0 <= self.consequent.histories <= self.consequent.total < 2**31,
            "a count is out of range",
        )


class KeptTarget(msgspec.Struct):
    name: str  # as alerts name it
    asked: str  # as --target names it. Its place among the targets may change with a restart.
    rules: list[KeptRule]
    positives: int = 0
    histories: int = 0
    threshold: Condition | None = None
    warnings: list[ScoreWarning] = []
    risk: RiskModel | None = None  # since version 5 of a decision
    training: Training | None = None  # since version 6; only a deployed set has it

    @classmethod
    def of(cls, alert_set: AlertSet, options: DataOptions) -> Self:
        evidence = alert_set.evidence
        return cls(
            alert_set.target,
            str(options.alert_targets[alert_set.number]),
            [
                KeptRule.of(alert_set.rules, number, evidence[number] if evidence else None)
                for number in range(len(alert_set.rules))
            ],
            alert_set.positives,
            alert_set.histories,
            alert_set.threshold,
            alert_set.warnings,
            alert_set.risk,
            alert_set.training,
        )

    def to_alert_set(self, number: int, since: Mapping[str, float], changed: float) -> AlertSet:
        """`since` is by rule id. `changed` is when a rule last came or went."""
        evidence = [rule.evidence for rule in self.rules if rule.evidence]
        return AlertSet(
            self.name,
            number,
            RuleArrays.concat([rule.to_arrays(number) for rule in self.rules]),
            [since.get(rule.id, changed) for rule in self.rules],
            self.positives,
            self.histories,
            evidence=evidence if len(evidence) == len(self.rules) else None,
            threshold=self.threshold,
            warnings=self.warnings,
            in_force_since=changed,
            risk=self.risk,
            training=self.training,
        )


class KeptSet(msgspec.Struct):
    """The alert rules of all targets, with all that it takes to fire them."""

    options: dict[str, str | list[str]]
    derivation: Derivation
    targets: list[KeptTarget]  # only those that have rules

    @classmethod
    def of(cls, model: Model) -> Self:
        options = model.options
        targets = [KeptTarget.of(s, options) for s in model.alert_sets if len(s.rules)]
        return cls(model.summary.options, model.derivation, targets)

    @property
    def id(self) -> str:
        """Stands for its rules, whatever their order and their counts."""
        ids = sorted(rule.id for _, rule in self.list_rules())
        if (fleet := self.derivation.fleet) and any(map(read_watch, self._list_items())):
            ids.append(fleet.id)  # the same rules say something else of another normal
        return blake2b("".join(ids).encode(), digest_size=4).hexdigest()

    @property
    def only_rule(self) -> KeptRule:
        return self.targets[0].rules[0]

    def list_rules(self) -> Iterator[tuple[KeptTarget, KeptRule]]:
        return ((target, rule) for target in self.targets for rule in target.rules)

    def find_target(self, asked: object) -> KeptTarget | None:
        number = find_target(asked, [target.asked for target in self.targets])
        return None if number is None else self.targets[number]

    def narrow_to(self, target: KeptTarget, rule: KeptRule) -> Self:
        """Without what each machine has of its own, which the last remine knows better."""
        derivation = self.derivation.watching_only({c.item for c in rule.conditions})
        derivation.fleet = derivation.fleet and derivation.fleet.without_machines()
        narrow = replace(target, rules=[rule], risk=None, training=None)
        return replace(self, derivation=derivation, targets=[narrow])

    def _list_items(self) -> set[str]:
        return {c.item for _, rule in self.list_rules() for c in rule.conditions}

    def bring_items(self, options: DataOptions) -> Derivation:
        """With the derived items of its rules that these options no longer ask for."""
        lacking = self._list_items() - {definition.name for definition in options.definitions}
        asked = expand(DataOptions.of(**self.options).definitions)
        brought = [
            name if name == str(node) else str(Definition(node, name))
            for name, node in asked.items()
            if name in lacking and (name == str(node) or "=" not in name)  # which no name may hold
        ]
        return replace(self.derivation, found=[*self.derivation.found, *brought])

    def check(self, source: Format[Any]) -> None:
        DataOptions.of(**self.options)
        self.derivation.check(source)
        for target in self.targets:
            source.require(target.rules, "a target has no rule")
            is_sound = target.threshold is None or target.threshold.is_sound
            source.require(is_sound, "a condition makes no sense")
            if target.risk:
                target.risk.check(source)
            if target.training:
                target.training.check(source)
            for rule in target.rules:
                rule.check(source)


def find_target(wanted: object, targets: Sequence[object]) -> int | None:
    spelt = [spell_target(target) for target in targets]
    return spelt.index(spell_target(wanted)) if spell_target(wanted) in spelt else None


def join_derivations(derivations: Sequence[Derivation]) -> Derivation:
    """All their items. Where what is normal differs, the first one's counts, at its latest."""
    found = dict.fromkeys(item for derivation in derivations for item in derivation.found)
    normals = {k: n for derivation in reversed(derivations) for k, n in derivation.normals.items()}
    watched = dict.fromkeys(item for derivation in derivations for item in derivation.watched)
    fleets = [derivation.fleet for derivation in derivations if derivation.fleet]
    alike = (fleet for fleet in fleets if fleet.id == fleets[0].id)
    fleet = max(alike, key=lambda own: own.revision, default=None)
    if fleet and (latest := max(fleets, key=lambda own: own.revision)).revision > fleet.revision:
        fleet = fleet.with_answers_of(latest)
    return Derivation(list(found), normals, fleet, list(watched))
