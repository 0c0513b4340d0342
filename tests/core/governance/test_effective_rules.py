"""Which rules are in force, given the last remine and the decisions."""

import pytest

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.model import Model, Summary
from qarma.core.governance import decisions as acts
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.effective_rules import choose_start, find_effective_rules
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

    def decide(self, *decided):
        for act in decided:
            self.count += 1
            decision = acts.Decision(str(self.count), 1.8e9 + self.count, act)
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
