"""A learner obeys whichever objective it is given, and a mining budget never silences it."""

from dataclasses import dataclass

import numpy as np
import pandas
import pytest

from qarma.core import BudgetError, backtest, mine
from qarma.core.alerts.alert_sets import Previous
from qarma.core.alerts.learners import FailureLearner
from qarma.core.alerts.objectives import Objective
from qarma.core.backtesting import backtest_folds
from qarma.core.datasets import open_dataset
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.mining.budget import Budget
from qarma.core.options import Options
from tests.support import plant
from tests.support.planted import antecedents


@dataclass(frozen=True)
class Savings(Objective):
    visit: float  # what one costs, as a share of a failure

    def score(self, hits, alarms, positives):
        return (hits - self.visit * alarms) / ((1 - self.visit) * positives)

    def price(self, hits, alarms, positives):
        return self.visit


def learn_for(objective, previous=None, **given):
    """Nine in ten readings fail from x = 9, and one in five from x = 6."""
    x = np.arange(3000) % 10
    risk = np.select([x >= 9, x >= 6], [0.9, 0.2], 0)
    frame = pandas.DataFrame({"x": x, "y": np.random.default_rng(0).random(len(x)) < risk})
    options = Options.of(target="y>=1", workers=1, **given)
    learner = FailureLearner(options.mining, options.alerts, Budget(options.budget), float, 0.0)
    with open_dataset(make_histories(frame, options, None, print), options) as data:
        before = Previous(previous, may_keep=bool(previous))
        return learner.learn(data.label(0), objective, before).alert_set


@pytest.mark.parametrize("where", [{}, {"sample": 2000}], ids=["in memory", "in pieces"])
def test_the_search_and_the_baseline_obey_the_objective(where):
    by_f1, by_cost = learn_for(Objective(), **where), learn_for(Savings(0.1), **where)
    assert (antecedents(by_f1), by_f1.threshold.min) == (["x >= 9"], 9)
    assert (antecedents(by_cost), by_cost.threshold.min) == (["x >= 6"], 6)


def test_the_revision_of_a_set_obeys_the_objective():
    in_force = learn_for(Objective())
    assert antecedents(learn_for(Objective(), in_force)) == ["x >= 9"]
    assert "x >= 6" in antecedents(learn_for(Savings(0.1), in_force))


def remine(events, previous=None, **given):
    options = Options.of(**plant.OPTIONS | given)
    return learn(make_histories(events, options, None, print), options, previous)


@pytest.mark.parametrize("where", [{}, {"sample": 1000}], ids=["in memory", "in pieces"])
@pytest.mark.parametrize(
    "budget", [{"max_rules": 1}, {"max_memory": "1KB"}, {"max_time": 0.0001}], ids=str
)
def test_a_mining_budget_that_is_reached_still_leaves_alert_rules(budget, where):
    events, flag = plant.readings(1500), "--" + next(iter(budget)).replace("_", "-")
    model = remine(events, **budget, **where)
    assert antecedents(model.alert_sets[0]) == antecedents(remine(events).alert_sets[0]) != []
    assert len(model.rules) == 0 and flag in model.summary.usage.exceeded
    assert any("without mined rules" in told and flag in told for told in model.summary.notices)
    with pytest.raises(BudgetError, match=flag):
        mine(events, **plant.OPTIONS | budget | where)


def test_the_last_mined_rules_stay_while_the_alert_rules_follow_new_failures():
    first = remine(plant.readings(900))
    later = [e | {"failure": e["failure"] or e["load"] >= 90} for e in plant.readings(3000)]
    second = remine(later, first, max_rules=1)
    assert second.rules.ids.tolist() == first.rules.ids.tolist() != []
    assert "load >= 90" in antecedents(second.alert_sets[0])
    assert any("those of the last search that ended" in told for told in second.summary.notices)
    assert remine(later, second).summary.usage.exceeded is None


def test_a_backtest_says_that_mining_was_given_up():
    result = backtest(plant.readings(1500), **plant.OPTIONS, max_rules=1)
    assert len(result.alert_set) and any("--max-rules" in told for told in result.notices)


def test_a_target_that_passes_the_budget_leaves_it_to_the_next():
    events = [{"x": x, "many": y < x, "few": x == 49} for x in range(50) for y in range(50)]
    options = Options.of(target=["many>=1", "few>=1"], levels="all", confidence=0.5, max_rules=20)
    model = learn(make_histories(events, options, None, print), options)
    assert "for many>=1 were chosen without" in model.summary.usage.exceeded
    assert len(model.rules) and all(len(alert_set.rules) for alert_set in model.alert_sets)


def test_a_backtest_says_that_a_fold_gave_mining_up():
    options = Options.of(**plant.OPTIONS, max_rules=1)
    histories = make_histories(plant.readings(1500), options, None, print)
    notices = backtest_folds(histories, options, 2, fit_all=False).model.summary.notices
    assert [told[:9] for told in notices if "--max-rules" in told] == ["in fold 0", "in fold 1"]
