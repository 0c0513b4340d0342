"""A rule set in a file. One that a backtest saved also has all that a service needs to alert."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import msgspec
import numpy as np

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.model import AlertSet, Model, Summary
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.alerts.training import Training
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.base.errors import InputError
from qarma.core.base.packing import Format
from qarma.core.base.whole_files import whole_file
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import Target, parse_target
from qarma.core.rules.arrays import PackedRules, RuleArrays
from qarma.core.rules.conditions import Condition

# The scores that a saved set keeps, of those that its backtest had.
_RECORD = (
    *("tp", "fp", "fn", "tn", "precision", "recall", "f1", "false_alarm_rate"),
    *("failures", "failures_caught", "false_visits", "failure_f1", "alerts", "false_alerts"),
)


class TestedTarget(msgspec.Struct):
    """What a backtest knew of one target. Rules are named by id, since a set may be filtered."""

    target: str  # as alerts name it
    positives: int
    histories: int
    evidence: dict[str, Evidence]
    threshold: Condition | None
    warnings: list[ScoreWarning]
    record: dict[str, int | float]  # the scores in the test
    rule_tests: dict[str, tuple[int, int]]  # right and wrong firings in the test; none in folds
    risk: RiskModel | None = None  # since version 6
    training: Training | None = None  # since version 7

    @classmethod
    def of(cls, alert_set: AlertSet, scores: TargetResult | None = None) -> Self:
        ids = alert_set.rules.hex_ids
        tests = [(test.tp, test.fp) for test in scores.rule_tests] if scores else []
        record = {name: getattr(scores, name) for name in _RECORD} if scores else {}
        return cls(
            alert_set.target,
            alert_set.positives,
            alert_set.histories,
            dict(zip(ids, alert_set.evidence or (), strict=False)),
            alert_set.threshold,
            alert_set.warnings,
            {name: value for name, value in record.items() if value is not None},
            dict(zip(ids, tests, strict=False)),
            alert_set.risk,
            alert_set.training,
        )


class Tested(msgspec.Struct):
    """How a backtest fired an alert set, and how that did."""

    open_after: int
    clear_after: int
    generalize: bool
    targets: list[TestedTarget]  # in the order of the options' targets


class _Packed(msgspec.Struct):
    options: dict[str, str | list[str]]  # version 4 knows more of them
    notices: list[str]
    rules: PackedRules
    derivation: Derivation = msgspec.field(default_factory=Derivation)  # since version 2
    tested: Tested | None = None  # since version 3


_FORMAT = Format("rule set", b"R", 7, _Packed)


@dataclass(frozen=True, eq=False)
class SavedSet:
    rules: RuleArrays
    options: DataOptions
    notices: list[str] = field(default_factory=list)
    derivation: Derivation = field(default_factory=Derivation)
    tested: Tested | None = None
    written: float | None = None  # the time of the file that it was read from

    def write(self, path: str | os.PathLike[str]) -> None:
        options, rules = self.options.as_text(), self.rules.packed()
        body = _Packed(options, self.notices, rules, self.derivation, self.tested)
        with whole_file(path) as file:
            file.write(_FORMAT.pack(body))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        body = _FORMAT.unpack(Path(path).read_bytes())
        options = DataOptions.of(**body.options)
        body.derivation.check(_FORMAT)
        rules = RuleArrays.unpacked(body.rules, _FORMAT, len(options.alert_targets))
        if body.tested:
            _check_tested(body.tested, len(options.alert_targets))
        written = Path(path).stat().st_mtime
        return cls(rules, options, body.notices, body.derivation, body.tested, written)

    def to_model(self, now: float) -> Model:
        """A model of version 0 that has no mined rules, and alerts on every rule of this set."""
        if not (targets := self.options.alert_targets):
            raise InputError(
                "these rules have no target, so they cannot alert; save an alert set with "
                "qarma backtest --save"
            )
        alert_sets = [self._make_alert_set(n, now) for n in range(len(targets))]
        summary = Summary(published=now, options=self.options.as_text())
        return Model(summary, RuleArrays.concat([]), alert_sets, self.derivation)

    def _make_alert_set(self, number: int, now: float) -> AlertSet:
        rules = self.rules.for_target(number).compacted()
        earlier = Training.before(self.written) if self.written else None
        if self.tested is None:
            target, rules = _fix_level(self.options.alert_targets[number], rules)
            sizes = max((consequent[1:3] for consequent in rules.consequents), default=(0, 0))
            since = [now] * len(rules)
            return AlertSet(
                str(target), number, rules, since, *sizes, in_force_since=now, training=earlier
            )
        tested = self.tested.targets[number]
        evidence = [tested.evidence[id_] for id_ in rules.hex_ids if id_ in tested.evidence]
        return AlertSet(
            tested.target,
            number,
            rules,
            [now] * len(rules),
            tested.positives,
            tested.histories,
            evidence=evidence if len(evidence) == len(rules) else None,
            threshold=tested.threshold,
            warnings=tested.warnings,
            risk=tested.risk,
            training=tested.training or earlier,
            in_force_since=now,
        )


def _fix_level(target: Target, rules: RuleArrays) -> tuple[Target, RuleArrays]:
    """Rules mined for a bare target promise each of its levels. Those above 0 are worth alerts."""
    levels = [consequent.condition.min for consequent in rules.consequents]
    if target.op or all(level is None for level in levels):
        return target, rules
    least = min((level for level in levels if level is not None and level > 0), default=1.0)
    is_failure = rules.ending([(level or 0) >= least for level in levels])
    return Target(target.item, ">=", least), rules.take(np.flatnonzero(is_failure))


def _check_tested(tested: Tested, targets: int) -> None:
    _FORMAT.require(len(tested.targets) == targets, "its targets do not add up")
    try:
        AlertOptions(open_after=tested.open_after, clear_after=tested.clear_after)
        for target in tested.targets:
            parse_target(target.target)
    except (InputError, ValueError) as error:
        _FORMAT.require(False, str(error))
    for target in tested.targets:
        is_sound = all(0 <= entities <= failures for failures, entities in target.evidence.values())
        _FORMAT.require(is_sound, "evidence does not add up")
        if target.risk:
            target.risk.check(_FORMAT)
        if target.training:
            target.training.check(_FORMAT)
        if target.threshold:
            _FORMAT.require(target.threshold.is_sound, "a condition makes no sense")
