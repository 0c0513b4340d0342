"""Fits three kinds of smooth model, and keeps the kind that does best on held-out folds."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression

from qarma.core.alerts.selection.boosting import Booster
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.progress import in_stages, map_stages

Rater = Callable[[Floats], Floats]
_Fitter = Callable[[Floats, Flags, Floats, float], Rater]

# A fold's forest grows in these steps. It is the slowest model, and its time grows with its trees.
_FIRST_TREES, _MORE_TREES = 10, (20, 30, 40, 50)
# Forests are given up if their first trees show that even endless ones would have this many times
# the squared error of boosting. On few rows that could be luck, and they take little time anyway.
_HOPELESS, _MANY_ROWS = 1.2, 10_000
_ROUNDS, _RATE, _LEAF = 60, 0.1, 5  # a small booster, with leaves of five failures' length
_SUREST = 0.002  # no single row may decide a comparison of models


class Models(NamedTuple):
    raters: list[Rater]  # one for each fold
    risks: Floats  # a row for each rater
    squared_error: float  # on the rows that each rater did not see
    log_loss: float


def fit_best_models(sample: Sample, table: Floats, threads: int) -> Models:
    def fit_fold(fit: _Fitter, fold: int) -> tuple[Rater, Floats]:
        if sample.positive[sample.fold != fold].all():  # a classifier refuses a single class
            return lambda rows: np.ones(len(rows)), np.ones(len(table))
        rate = fit(*_take_rest(sample, table, fold), sample.run_length)
        return rate, rate(table)

    def fit_folds(fit: _Fitter, threads: int, share: float) -> Models:
        folds = map_stages(partial(fit_fold, fit), range(sample.folds), threads, share)
        return _measure(folds, sample)

    best, plane = fit_folds(_fit_boosting, threads, 0.2), fit_folds(_fit_plane, 1, 0.05)
    if sample.folds > 1 and (forests := _fit_forests(sample, table, best, threads)):
        best = min(forests, best, key=lambda models: models.squared_error)
    # On counters with long tails a plane says next to nothing, which the squared error forgives.
    is_ahead = plane.squared_error < best.squared_error and plane.log_loss < best.log_loss
    return plane if is_ahead else best


def _take_rest(sample: Sample, table: Floats, fold: int) -> tuple[Floats, Flags, Floats]:
    kept = sample.fold != fold
    return table[kept], sample.positive[kept], sample.weight[kept]


def _measure(folds: list[tuple[Rater, Floats]], sample: Sample) -> Models:
    raters, risks = [rate for rate, _ in folds], np.array([risk for _, risk in folds])
    misses = np.abs(risks[sample.fold, np.arange(len(sample.rows))] - sample.positive)
    surprise = -np.log(np.clip(1 - misses, _SUREST, 1 - _SUREST))
    return Models(raters, risks, float(sample.weight @ misses**2), float(sample.weight @ surprise))


def _fit_forests(sample: Sample, table: Floats, rival: Models, threads: int) -> Models | None:
    """None if they are hopeless against the `rival`."""

    def begin(fold: int) -> tuple[ExtraTreesRegressor, float]:
        forest = _fit_forest(*_take_rest(sample, table, fold), sample.run_length)
        held = sample.fold == fold
        risks = np.array([tree.predict(table[held]) for tree in forest.estimators_])
        # More trees only take away the part of the error that comes from their own randomness.
        lasting = (risks.mean(axis=0) - sample.positive[held]) ** 2
        lasting -= risks.var(axis=0, ddof=1) / len(risks)
        return forest, float(sample.weight[held] @ lasting)

    def finish(fold: int) -> tuple[Rater, Floats]:
        forest, rest = forests[fold], _take_rest(sample, table, fold)
        for trees in in_stages(_MORE_TREES, 0.9):
            forest.set_params(n_estimators=trees).fit(*rest)
        return forest.predict, forest.predict(table)

    forests, errors = zip(*map_stages(begin, range(sample.folds), threads, 0.3), strict=True)
    if len(table) >= _MANY_ROWS and sum(errors) > _HOPELESS * rival.squared_error:
        return None
    return _measure(map_stages(finish, range(sample.folds), threads), sample)


def _fit_forest(
    table: Floats, positive: Flags, weight: Floats, run_length: float
) -> ExtraTreesRegressor:
    """Randomized trees follow curved borders, but can learn single machines by heart."""
    # A leaf must outgrow a part of one failure, and may grow with the evidence.
    leaf = max(3, round(math.sqrt(positive.sum()) / 8), int(run_length / 4))
    forest = ExtraTreesRegressor(
        _FIRST_TREES, min_samples_leaf=leaf, random_state=len(table), warm_start=True
    )
    return forest.fit(table, positive, weight)


def _fit_boosting(table: Floats, positive: Flags, weight: Floats, run_length: float) -> Rater:
    """Shallow boosting does better where signs are weak and add up."""
    booster = Booster(_ROUNDS, _RATE, int(_LEAF * run_length), run_length)
    trees = booster.fit(table.T, positive, weight)
    return lambda rows: trees.rate(rows.T)


def _fit_plane(table: Floats, positive: Flags, weight: Floats, run_length: float) -> Rater:
    """Logistic regression varies least, where the sensors simply add up."""
    mean, spread = table.mean(axis=0), table.std(axis=0) + 0.01
    model = LogisticRegression(C=1 / run_length).fit((table - mean) / spread, positive, weight)
    return lambda rows: model.predict_proba((rows - mean) / spread)[:, 1]
