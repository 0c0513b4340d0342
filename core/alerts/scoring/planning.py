"""Adds what a planner asks of a test: its cost, catches against visits, and true risks."""

from functools import partial
from itertools import pairwise

import numpy as np

from qarma.core.alerts.objectives import LeastCost, choose_objective
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.risk.forecasts import Ratings
from qarma.core.alerts.risk.model import FOLLOWED_HORIZONS
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.costs import Visits, compare_costs
from qarma.core.alerts.scoring.results import RiskBin, RiskCheck, Trade
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Outcomes, find_outcomes, measure_time_left
from qarma.core.histories.table import Keys
from qarma.core.histories.targets import parse_target

_LEVELS = 40
_RATIOS = (2, 3, 5, 10, 30, 100, 300, 1000)  # of a failure's cost to a visit's
_MOST_VISITS = 10  # for each failure: beyond that, the rest of the chart would be squeezed
_BINS = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)


def add_plans(run: Backtest, options: DataOptions, alerts: AlertOptions) -> Backtest:
    test, objective = run.firings.histories, choose_objective(alerts)
    for result, fired in zip(run.targets[: len(options.target)], run.firings.targets, strict=False):
        outcomes = find_outcomes(test, parse_target(result.target), options)
        visits = Visits(test.keys, outcomes, options.horizon)
        if isinstance(objective, LeastCost):
            threshold = fired.by_threshold if result.baselines.single_threshold else None
            result.costs = compare_costs(visits, objective, fired.by_rules, threshold)
        result.trade_off = _trade_off(visits, fired.ratings)
        result.risk = _check_risks(test.keys, outcomes, fired.ratings, options.horizon)
    return run


def _trade_off(visits: Visits, ratings: Ratings) -> list[Trade]:
    """Only the points that no other beats on both counts."""
    rank, outcomes = ratings.rank, visits.outcomes
    if not len(failing := rank[outcomes.positive & np.isfinite(rank)]):
        return []
    shares = 1 - np.geomspace(1 / len(failing), 1, _LEVELS // 2)
    shares = np.append(shares, np.linspace(0, 1, _LEVELS // 2))
    trades, failures = [Trade(0, 0, [])], len(visits.failed)
    for level in np.unique(np.quantile(failing, shares, method="nearest"))[::-1]:
        caught, false = map(len, visits.tally(rank >= level))
        if caught + false > _MOST_VISITS * failures:
            break
        if caught > trades[-1].failures_caught:
            trades.append(Trade(caught, caught + false, []))
    for ratio in _RATIOS:
        min(trades, key=partial(_add_up, ratio)).best_for.append(ratio)
    return trades if len(trades) > 1 else []


def _add_up(ratio: int, trade: Trade) -> float:
    return LeastCost(ratio, 1).add_up(-trade.failures_caught, trade.visits)


def _check_risks(
    keys: Keys, outcomes: Outcomes, ratings: Ratings, horizon: float | None
) -> RiskCheck | None:
    risk, low, high, _ = ratings
    bins = []
    for least, most in pairwise(_BINS):
        rows = outcomes.known & (least <= risk) & ((risk < most) | (most == 1))
        if count := int(rows.sum()):
            stated = round(float(risk[rows].mean(dtype=np.float64)), 6)  # alike in any order
            failed = float(outcomes.positive[rows].mean())
            bins.append(RiskBin(least, most, count, stated, failed))
    left = measure_time_left(keys, outcomes)[1]
    is_due = left <= FOLLOWED_HORIZONS * (horizon or 0)
    given, held = ~np.isnan(low) & (outcomes.known | is_due), (low <= left) & (left <= high)
    counts = (int(own.sum()) for own in (given, given & is_due, held & is_due))
    return RiskCheck(bins, *counts) if bins else None
