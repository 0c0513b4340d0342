"""The scikit-learn estimator."""

import pickle
import subprocess
import sys

import numpy as np
import pandas
import pytest
import sklearn
from sklearn.model_selection import GroupKFold, cross_val_score, cross_validate
from sklearn.utils.estimator_checks import check_estimator

from qarma.core import AlertClassifier, backtest


@pytest.fixture(scope="module")
def fleet():
    """Noisy labels, so that the rules depend on how the entities are dealt into folds."""
    rng, rows = np.random.default_rng(1), np.arange(1200)
    frame = pandas.DataFrame(rng.normal(50, 15, (1200, 2)).round(1), columns=["heat", "shake"])
    frame = frame.assign(entity=rows % 12, time=rows // 12, mode=rng.choice(["a", "b"], 1200))
    frame["broken"] = frame.heat + frame.shake + rng.normal(0, 6, 1200) > 125
    frame.loc[::17, "shake"] = np.nan
    return frame


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.slow
def test_the_estimator_checks():
    results = check_estimator(AlertClassifier())
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("options", [{}, {"derive": "mean(heat, 3)", "horizon": 1}])
@pytest.mark.slow
def test_it_predicts_what_the_backtest_fires(fleet, options):
    train, test = fleet[fleet.time < 70], fleet[fleet.time >= 70].sample(frac=1, random_state=0)
    result = backtest(train, test=test, target="broken>=1", **options)
    # A failure starts a window afresh, so with windows X must show the failures.
    columns = list(fleet.columns.drop([] if options else ["broken"]))
    model = AlertClassifier(**options).fit(train[columns], train.broken)
    assert list(model.rules_) == list(result.alert_set) != []

    model, X = pickle.loads(pickle.dumps(model)), test[columns]
    predicted = model.predict(X)
    firings = result.alert_set.fire(fleet)
    fired = {(int(firing.entity), firing.time) for firing in firings if firing.rules}
    assert list(predicted) == [key in fired for key in zip(X.entity, X.time, strict=True)]
    assert list(model.predict_proba(X)[:, 1] > 0.5) == list(predicted)
    if not options:
        (scores,) = result.targets
        assert (predicted & test.broken).sum() == scores["tp"] > 0
        assert (predicted & ~test.broken).sum() == scores["fp"] > 0


@pytest.mark.slow
def test_entities_as_a_column_or_as_groups(fleet):
    X, y, folds = fleet[["heat", "shake"]], fleet.broken, GroupKFold(2)
    model = AlertClassifier(entity="pump")
    by_column = cross_val_score(
        model, X.assign(pump=fleet.entity), y, groups=fleet.entity, cv=folds, scoring="f1"
    )
    with sklearn.config_context(enable_metadata_routing=True):
        routed = {"groups": fleet.entity}
        by_groups = cross_validate(AlertClassifier(), X, y, params=routed, cv=folds, scoring="f1")
    assert list(by_column) == list(by_groups["test_score"]) and min(by_column) > 0.6


def test_texts_as_classes_and_rows_that_share_a_history():
    heat = np.arange(200) % 50
    X = pandas.DataFrame({"heat": heat, "entity": np.arange(200) % 7, "time": np.arange(200)})
    model = AlertClassifier().fit(X, np.where(heat >= 45, "failed", "ok"))
    new = pandas.DataFrame({"heat": [np.nan, 49, 3, 3], "entity": 1, "time": [1, 2, 3, 2]})
    assert list(model.predict(new)) == ["ok", "failed", "ok", "failed"]
    assert model.predict_proba(new)[:2].tolist() == [[0, 1], [1, 0]]


def test_too_few_failures_give_no_rule_and_say_so():
    model = AlertClassifier().fit(np.arange(50)[:, None], np.arange(50) > 47)
    assert not model.predict([[49]])[0] and "waiting for 5" in model.rules_.notices[-1]


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"entity": "pump"}, {}, "pump"),
        ({"precision": 90}, {}, "--precision must be"),
        ({"pos_label": "yes"}, {}, "pos_label must be one of"),
        ({}, {"entity": lambda X: X.entity.where(X.entity > 0)}, "100 of 1,200 rows with no ent"),
    ],
)
def test_mistakes_are_explained(fleet, options, change, message):
    with pytest.raises(ValueError, match=message):
        AlertClassifier(**options).fit(fleet.drop(columns="broken").assign(**change), fleet.broken)


def test_only_the_classifier_imports_scikit_learn():
    code = """
import sys
sys.modules["sklearn"] = None
from qarma.core import RuleSet, backtest, mine
mine([{"x": 1}])
from qarma.core import AlertClassifier
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert said.endswith("AlertClassifier needs scikit-learn: install 'qarma-stream[sklearn]'\n")
