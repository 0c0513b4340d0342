"""Which rules are in force, given the last remine and the decisions."""

import msgspec
import pytest

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.model import Model, Summary
from qarma.core.governance import decisions as acts
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.effective_rules import choose_start, find_effective_rules
from qarma.core.governance.effects import compare_rules
from qarma.core.governance.fit import list_differences
from qarma.core.governance.kept_sets import KeptRule, KeptSet, KeptTarget
from qarma.core.governance.likeness import resembles
from qarma.core.governance.typed_rules import parse_rule, resolve_names
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.options import DataOptions
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition

TARGET = "failure>=1"
OPTIONS = DataOptions.of(target=TARGET)


def rule(text, fired=100):
    then = Consequent(Condition("failure", "value", 1), 200, 1000, 0)
    conditions = resolve_names(parse_rule(text).clauses, None)
    return KeptRule(conditions, then, fired, fired, evidence=Evidence(5, 5))


def kept(*texts, found=(), **options):
    made = DataOptions.of(**{"target": TARGET} | options)
    targets = [KeptTarget(TARGET, TARGET, list(map(rule, texts)))] if texts else []
    return KeptSet(made.as_text(), Derivation(list(found)), targets)


def texts(model):
    return [r.text.split(" -> ")[0] for _, r in KeptSet.of(model).list_rules()]


class Plant:
    """A service's remines and decisions, without the service."""

    def __init__(self):
        self.learned, self.decided, self.options, self.count = (
            Model.blank(),
            DecisionState(),
            OPTIONS,
            0,
        )

    @property
    def effective(self):
        return find_effective_rules(self.learned, self.decided, self.options)

    @property
    def in_force(self):
        return texts(self.effective.model)

    def decide(self, *decided, seen=None):
        for act in decided:
            self.count += 1
            decision = acts.Decision(str(self.count), 1.8e9 + self.count, act, seen=seen)
            self.decided.apply(acts.Decision.unpack(decision.pack()))

    def remine(self, *texts):
        alert_set = KeptTarget(TARGET, TARGET, list(map(rule, texts))).to_alert_set(0, {}, 1.0)
        version = self.learned.summary.version + 1
        summary = Summary(version, settings="digest", options=self.options.as_text())
        self.learned = Model(summary, RuleArrays.concat([]), [alert_set])
        if unlisted := self.effective.unlisted:
            self.decide(acts.Adopt("learned", unlisted, version))

    def approve(self):
        self.decide(acts.Adopt("approved", self.effective.candidate.kept, 0))


def test_without_decisions_the_remine_is_in_force_and_only_changes_are_listed():
    plant = Plant()
    for learned in ([], ["a >= 1"], ["a >= 1"], ["b >= 1"], []):
        plant.remine(*learned)
        assert plant.effective.model is plant.learned
    assert [len(list(each.kept.list_rules())) for each in plant.decided.sets] == [1, 1, 0]


def test_manual_promotion_holds_even_the_first_set():
    plant = Plant()
    plant.decide(acts.Promote("manual"))
    plant.remine("a >= 1")
    assert plant.in_force == [] and "approved" in plant.effective.model.alert_sets[0].message
    plant.approve()
    assert (plant.in_force, plant.effective.candidate) == (["a >= 1"], None)
    plant.remine()
    assert (plant.in_force, plant.effective.candidate) == (["a >= 1"], None)
    plant.remine("b >= 1")
    assert (plant.in_force, texts(plant.effective.candidate.model)) == (["a >= 1"], ["b >= 1"])
    plant.decide(acts.Promote("auto"))
    assert plant.in_force == ["b >= 1"]


def test_a_deployed_set_yields_only_to_a_later_remine_that_has_rules():
    plant = Plant()
    plant.remine("old >= 1")
    plant.decide(acts.Adopt("deployed", kept("a >= 1"), 1, "file"))
    assert plant.in_force == ["a >= 1"]
    plant.remine()
    assert plant.in_force == ["a >= 1"]
    assert texts(choose_start(plant.learned, plant.decided, OPTIONS, "digest")) == ["a >= 1"]
    plant.remine("b >= 1")
    assert plant.in_force == ["b >= 1"]


def test_a_rollback_holds_until_an_approval():
    plant = Plant()
    plant.remine("a >= 1")
    plant.remine("b >= 1")
    late = acts.Adopt("learned", kept("c >= 1"), 3)
    plant.decide(acts.RollBack(1, 2), late)
    assert texts(choose_start(plant.learned, plant.decided, OPTIONS, "digest")) == ["a >= 1"]
    plant.remine("c >= 1")
    assert plant.in_force == ["a >= 1"]
    assert choose_start(plant.learned, plant.decided, OPTIONS, "digest") is plant.learned
    plant.approve()
    plant.remine("d >= 1")
    assert plant.in_force == ["d >= 1"]


def test_pins_and_disabled_rules_outlast_remines():
    plant = Plant()
    plant.remine("a >= 70 and b >= 5", "c >= 1")
    plant.decide(
        acts.Disable(kept("a >= 70 and b >= 5"), [rule("c >= 1")]), acts.Pin(kept("c >= 1"))
    )
    plant.remine("a >= 68 and b >= 5.5", "d >= 1")
    assert plant.in_force == ["d >= 1", "c >= 1"]
    assert [each.rule.id for each in plant.effective.suppressed] == [
        rule("a >= 68 and b >= 5.5").id
    ]
    plant.decide(acts.Enable(rule("a >= 70 and b >= 5").id), acts.Unpin(rule("c >= 1").id))
    assert plant.in_force == ["a >= 68 and b >= 5.5", "d >= 1"]


@pytest.mark.parametrize("is_typed", [False, True])
@pytest.mark.parametrize("is_new", [False, True])
def test_enabling_restores_a_pin_unless_an_earlier_release_decided_it(is_typed, is_new):
    plant, own = Plant(), kept("a >= 1")
    plant.decide(acts.Pin(own, is_typed), acts.Disable(own, []))
    stored = {"type": "enable", "rule": own.only_rule.id} | (
        {"restores_pin": True} if is_new else {}
    )
    plant.decide(msgspec.convert(stored, acts.Enable))
    assert plant.in_force == ["a >= 1"] * is_new
    assert [pin.is_typed for pin in plant.decided.pinned.values()] == [is_typed] * is_new


def answer(alert, outcome=None):
    return acts.Acknowledge(alert, "pump", [], outcome)


@pytest.mark.parametrize(
    ("first", "second", "is_conflict"),
    [
        (acts.Disable(kept("a >= 1"), []), acts.Pin(kept("a >= 1")), True),
        (acts.Pin(kept("a >= 1")), acts.Disable(kept("a >= 1"), []), True),
        (acts.Pin(kept("a >= 1")), acts.Disable(kept("b >= 1"), []), False),
        (acts.RollBack(1, 2), acts.Adopt("approved", kept("c >= 1"), 3), True),
        (acts.Adopt("approved", kept("c >= 1"), 3), acts.RollBack(1, 2), True),
        (acts.Pin(kept("a >= 1")), acts.RollBack(1, 2), False),
        (answer("x", "real_fault"), answer("x", "false_alarm"), True),
        (answer("x", "real_fault"), answer("y", "false_alarm"), False),
        (answer("x", "real_fault"), acts.Close("x", "pump"), True),
        (acts.Close("x", "pump"), answer("x", "real_fault"), False),
        (acts.Snooze("pump", 1.9e9), answer("x"), False),
        (acts.Snooze("pump", 1.9e9), acts.Snooze("pump", 1.85e9), True),
        (acts.Snooze("pump", 1.9e9), acts.Unsnooze("pump"), True),
        (acts.Snooze("pump", 1.9e9), acts.Snooze("fan", 1.85e9), False),
    ],
)
def test_the_order_of_the_log_settles_a_conflict(first, second, is_conflict):
    for seen, is_kept in (("2", not is_conflict), ("3", True), (None, True)):
        plant = Plant()
        plant.remine("a >= 1")
        plant.remine("b >= 1")
        plant.decide(first, seen="2")
        plant.decide(second, seen=seen)
        assert list(plant.decided.entries) == ["1", "2", "3"] + ["4"] * is_kept


def test_a_snooze_that_is_over_is_no_conflict():
    plant = Plant()
    plant.decide(acts.Snooze("fan", 1.8e9), acts.Snooze("pump", 1.9e9), acts.Unsnooze("pump"))
    plant.decide(acts.Snooze("fan", 1.9e9), acts.Snooze("pump", 1.9e9), seen="")
    assert len(plant.decided.entries) == 5


def test_a_decision_is_foreseen_without_being_made():
    def foresee(act):
        imagined = plant.decided.imagine(act, 1.9e9)
        return compare_rules(
            plant.effective, find_effective_rules(plant.learned, imagined, OPTIONS)
        )

    plant = Plant()
    plant.decide(acts.Promote("manual"), acts.Adopt("deployed", kept("a >= 1"), 0, "file"))
    plant.remine("a >= 1", "b >= 5", "c >= 5")
    effects = foresee(acts.Disable(kept("b >= 4"), [rule("a >= 1")]))
    assert [each.id for each in effects.candidate.removed] == [rule("b >= 5").id]
    assert effects.alerting.removed == effects.unguarded == []
    assert foresee(acts.Disable(kept("a >= 1"), [])).unguarded == [TARGET]
    assert (
        len(foresee(acts.Adopt("approved", plant.effective.candidate.kept, 1)).alerting.added) == 2
    )
    assert (plant.in_force, len(plant.decided.entries), len(plant.decided.sets)) == (
        ["a >= 1"],
        2,
        1,
    )


def test_a_pin_keeps_its_derived_item_and_follows_its_target():
    plant = Plant()
    plant.options = DataOptions.of(target=["leak", TARGET], derive="auto")
    plant.decide(acts.Pin(kept("a * b >= 5", found=["a * b"], derive="auto")))
    model = plant.effective.model
    assert [(s.number, s.rules.consequents[0].target) for s in model.alert_sets] == [(1, 1)]
    assert list(model.plan_firing().items) == ["a * b"]


def test_changed_settings_leave_a_held_set_in_force_with_a_notice():
    plant = Plant()
    plant.decide(acts.Promote("manual"), acts.Adopt("deployed", kept("a >= 1"), 0, "file"))
    plant.options = DataOptions.of(target=TARGET, horizon="1d")
    plant.remine("a >= 1")
    assert plant.in_force == ["a >= 1"] and "--horizon" in plant.effective.notices[0]
    plant.approve()
    assert (plant.effective.notices, plant.effective.candidate) == ([], None)


def test_decisions_that_no_longer_apply_are_not_listed():
    plant, deploy = Plant(), acts.Adopt("deployed", kept("a >= 1"), 0, "file")
    plant.decide(deploy, deploy, acts.Unpin("x"), acts.RollBack(9, 0), acts.Unsnooze("pump"))
    plant.decide(acts.Snooze("pump", 1.9e9), acts.Unsnooze("pump"), acts.Unsnooze("pump"))
    assert [e.action for e in plant.decided.entries.values()] == ["deploy", "snooze", "unsnooze"]
    assert plant.decided.snoozes == {}


@pytest.mark.parametrize(
    ("text", "fired", "expected"),
    [
        ("a >= 71 and b >= 0.01", 100, True),
        ("a >= 90 and b >= 1", 10, True),
        ("a >= 69 and b >= 0 and c >= 1", 95, True),
        ("a >= 69 and b >= 0 and c >= 9", 30, False),
        ("a >= 70", 110, True),
        ("a >= 70", 300, False),
        ("a <= 70 and b >= 0", 100, False),
        ("c >= 70", 100, False),
        ("a >= 20 and b >= 8", 100, False),
        ("a >= 22 and b >= 8.5", 100, False),
    ],
)
def test_what_resembles_a_disabled_rule(text, fired, expected):
    disabled, spared = rule("a >= 70 and b >= 0"), [rule("a >= 20 and b >= 8")]
    assert resembles(rule(text, fired), disabled, spared) == expected


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"horizon": "48h", "target": ["leak", "Failure >= 1"], "envelope": "telegraf"}, None),
        ({"entity": ["host", "machine"], "ignore": "other"}, None),
        ({"horizon": "1d"}, "--horizon is 2d in the set and 1d in the service"),
        ({"target": "leak"}, "--target is failure>=1 in the set and leak in the service"),
        ({"history": "1h"}, "--history is not set in the set and 1h in the service"),
        ({"entity": None}, "--entity is machine in the set and not set in the service"),
        ({"hold": "a"}, "--hold is not set in the set and a in the service"),
        ({"derive": "auto"}, "the set needs --derive 'power = a * b'"),
        ({"derive": "power = a * b"}, "the set needs --derive auto"),
        ({"derive": ["auto", "power = a + b"]}, "power is a * b in the set, and the service"),
        ({"ignore": "B"}, "the set needs b, which the service drops with --ignore"),
    ],
)
def test_what_fits_a_service(changes, words):
    made = {"horizon": "2d", "entity": "machine", "derive": ["power = a * b", "auto"]}
    saved = kept("power >= 5", "c / d >= 1", found=["c / d"], **made)
    differences = list_differences(saved, DataOptions.of(**{"target": TARGET} | made | changes))
    assert [difference[: len(words or "")] for difference in differences] == [words] * bool(words)
