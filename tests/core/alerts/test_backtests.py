"""Splits, folds, and what a backtest says of them."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import to_builtins

from qarma.core.alerts.evidence import Evidence
from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.folds import assign_folds
from qarma.core.alerts.scoring.live_scores import score_since_in_force
from qarma.core.backtesting import backtest, backtest_folds, split
from qarma.core.base.packing import FormatError
from qarma.core.events.mapping import Mapper
from qarma.core.histories.grouping import group
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.conditions import Condition
from tests.support import plant


def prepared(events, **options):
    options = Options.of(**options)
    return make_histories(events, options, None, print), options


def test_failures_caught_warning_times_and_false_alerts():
    def life(entity, end, worn_from, fails):
        readings = [
            {"entity": entity, "time": t, "wear": 9 * (t in worn_from)} for t in range(end + 1)
        ]
        return readings + [{"entity": entity, "time": end, "failure": 1}] * fails

    train = [event for n in range(6) for event in life(n, 40, range(35, 41), True)]
    test = life("early", 50, range(42, 51), True) + life("missed", 50, [], True)
    test += life("false", 100, [10, 11], False) + life("open", 50, [49, 50], False)
    train, options = prepared(train, target="failure>=1", horizon=5)
    (result,) = to_builtins(backtest(train, prepared(test)[0], options).targets)
    assert (result["failures"], result["failures_caught"], result["warning_times"]) == (2, 1, [8])
    assert (result["alerts"], result["false_alerts"]) == (3, 1)
    assert result["false_alerts_per_entity_and_period"] == 100 / 250
    assert [result[name] for name in ("tp", "fp", "fn", "unknown")] == [6, 5, 6, 10]


def test_splits_keep_the_future_and_entities_apart():
    histories, _ = prepared(plant.readings(200))
    train, test = split(histories, None, 0.3, None)
    assert train.keys.time.max() < test.keys.time.min() and len(test) == 60
    train, test = split(histories, "entity", 0.3, None)
    assert not set(train.keys.entities) & set(test.keys.entities) and len(test) == 60


WORN = {"target": "failure>=1", "horizon": 5}


def run_machine(entity, end, worn, failures=(), start=0):
    readings = [{"entity": entity, "time": t, "wear": 9 * (t in worn)} for t in range(start, end)]
    return readings + [{"entity": entity, "time": t, "failure": 1} for t in failures]


def run_fleet():
    """Six machines, each of which fails twice."""
    worn = [*range(15, 21), *range(35, 41)]
    return [event for n in range(6) for event in run_machine(n, 41, worn, [20, 40])]


def test_an_alert_that_never_resolves_is_false_and_costs_a_visit_each_horizon():
    train, options = prepared(run_fleet(), **WORN)
    test, _ = prepared(run_machine("stuck", 41, range(10, 41)))
    (result,) = to_builtins(backtest(train, test, options).targets)
    assert (result["alerts"], result["false_alerts"], result["fp"]) == (1, 1, 26)
    assert result["false_visits"] == len([10, 16, 22, 28, 34])
    assert result["baselines"]["always_fire"]["false_visits"] == len([0, 6, 12, 18, 24, 30])
    assert result["interval"] == {"entities": 1, "f1": None, "failure_f1": None}
    assert "few_failures" in [warning["kind"] for warning in result["warnings"]]


def test_the_single_threshold_is_chosen_in_training():
    def read_sensors(telling):
        return [{"a": 0, "b": 0, telling: n, "failure": n >= 80} for n in range(100)]

    train, options = prepared(read_sensors("a"), target="failure>=1")
    (result,) = to_builtins(backtest(train, prepared(read_sensors("b"))[0], options).targets)
    always, single = result["baselines"].values()
    assert (single["text"], single["f1"], single["interval"]["f1"]) == ("a >= 80", 0, [0, 0])
    assert always["interval"]["f1"][0] < always["f1"] == 1 / 3 < always["interval"]["f1"][1]


def test_evidence_counts_failures_and_entities():
    (alert_set,) = learn(*prepared(run_fleet(), **WORN)).alert_sets
    (rule,) = alert_set.list_rules()
    assert (rule.count, rule.failures, rule.entities) == (72, 12, 6)
    events = plant.readings(600, pumps=100)
    failed = [event["entity"] for event in events if event["failure"]]
    (alert_set,) = learn(*prepared(events, **plant.OPTIONS)).alert_sets
    assert alert_set.evidence == [(len(failed), len(set(failed)))]


@pytest.mark.parametrize(
    ("names", "folds"),
    [(["10", "9", "-1", "2.5"], [0, 2, 0, 1]), (["10", "9", "x", "2"], [0, 2, 0, 1])],
)
def test_a_fold_is_the_rank_of_the_sorted_id(names, folds):
    histories, _ = prepared([{"entity": name, "x": 1} for name in names])
    assert assign_folds(histories.keys, 3).tolist() == folds


def test_folds_add_up_to_their_own_backtests():
    events = run_fleet() + run_machine(6, 60, range(10, 30)) + run_machine(7, 30, [], [29])
    histories, options = prepared(events, **WORN)
    result = backtest_folds(histories, options, 3, fit_all=False)
    (pooled,), alone = to_builtins(result.targets), []
    for fold in range(3):
        train = prepared([event for event in events if event["entity"] % 3 != fold])[0]
        test = prepared([event for event in events if event["entity"] % 3 == fold])[0]
        alone.append(backtest(train, test, options))
        assert pooled["folds"][fold].items() >= to_builtins(alone[-1].targets[0]).items()
    for name in ("tp", "fp", "fn", "tn", "failures_caught", "false_visits", "false_alerts"):
        assert pooled[name] == sum(getattr(fold.targets[0], name) for fold in alone) > 0
    assert pooled["failure_f1"] == 2 * 12 / (12 + 13 + 4)
    assert pooled["curve"][-1]["recall"] == pytest.approx(pooled["recall"])
    assert result.alerts == [alert for fold in alone for alert in fold.alerts]
    assert (pooled["rules"], pooled["rules_learned_on"]) == ([], None)


def take_in(events, options, arrived):
    mapper = Mapper(options)
    for position, event in enumerate(events):
        mapper.add(event, position)
    return group(mapper.finish(), options, arrived)


def test_the_service_scores_only_what_came_since_the_set_took_effect():
    options = Options.of(**WORN)
    later = run_machine(0, 80, range(72, 80), [79], start=41) + run_machine("new", 40, [3, 4], [39])
    blocks = [take_in(run_fleet(), options, 100), take_in(later, options, 300)]
    (alert_set,) = learn(blocks[0], options, now=200).alert_sets
    scores = to_builtins(score_since_in_force(blocks, alert_set, options, False).scores)
    (expected,) = to_builtins(backtest(*blocks, options).targets)
    assert scores == {name: expected[name] for name in scores}
    assert [scores[name] for name in ("failures", "failures_caught", "false_visits")] == [2, 1, 2]
    assert scores["warning_time_median"] == 7
    assert score_since_in_force([], alert_set, options, False).scores.failures == 0


def test_rules_that_stay_keep_their_time_and_their_baseline():
    first = learn(*prepared(plant.readings(600), **plant.OPTIONS), now=1)
    marked = replace(first.alert_sets[0], threshold=Condition("load", "value", 5.0))
    more = prepared(plant.readings(900), **plant.OPTIONS)
    (after,) = learn(*more, replace(first, alert_sets=[marked]), now=2).alert_sets
    assert (after.in_force_since, after.threshold) == (1, marked.threshold)
    assert after.evidence[0].failures > marked.evidence[0].failures


def test_findings_are_packed_and_checked():
    model = learn(*prepared(run_fleet(), **WORN), now=7)
    (before,), (after,) = model.alert_sets, Model.unpack(model.pack()).alert_sets
    for name in ("evidence", "threshold", "warnings", "in_force_since"):
        assert getattr(after, name) == getattr(before, name) and getattr(after, name)
    for damage in (
        {"evidence": []},
        {"evidence": [Evidence(1, 2)]},
        {"threshold": Condition("wear", "value")},
        {"in_force_since": np.nan},
    ):
        with pytest.raises(FormatError):
            Model.unpack(replace(model, alert_sets=[replace(before, **damage)]).pack())
