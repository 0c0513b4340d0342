"""Backtests from Python, and the alert sets that they save."""

import json
from dataclasses import fields, replace

import msgspec
import pandas
import pytest
from msgspec import to_builtins

from qarma.core import InputError, RuleSet, backtest, mine
from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.saved_sets import SavedSet
from qarma.core.api.options import BacktestOptions, MineOptions
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from tests.support import plant
from tests.support.commands import qarma, write_events

OPTIONS = {"target": ["failure", "jam&"], "derive": "both = heat + shake", "open_after": 2}
FLAGS = ("--target", "failure", "--target", "jam&", "--derive", "both = heat + shake")
TRAIN, TEST = (
    [event | {"jam&": event["load"] >= 90} for event in plant.readings(600, seed, 600 * seed)]
    for seed in (0, 1)
)


@pytest.fixture(scope="module")
def result():
    return backtest(pandas.DataFrame(TRAIN), test=TEST, **OPTIONS)


def test_python_gives_the_commands_result(result, tmp_path):
    train, test = write_events(tmp_path / "a", TRAIN), write_events(tmp_path / "b", TEST)
    saved, alerts = tmp_path / "set", tmp_path / "alerts"
    outputs = ("--format", "json", "--save", saved, "--alerts", alerts)
    done = qarma("backtest", train, "--test", test, *FLAGS, "--open-after", 2, *outputs)
    assert json.loads(done.stdout) == json.loads(json.dumps(result.to_json()))
    assert list(map(json.loads, alerts.read_text().splitlines())) == result.alerts != []
    listed = [rule["id"] for target in result.targets for rule in target["rules"]]
    assert [rule.id for rule in RuleSet.load(saved)] == listed
    assert list(RuleSet.load(saved)) == list(result.alert_set)
    assert backtest(train, test=[test], **OPTIONS).targets == result.targets
    assert (result.trained_on, result.tested_on) == (600, 600)


def test_a_saved_set_alone_raises_the_backtests_alerts(result, tmp_path):
    result.alert_set.save(tmp_path / "set")
    RuleSet.load(tmp_path / "set").save(tmp_path / "copy")
    saved = SavedSet.read(tmp_path / "copy")
    model = Model.unpack(saved.to_model(now=5).pack())
    test = make_histories(TEST, model.options, None, print)
    derived = derive_everything(test, model.options, model.derivation).by_time()
    lifecycle = Lifecycle(model.alert_sets, 1, Options(open_after=saved.tested.open_after))
    assert to_builtins(lifecycle.judge(derived, {}, 2e9).alerts) == result.alerts
    for alert_set, tested, scores in zip(
        model.alert_sets, saved.tested.targets, result.targets, strict=True
    ):
        assert to_builtins(alert_set.list_rules()) == scores["rules"] != []
        assert tested.record["f1"] == scores["f1"]


def test_a_part_of_a_set_keeps_its_evidence_and_its_targets(result, tmp_path):
    result.alert_set.filter(consequent="jam&").save(tmp_path / "set")
    failure, jam = SavedSet.read(tmp_path / "set").to_model(0).alert_sets
    assert (failure.target, len(failure.rules)) == ("failure>=1", 0)
    assert to_builtins(jam.list_rules()) == result.targets[1]["rules"]


def test_mined_rules_can_alert_if_they_have_a_target(tmp_path):
    mine(plant.readings(200), target="failure", confidence=1).save(tmp_path / "set")
    (alert_set,) = SavedSet.read(tmp_path / "set").to_model(0).alert_sets
    assert (alert_set.target, alert_set.histories) == ("failure>=1", 200)
    assert {rule.then.min for rule in alert_set.list_rules()} == {1}
    mine([{"heat": 1, "shake": 1}]).save(tmp_path / "set")
    with pytest.raises(InputError, match="have no target"):
        SavedSet.read(tmp_path / "set").to_model(0)


@pytest.mark.parametrize("damage", [{"open_after": 0}, {"targets": []}])
def test_a_set_that_does_not_add_up_is_refused(result, tmp_path, damage):
    result.alert_set.save(path := tmp_path / "set")
    saved = SavedSet.read(path)
    replace(saved, tested=msgspec.structs.replace(saved.tested, **damage)).write(path)
    with pytest.raises(InputError, match="is damaged"):
        RuleSet.load(path)


def test_the_command_saves_no_empty_set(tmp_path):
    events = [{"heat": n % 7, "failure": n % 50 == 0} for n in range(150)]
    flags = (*plant.FLAGS, "--save", tmp_path / "set")
    done = qarma("backtest", write_events(tmp_path / "e", events), *flags, status=2)
    assert "no alert rule to save" in done.stderr and not (tmp_path / "set").exists()


def test_folds_give_the_set_that_was_learned_on_all_the_data():
    result = backtest(plant.readings(400), **plant.OPTIONS, folds=2)
    assert [rule.id for rule in result.alert_set] == [r["id"] for r in result.targets[0]["rules"]]
    assert result.alert_set[0].count == sum(event["failure"] for event in plant.readings(400))


def test_tables_for_notebooks(result):
    for shown in (result._repr_html_(), result.alert_set._repr_html_()):
        assert "<table>" in shown and "jam&amp; &gt;= 1" in shown and ">= 1" not in shown
        assert "load &gt;= " in shown
    assert "always fire" in result._repr_html_()
    many = mine(plant.readings(300), support=0.02, levels=5)
    assert many._repr_html_().count("<tr>") == 51
    assert f"The first 50 of {len(many):,} rules" in many._repr_html_()
    assert "0 rules" in many[:0]._repr_html_()


def test_the_typed_keywords_are_the_declared_options():
    added = BacktestOptions.__annotations__.keys() - MineOptions.__annotations__.keys()
    assert added == {spec.name for spec in fields(AlertOptions)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": None}, "needs a --target"),
        ({"target": "failur"}, "did you mean 'failure'"),
        ({"split": "pump"}, "time or entity"),
        ({"test_share": 30}, "between 0 and 1"),
        ({"folds": "5"}, "whole number"),
        ({"folds": 2, "split_at": 0}, "cannot go with --split-at"),
        ({"test": TEST, "split": "time"}, "choose one of"),
        ({"split_at": "soon"}, "--split-at must be a time"),
        ({"open_afer": 2}, "did you mean 'open_after'"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        backtest(TRAIN, **plant.OPTIONS | options)
