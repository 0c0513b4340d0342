"""Chooses among the trials by the money that each saves on held-out groups."""

import math
from collections.abc import Callable

import numpy as np

from qarma.core.alerts.selection import verdicts
from qarma.core.alerts.selection.bounds import fire_any
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.trials import Trial, Trials
from qarma.core.base.arrays import Flags, Floats

# Which risk of a row pays for a visit depends on how firings cluster, so many prices are tried.
_HIGHEST_ODDS, _ODDS_STEP, _MOST_PRICES = 1.5, 1.8, 14
# Stricter sets are made by moving all bounds by so many spreads. Rules that were fitted at a higher
# price would be few and narrow, and would miss the failure that looks a little different.
_TIGHTENINGS = np.linspace(0.2, 2, 10).tolist()
_NEIGHBOURS = np.array([1, 6, 18, 6, 1]) / 32
_SHARP_LEAD = 1.0  # deviations by which sharp rules, which vary more, must lead
_PAYS = 1.0  # deviations: the best of many trials saves a little by luck alone


def choose_for_cost(
    trials: Trials, cases: Cases, find_telling: Callable[[Trial], Flags]
) -> Trial | None:
    """None if no trial is shown to pay."""
    sample, ledger = trials.sample, cases.ledger
    assert ledger
    if (costs := ledger.costs).failure <= costs.visit:
        return None
    fold = sample.deal(cases)
    parts = [cases.histories.take(fold == number) for number in range(sample.folds)]

    def save(trial: Trial) -> Floats:
        """By group."""
        fired = np.zeros(len(fold), np.bool_)
        for number, (rules, part) in enumerate(zip(trial.by_fold, parts, strict=True)):
            fired[fold == number] = fire_any(map(trials.grid.decode, rules), part)
        return np.bincount(cases.group, ledger.list_savings(fired)).astype(np.float64)

    def choose_step(path: list[Trial]) -> Trial:
        """Neighbours have a say, which keeps it from the edge where failures start to be missed."""
        # Of equals, the widest comes first, since it warns earliest.
        path = [*reversed(path), *(trials.tighten(path[0], by) for by in _TIGHTENINGS)]
        savings = np.pad([save(trial).sum() for trial in path], len(_NEIGHBOURS) // 2, "edge")
        return path[int(np.convolve(savings, _NEIGHBOURS, "valid").argmax())]

    if ledger.horizon:
        prices = _list_prices(costs.visit / costs.failure)
        sharp = choose_step(trials.try_sharp(prices))
        smooth = choose_step(trials.try_smooth(find_telling(sharp), prices))
    else:
        sharp = verdicts.choose_sharp(sample, trials.try_sharp(), costs)
        smooth = verdicts.choose_smooth(sample, trials.try_smooth(find_telling(sharp)), costs)
    best = sharp if _count_deviations(save(sharp) - save(smooth)) >= _SHARP_LEAD else smooth
    return best if (saved := save(best)).any() and _count_deviations(saved) >= _PAYS else None


def _list_prices(ratio: float) -> list[float]:
    """Falling, to a little below the price at which a single firing pays for its visit."""
    steps = math.ceil(math.log(_HIGHEST_ODDS / (ratio / 2), _ODDS_STEP))
    odds = np.geomspace(_HIGHEST_ODDS, ratio / 2, min(steps + 1, _MOST_PRICES))
    prices: list[float] = (odds / (1 + odds)).tolist()
    return prices


def _count_deviations(savings: Floats) -> float:
    """How far their sum lies above 0, if whole groups were drawn anew. A tie counts as far."""
    noise = math.sqrt((savings**2).sum())
    return float(savings.sum()) / noise if noise else math.inf
