"""With costs, the rules minimise them, and the result leads with money."""

from dataclasses import replace

import numpy as np
import pandas
import pytest

from qarma.core import AlertClassifier, InputError, backtest
from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.objectives import LeastCost
from qarma.core.alerts.scoring.costs import Visits
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import wearing
from tests.support.planted import antecedents
from tests.support.wearing import OPTIONS


def label(frame, **given):
    options = Options.of(**OPTIONS | given)
    histories = make_histories(frame, options, None, print)
    return histories.keys, find_outcomes(histories, options.target[0], options), options.horizon


@pytest.mark.parametrize("given", [{}, {"lead": "3h"}, {"horizon": None}], ids=str)
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_the_search_and_the_report_count_money_as_the_scores_count_visits(given, share):
    keys, outcomes, horizon = label(wearing.readings(machines=6), **given)
    fired = np.random.default_rng(0).random(len(keys.time)) < share
    scores = score_firings(keys.entity, keys.time, outcomes, fired, horizon)
    (caught, failures), false = scores.count_failures(), scores.false_visits or scores.fp
    assert list(map(len, Visits(keys, outcomes, horizon).tally(fired))) == [caught, false]
    ledger = Ledger.of(keys, outcomes, horizon, LeastCost(10, 1), failures)
    assert ledger.save(fired[outcomes.known]) == 9 * caught - false


def test_a_thin_sample_still_tells_how_many_visits_there_are():
    keys, outcomes, horizon = label(wearing.readings(machines=200))
    fired = ~outcomes.positive & (keys.time // 3600 % 50 < 8)
    whole = Ledger.of(keys, outcomes, horizon, LeastCost(10, 1), 1)
    rows = np.flatnonzero(np.random.default_rng(0).random(len(whole.time)) < 0.1)
    thin = replace(whole.take(rows), weight=np.full(len(rows), 10.0))
    fired = fired[outcomes.known]
    assert thin.save(fired[rows]) == pytest.approx(whole.save(fired), rel=0.15)


def make_two_signs():
    """Nine in ten readings fail from x = 9, and one in five from x = 6."""
    x = np.arange(3000) % 10
    risk = np.select([x >= 9, x >= 6], [0.9, 0.2], 0)
    return pandas.DataFrame({"x": x, "y": np.random.default_rng(0).random(len(x)) < risk})


@pytest.mark.parametrize(("cost", "least"), [(2, 9), (50, 6)])
def test_the_estimator_goes_by_the_costs(cost, least):
    frame = make_two_signs()
    model = AlertClassifier(failure_cost=cost, visit_cost=1, workers=1).fit(frame[["x"]], frame.y)
    assert model.predict(pandas.DataFrame({"x": range(10)})).tolist() == [
        x >= least for x in range(10)
    ]


def make_faint_sign(seed=0):
    """`flag` comes before every other failure, and eight times as often before none."""
    frame = wearing.make_fleet(machines=60, seed=seed)
    rng = np.random.default_rng(seed)
    is_sign = (frame.left == 5 * 3600) & (rng.random(len(frame)) < 0.5)
    is_flagged = is_sign | (rng.random(len(frame)) < 0.03)
    return frame.drop(columns=["left", "heat"]).assign(flag=is_flagged * 1)


def test_where_alerts_do_not_pay_it_says_so_and_chooses_none():
    result = backtest(make_faint_sign(), failure_cost=2, visit_cost=1, **OPTIONS)
    (target,) = result.targets
    assert (target["rules"], result.alerts) == ([], [])
    assert "do not pay when a failure costs 2 and a visit 1" in target["message"]
    assert target["costs"]["alerts"]["total"] == 2 * target["failures"] > 0
    assert (target["costs"]["saving"], target["costs"]["single_threshold"]) == (0, None)


@pytest.mark.parametrize("where", [{}, {"sample": 12_000}], ids=["in memory", "in pieces"])
def test_the_same_sign_pays_where_a_failure_is_dear(where):
    (target,) = backtest(
        make_faint_sign(), failure_cost=12, visit_cost=1, **OPTIONS | where
    ).targets
    assert any(rule["text"].startswith("flag >= 1") for rule in target["rules"])
    assert target["costs"]["saving"] > 0


def test_noise_is_not_sold_as_a_warning_however_dear_a_failure_is():
    frame = make_faint_sign().drop(columns="flag")
    (target,) = backtest(frame, failure_cost=100, visit_cost=1, **OPTIONS).targets
    assert not target["rules"]
    assert target["costs"]["fixed_interval"]["total"] < target["costs"]["do_nothing"]["total"] / 2


def test_a_remine_drops_the_rules_that_have_stopped_paying():
    options = Options.of(failure_cost=4, visit_cost=1, **OPTIONS)
    frame = wearing.readings(machines=10)
    model = learn(make_histories(frame, options, None, print), options)
    more = wearing.readings(machines=11)
    kept = learn(make_histories(more, options, None, print), options, model)
    assert antecedents(kept.alert_sets[0]) == antecedents(model.alert_sets[0]) != []
    # New machines run hot without harm, and nothing tells them from the others.
    hot = wearing.readings(machines=80, seed=1).assign(failure=0)
    both = pandas.concat([frame, hot.assign(entity="n" + hot.entity)])
    (dropped,) = learn(make_histories(both, options, None, print), options, model).alert_sets
    assert not len(dropped.rules) and "their visits cost more" in dropped.changes[0].reason


def test_the_costs_of_a_test_add_up_and_beat_those_of_f1():
    frame = wearing.readings(noise=4)
    (by_f1,) = backtest(frame, **OPTIONS).targets
    (target,) = backtest(frame, failure_cost=5000, visit_cost=500, **OPTIONS).targets
    costs, failures = target["costs"], target["failures"]

    def add_up(own):
        caught = own["failures_caught"]
        return 5000 * (failures - caught) + 500 * (caught + own["false_visits"])

    assert costs["alerts"]["total"] == add_up(target) < add_up(by_f1)
    assert costs["single_threshold"]["total"] == add_up(target["baselines"]["single_threshold"])
    assert costs["do_nothing"]["total"] == 5000 * failures == costs["saving"] + add_up(target)
    assert costs["fixed_interval"]["total"] == add_up(costs["fixed_interval"]) > add_up(target)
    for way in ("alerts", "do_nothing", "fixed_interval", "single_threshold"):
        assert costs[way]["interval"][0] < costs[way]["total"] < costs[way]["interval"][1]
    assert "prevented" in costs["assumption"] and "costs" not in by_f1


def test_a_fixed_interval_is_found_where_machines_fail_by_the_clock():
    hours = np.tile(np.arange(1, 401), 10)
    frame = pandas.DataFrame({"entity": np.arange(4000) // 400, "time": hours, "x": 1})
    keys, outcomes, horizon = label(frame.assign(failure=hours % 100 == 0), horizon=10)
    visits = Visits(keys, outcomes, horizon)
    every, fired = visits.find_best_interval(LeastCost(10, 1))
    assert 88 <= every <= 99 and list(map(len, visits.tally(fired))) == [40, 0]


def test_catches_rise_with_visits_for_somebody_who_knows_no_costs():
    (target,) = backtest(wearing.readings(noise=12), **OPTIONS).targets
    points = pandas.DataFrame(target["trade_off"])
    assert len(points) > 5 and (points.failures_caught.diff()[1:] > 0).all()
    assert (points.visits >= points.failures_caught).all()
    assert points.best_for.sum() == [2, 3, 5, 10, 30, 100, 300, 1000]


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"failure_cost": 10}, "go together"),
        ({"failure_cost": 10, "visit_cost": 0}, "--visit-cost must be a number above 0"),
        ({"failure_cost": "nan", "visit_cost": 1}, "--failure-cost must be a number"),
        ({"failure_cost": 10, "visit_cost": 1, "precision": 0.9}, "cannot go with --precision"),
    ],
)
def test_costs_that_make_no_sense_are_refused(given, said):
    with pytest.raises(InputError, match=said):
        backtest([], **OPTIONS | given)


def test_every_planned_visit_is_charged():
    keys, outcomes, horizon = label(wearing.readings(machines=6))
    visits = Visits(keys, outcomes, horizon)
    _, visited = visits.find_best_interval(LeastCost(100, 1))
    assert sum(map(len, visits.tally_planned(visited))) == pytest.approx(visited.sum(), abs=2)
