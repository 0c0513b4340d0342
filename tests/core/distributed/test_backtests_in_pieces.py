"""Backtests and alert sets of more histories than the sample holds."""

import numpy as np
import pandas
import pytest

from qarma.core import backtest
from qarma.core.alerts.scoring.backtest import score_targets
from qarma.core.alerts.scoring.firings import fire_model
from qarma.core.alerts.scoring.planning import add_plans
from qarma.core.backtesting import backtest as run_backtest
from qarma.core.backtesting import backtest_folds, split
from qarma.core.base.cache import Cache
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.loading import make_histories
from qarma.core.histories.pieces import chunked
from qarma.core.options import Options
from tests.support import plant
from tests.support.tables import as_dictionaries


@pytest.fixture
def to_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(chunked, "PIECE_HISTORIES", 300)
    monkeypatch.setattr(chunked, "CELLS_AT_ONCE", 3000)
    return lambda histories: chunked.ChunkedHistories.of(Cache(tmp_path), [histories])


def by_id(alerts):
    return sorted(alerts, key=lambda alert: (alert.id, alert.status))


@pytest.mark.parametrize("by", ["time", "entity"])
@pytest.mark.slow
def test_a_test_in_pieces_scores_as_a_whole_one(to_pieces, by):
    options = Options.of(**plant.OPTIONS, horizon="1m", derive="mean(heat, 2m)", sample=1000)
    histories = make_histories(plant.readings(4000), options, None, print)
    result = run_backtest(*split(to_pieces(histories), by, 0.3, None), options)
    train, test = split(histories, by, 0.3, None)
    derived = derive_everything(test, options.data, result.model.derivation, earlier=train)
    whole = fire_model(result.model, derived, options)
    scored = result._replace(targets=score_targets(result.model, whole, None), firings=whole)
    assert result.model.fingerprints
    assert result.targets == add_plans(scored, options.data, options.alerts).targets
    assert by_id(result.alerts) == by_id(whole.alerts) != []
    name = test.keys.entities[0]
    expected = as_dictionaries(derived.histories.of_entity(name))
    assert as_dictionaries(result.read_entity(name)) == expected


def test_folds_in_pieces(to_pieces):
    options = Options.of(**plant.OPTIONS, sample=1000)
    histories = make_histories(plant.readings(3000), options, None, print)
    in_pieces, whole = (
        backtest_folds(data, options, 2) for data in (to_pieces(histories), histories)
    )
    assert in_pieces.targets == whole.targets and in_pieces.targets[0].f1 == 1


def rare_failures(count, seed):
    """One in a thousand fails. A lamp lights for each, and for twice as many healthy ones."""
    rng = np.random.default_rng(seed)
    frame = pandas.DataFrame(rng.uniform(0, 100, (count, 4)).round(2), columns=list("abcd"))
    fails = (frame.a >= 97.5) & (frame.b <= 4)
    lamp = fails | (rng.random(count) < 0.002)
    rows = np.arange(count)
    return frame.assign(entity=rows % 50, time=rows // 50, failure=fails, lamp=lamp * 1)


def test_a_rare_failures_bounds_are_settled_on_all_histories_near_them():
    train, test = rare_failures(200_000, 0), rare_failures(200_000, 1)
    result = backtest(train, test=test, target="failure>=1", ignore="lamp", sample=2000)
    assert [rule.text for rule in result.alert_set] == ["a >= 97.5 and b <= 4 -> failure >= 1"]
    assert result.alert_set[0].count == train.failure.sum() and result.targets[0]["f1"] == 1


def test_a_sample_tells_a_leak_from_a_sign():
    # Without times, a lamp that lights with the failure is no reason for doubt.
    frame = rare_failures(200_000, 0).drop(columns=["entity", "time"])
    result = backtest(frame.assign(code=frame.failure * 7), target="failure>=1", sample=20_000)
    assert [warning["field"] for warning in result.targets[0]["warnings"]] == ["code"]
