"""A smoothed picture of the risk, for borders that a few sharp rules cannot follow.

Rules that are fitted to the labels alone also fit their luck. So smooth models, one for each fold,
rate many near copies of the histories, and rules are fitted to those. They fire no alert.
"""

from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LogisticRegression

from qarma.core.alerts.libraries import restrain_libraries
from qarma.core.alerts.objectives import Objective
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.smooth_models import fit_best_models
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.progress import in_stages, map_stages, stage

# Enough that a bound is not fitted to the luck of the copies, and few enough to take seconds.
_COPIES_PER_POSITIVE, _LEAST_COPIES, _MOST_COPIES = 170, 10_000, 60_000
# Copies move as nearby histories at risk differ, since the border runs among those.
_NEIGHBOURS, _MOST_AT_RISK, _AT_RISK = 30, 1500, 0.03
_ODDS_OF_POSITIVE, _ODDS_OF_HEALTHY = 0.5, 0.05  # the least: even a sure history gets some copies
_STEPS_PER_DEVIATION = 256  # fine enough to tell neighbours apart, and coarse enough to sum exactly
_SPREAD = 0.85  # a copy moves by this share of the difference between two of its neighbours
_OUTLYING = 0.0005  # of the values at each end, which would squeeze the scale of the rest
_LEAST_RISK = 0.01  # trees give exactly 0 and 1, which have no odds


@dataclass(frozen=True, eq=False)
class Copies:
    source: Ints  # the row of the sample that each is a copy of
    values: Floats  # a row for each side
    risks: Floats  # a row for each fold, by the model that did not see that fold
    cost: float  # the risk above which an alert is worth it
    sample_risk: Floats  # of each row of the sample, by the model that did not see it


def make_copies(sample: Sample, telling: Flags, exact_share: float, limits: Limits) -> Copies:
    """The models see only the sides that are `telling`.

    Exact copies are not moved, and take half of their risk from their label.
    """
    with restrain_libraries():
        features = _Features(sample, telling)
        table = features.tabulate(sample.values)
        with stage(0.8):
            raters, risks, _, _ = fit_best_models(sample, table, limits.threads)
        risk, rng = risks.mean(axis=0), np.random.default_rng(0)
        source = _draw_sources(sample, risk, rng)
        is_exact = rng.random(len(source)) < exact_share
        is_at_risk = (risk > _AT_RISK) | sample.positive
        at_risk = rng.permutation(np.flatnonzero(is_at_risk))[:_MOST_AT_RISK]
        values = sample.values[:, source]
        values[:, ~is_exact] = _jitter(sample.values, table, source[~is_exact], at_risk, rng)
        copy_risks = (risks[:, source] + sample.positive[source]) / 2
        moved = features.tabulate(values[:, ~is_exact])
        copy_risks[:, ~is_exact] = map_stages(lambda rate: rate(moved), raters, limits.threads)
        held_out = _calibrate(risks[sample.fold, np.arange(len(table))], sample)
    cost = _find_break_even(risk, sample.weight, limits.objective)
    return Copies(source, values, copy_risks, cost, held_out)


def _calibrate(risk: Floats, sample: Sample) -> Floats:
    """Trees shy away from high risks. Stretch their odds to fit the labels."""
    risk = np.clip(risk, _LEAST_RISK, 1 - _LEAST_RISK)
    log_odds = np.log(risk / (1 - risk))[:, None]
    model = LogisticRegression(C=100).fit(log_odds, sample.positive, sample.weight)
    calibrated: Floats = model.predict_proba(log_odds)[:, 1]
    return calibrated


class _Features:
    """Maps sides to 0..1 for trees, which hold 32-bit floats, and absence to below that."""

    def __init__(self, sample: Sample, telling: Flags) -> None:
        values = sample.values
        mirrors = [
            side.upper and np.array_equal(values[n], -values[n - 1], equal_nan=True)
            for n, side in enumerate(sample.sides)
        ]
        self._used = telling & ~np.array(mirrors)
        halves = values[self._used] / 2  # so that no difference overflows
        ends = [_OUTLYING, 1 - _OUTLYING]
        least, most = np.nanquantile(halves, ends, axis=1, method="nearest")
        is_flat = most == least
        least[is_flat] = np.nanmin(halves[is_flat], axis=1)
        most[is_flat] = np.nanmax(halves[is_flat], axis=1)
        self._least, self._span = least, np.where(most > least, most - least, 1.0)

    def tabulate(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scaled: Floats = np.clip((values[self._used].T / 2 - self._least) / self._span, 0, 1)
        return np.nan_to_num(scaled, nan=-0.5)


def _draw_sources(sample: Sample, risk: Floats, rng: np.random.Generator) -> Ints:
    """Most copies are of the histories whose outcome is least certain."""
    doubt = 2 * np.sqrt(np.clip(risk * (1 - risk), 0, None))
    least = np.where(sample.positive, _ODDS_OF_POSITIVE, _ODDS_OF_HEALTHY)
    odds = sample.weight * np.maximum(doubt, least)
    count = np.clip(_COPIES_PER_POSITIVE * sample.positive.sum(), _LEAST_COPIES, _MOST_COPIES)
    source: Ints = rng.choice(len(risk), int(count), p=odds / odds.sum())
    return source


def _jitter(
    values: Floats, table: Floats, source: Ints, at_risk: Ints, rng: np.random.Generator
) -> Floats:
    """Move along the difference of two near histories, which keeps modes and correlations."""
    points = (table - table[at_risk].mean(axis=0)) / (table[at_risk].std(axis=0) + 1e-6)
    points = np.round(np.clip(points, -100, 100) * _STEPS_PER_DEVIATION)
    distinct, which = np.unique(source, return_inverse=True)
    count = min(_NEIGHBOURS, len(at_risk))
    parts = in_stages(np.array_split(points[distinct], len(distinct) // 1000 + 1), 0.5)
    neighbours = np.vstack([_find_nearest(part, points[at_risk], count) for part in parts])
    first, second = at_risk[neighbours[which, rng.integers(count, size=(2, len(source)))]]
    moved: Floats = np.nan_to_num(values[:, first] - values[:, second])
    moved *= _SPREAD
    moved += values[:, source]
    return moved


def _find_nearest(points: Floats, others: Floats, count: int) -> Ints:
    """For each point, the nearest others in order. All coordinates are whole numbers.

    Every processor must give the same answer, or the alert rules would depend on it. Sums of whole
    numbers are exact, and the keys have no ties, which `argpartition` would leave in any order.
    """
    distances = (others**2).sum(axis=1) - 2 * points @ others.T  # squared, less the point's part
    keys = distances * len(others) + np.arange(len(others))
    nearest: Ints = np.sort(np.partition(keys, count - 1)[:, :count]).astype(np.int64) % len(others)
    return nearest


def _find_break_even(risk: Floats, weight: Floats, objective: Objective) -> float:
    """The price of an alert at the best score to be expected."""
    order = np.argsort(-risk, kind="stable")
    hits, alarms = np.cumsum((risk * weight)[order]), np.cumsum(weight[order])
    best = objective.score(hits, alarms, hits[-1]).argmax()
    return float(objective.price(hits[best], alarms[best], hits[-1]))
