"""Progress follows all of a learning: it never goes back, and no stretch of work is left out."""

import warnings

import numpy as np
import pandas
import pytest
from threadpoolctl import threadpool_info

from qarma.core import backtest, backtesting, mine
from qarma.core.alerts.risk import fitting
from qarma.core.alerts.selection import boosting, search, smooth_models
from qarma.core.base.cache import scratch_cache
from qarma.core.base.progress import follow_progress
from qarma.core.histories.loading import make_histories
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.options import Options

OPTIONS = {"target": "failure>=1", "horizon": 8, "derive": "auto", "alert_rules": 3}
WORK = [
    (boosting, "_boost"),
    (search, "climb"),
    (smooth_models, "_fit_forest"),
    (fitting, "fit_odds"),
]


@pytest.fixture(scope="module")
def fleet():
    """Two noisy sensors rise before each failure."""
    rng = np.random.default_rng(0)
    entity, time = np.divmod(np.arange(24 * 60), 60)
    left = (entity * 7 - time) % 40
    heat, noise = (rng.normal(size=(2, len(left))) + 2 * np.exp(-left / 8)).round(2)
    columns = {"entity": entity, "time": time, "heat": heat, "noise": noise}
    return pandas.DataFrame(columns | {"failure": (left == 0) * 1})


@pytest.mark.parametrize(
    "way",
    [
        {"split": "entity"},
        {"split": "entity", "precision": 0.6},
        {"split": "entity", "failure_cost": 10, "visit_cost": 1},
        {"split": "entity", "unusual": True},
        {"split": "entity", "sample": 500},
        {"folds": 2},
        {"walk_forward": True, "remines": 2},
    ],
    ids=lambda way: " ".join(way),
)
def test_a_backtest_moves_on_in_small_steps_through_every_kind_of_work(fleet, monkeypatch, way):
    shares, shown = [0.0], {name: set() for _, name in WORK}

    def spy_on(module, name):
        work = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: shown[name].add(shares[-1]) or work(*a))

    for module, name in WORK:
        spy_on(module, name)
    backtest(fleet, **OPTIONS, **way, workers=1, progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1
    assert np.diff(shares).max() < 0.3 and len({int(100 * own) for own in shares}) > 40
    assert all(len(own) >= 3 for own in shown.values()), shown


def test_dealing_large_data_out_by_entity_is_shown_piece_by_piece(fleet):
    tables = [make_histories(own, Options(), None, print) for _, own in fleet.groupby("entity")]
    shares = []
    with scratch_cache() as cache, follow_progress(shares.append):
        ChunkedHistories.of(cache, tables).group_by_entity(4, 0.5)
    assert sorted(set(shares)) == pytest.approx([n / 48 for n in range(1, 25)] + [1])


def test_mining_shows_the_search_for_derived_items(fleet):
    shares = []
    mine(fleet, **{n: v for n, v in OPTIONS.items() if n != "alert_rules"}, progress=shares.append)
    assert shares == sorted(shares) and shares[0] < 0.1 and shares[-1] == 1
    assert len({int(100 * own) for own in shares if own < 0.7}) > 15


def test_folds_side_by_side_give_the_same_result_and_leave_no_trace(fleet):
    expected, shares = backtest(fleet, **OPTIONS, folds=2, workers=1), []
    before = list(warnings.filters), threadpool_info()
    found = backtest(fleet, **OPTIONS, folds=2, workers=3, progress=shares.append)
    assert found.targets == expected.targets and len(found.alert_set)
    assert shares == sorted(shares) and len({int(100 * own) for own in shares}) > 20
    assert (warnings.filters, threadpool_info()) == before


@pytest.mark.parametrize(
    ("given", "at_once"),
    [
        ({}, 2),
        ({"max_memory": "1GB"}, 1),
        ({"max_time": "1m"}, 1),
        ({"levels": "all"}, 1),
        ({"sample": 500}, 1),
    ],
)
def test_folds_that_may_near_a_limit_are_learned_in_turn(fleet, monkeypatch, given, at_once):
    def stop(_work, _folds, threads, _share):
        raise InterruptedError(threads)

    monkeypatch.setattr(backtesting, "map_stages", stop)
    with pytest.raises(InterruptedError, match=str(at_once)):
        backtest(fleet, **OPTIONS, **given, folds=2, workers=2)
