"""The kernels behind the small models, against scikit-learn and numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import HistGradientBoostingClassifier

from qarma.core.alerts.selection import smooth_models
from qarma.core.alerts.selection.boosting import Booster
from qarma.core.alerts.selection.grid import count_reached
from qarma.core.alerts.selection.judging import rate_cuts
from qarma.core.alerts.selection.sample import Sample

COLUMNS = {
    "numbers": lambda values: values,
    "codes": lambda values: (128 + 30 * values).clip(0, 240).astype(np.uint8),
    "mostly nothing": lambda values: values.clip(1.5),
    "constant": np.zeros_like,
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize(("rows", "leaf"), [(12, 5), (40, 30), (1500, 1), (1500, 200)])
@pytest.mark.parametrize("healthy_weight", [1.0, 2.7])
def test_boosting_rates_unseen_rows_as_scikit_learn_does(kind, rows, leaf, healthy_weight):
    values = np.random.default_rng(rows).normal(size=(5, 2 * rows))
    positive = values[0] + values[1] * values[2] + values[4] > 1
    positive[:2] = True, False
    seen, unseen = np.hsplit(COLUMNS[kind](values[[0, 1, 2, 3, 0]]), 2)
    positive, weight = positive[:rows], np.where(positive[:rows], 1, healthy_weight)
    expected = HistGradientBoostingClassifier(
        max_iter=15,
        learning_rate=0.2,
        max_depth=3,
        min_samples_leaf=leaf,
        l2_regularization=3.0,
        early_stopping=False,
    ).fit(seen.T, positive, None if healthy_weight == 1 else weight)
    found = Booster(15, 0.2, leaf, 3.0).fit(seen, positive, weight).rate(unseen)
    assert found == pytest.approx(expected.predict_proba(unseen.T)[:, 1])


@given(st.lists(st.floats(allow_nan=False), max_size=255), st.lists(st.floats()))
def test_a_code_counts_the_levels_that_a_value_reaches(levels, values):
    values = np.array(values + levels, np.float64)
    expected = [sum(value >= level for level in levels) for value in values]
    assert count_reached(np.sort(levels), values).tolist() == expected


def test_all_levels_of_a_byte_can_be_reached():
    assert count_reached(np.arange(1.0, 256), np.arange(256.0)).tolist() == list(range(256))


@given(st.lists(st.tuples(st.integers(0, 255), st.floats(-1, 1), st.floats(0, 1)), min_size=1))
def test_the_best_cut_leaves_out_missing_values(rows):
    codes, error, doubt = map(np.array, zip(*rows, strict=True))
    bounds = [own & (codes > 0) for code in codes for own in (codes <= code, codes >= code)]
    expected = max(error[own].sum() ** 2 / (doubt[own].sum() + 2) for own in bounds)
    assert rate_cuts(codes.astype(np.uint8), error, doubt, 2.0) == pytest.approx(expected)


def draw_sample(table, positive):
    rows, ones = np.arange(len(table)), np.ones(len(table))
    return Sample(rows, [], table.T, positive, ones, rows, rows % 3, 1.0, ones > 0, ones)


@pytest.mark.parametrize("is_curved", [False, True])
def test_forests_are_given_up_only_where_they_would_have_lost(monkeypatch, is_curved):
    rng = np.random.default_rng(0)
    table = rng.random((3000, 2 if is_curved else 8))
    on_a_ring = np.abs(np.hypot(*(table[:, :2].T - 0.5)) - 0.3) < 0.05
    sample = draw_sample(table, on_a_ring if is_curved else (table[:, :3] > 0.9).any(axis=1))
    expected = smooth_models.fit_best_models(sample, table, 1)

    fit_forests, forests = smooth_models._fit_forests, []
    monkeypatch.setattr(smooth_models, "_MANY_ROWS", 0)
    monkeypatch.setattr(
        smooth_models, "_fit_forests", lambda *a: forests.append(fit_forests(*a)) or forests[0]
    )
    found = smooth_models.fit_best_models(sample, table, 2)
    assert (found.risks == expected.risks).all() and (forests[0] is found) == is_curved
    assert is_curved or forests == [None]
