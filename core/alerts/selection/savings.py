"""Chooses among the trials by the money that each saves on held-out groups."""

import math
from collections.abc import Callable

import numpy as np

from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.selection import verdicts
from qarma.core.alerts.selection.bounds import fire_any
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.trials import Trial, Trials
from qarma.core.base.arrays import Flags, Floats, rank_names, sort_rows
from qarma.core.base.progress import stage

# Which risk of a row pays for a visit depends on how firings cluster, so many prices are tried.
_HIGHEST_ODDS, _ODDS_STEP, _MOST_PRICES = 1.5, 1.8, 14
# Stricter sets are made by moving all bounds by so many spreads. Rules that were fitted at a higher
# price would be few and narrow, and would miss the failure that looks a little different.
_TIGHTENINGS = np.linspace(0.2, 2, 10).tolist()
_NEIGHBOURS = np.array([1, 6, 18, 6, 1]) / 32
_SLACK = 0.03  # visits for each failure
_SHARP_LEAD = 1.0  # deviations by which sharp rules, which vary more, must lead
_TIGHTENED_LEAD = 2.5  # once they are tightened, so few rules may well miss a failure
_PAYS = 1.0  # deviations: the best of many trials saves a little by luck alone
_BEYOND_CHANCE = 2.5  # deviations by which it must beat the same firings at other times
_SHIFTS = (0.13, 0.29, 0.47, 0.61, 0.83)  # of all histories


def choose_for_cost(
    trials: Trials, cases: Cases, ledger: Ledger, find_telling: Callable[[Trial], Flags]
) -> Trial | None:
    """None if no trial is shown to pay."""
    sample, costs = trials.sample, ledger.costs
    if costs.failure <= costs.visit:
        return None
    books = _Books(trials, cases, ledger)
    prices = _list_prices(costs.visit / costs.failure) if ledger.horizon else []
    with stage(0.25):
        tried = trials.try_sharp(prices)
    sharp = books.choose_price(tried) if prices else verdicts.choose_sharp(sample, tried, costs)
    with stage(0.9):
        tried = trials.try_smooth(find_telling(sharp), prices)
    smooth = books.choose_price(tried) if prices else verdicts.choose_smooth(sample, tried, costs)
    lead = books.save(sharp) - books.save(smooth)
    needed = _SHARP_LEAD if sharp.is_sharp else _TIGHTENED_LEAD
    is_sharp_ahead = _count_deviations(lead) >= needed if lead.any() else sharp.is_sharp
    return next(filter(books.pays, [sharp, smooth] if is_sharp_ahead else [smooth, sharp]), None)


class _Books:
    """On all cases, since the sample is too thin to show visits."""

    def __init__(self, trials: Trials, cases: Cases, ledger: Ledger) -> None:
        self._trials, self._cases, self._ledger = trials, cases, ledger
        fold, keys = trials.sample.deal(cases), cases.histories.keys
        self._held = [fold == number for number in range(trials.sample.folds)]
        self._parts = list(map(cases.histories.take, self._held))
        self._order = sort_rows(rank_names(keys.entities)[keys.entity], keys.time)

    def save(self, trial: Trial) -> Floats:
        """By group."""
        return self._save_firings(self._fire(trial))

    def choose_price(self, by_price: list[Trial]) -> Trial:
        """Neighbours have a say, which keeps it from the edge where failures start to be missed."""
        tightened = (self._trials.tighten(by_price[0], by) for by in _TIGHTENINGS)
        path = [*reversed(by_price), *tightened]
        savings = np.pad([self.save(trial).sum() for trial in path], len(_NEIGHBOURS) // 2, "edge")
        savings = np.convolve(savings, _NEIGHBOURS, "valid")
        # Of those that are nearly as cheap the widest wins: it warns first, and misses least later.
        costs, failures = self._ledger.costs, self._ledger.save(self._cases.positive)
        failures /= costs.failure - costs.visit
        slack = min(_SLACK * failures * costs.visit, (costs.failure - costs.visit) / 2)
        order = np.argsort(-savings.clip(max=savings.max() - slack), kind="stable")
        ranked: list[Trial] = [path[step] for step in order.tolist()]
        return next(filter(self._is_beyond_chance, ranked), ranked[0])

    def pays(self, trial: Trial) -> bool:
        saved = self.save(trial)
        return _count_deviations(saved) >= _PAYS and self._is_beyond_chance(trial)

    def _is_beyond_chance(self, trial: Trial) -> bool:
        """Where failures are dear, firing at random pays too, but that warns of nothing."""
        sample = self._trials.sample
        if verdicts.beats_chance(sample, trial, sample.comparable):
            return True
        if not (self._ledger.horizon and sample.comparable.all()):
            return False
        # A sign that shows in one reading before each failure is lost among the rows.
        fired, shifted, by_chance = self._fire(trial), np.empty(len(self._order), np.bool_), []
        for share in _SHIFTS:
            shifted[self._order] = np.roll(fired[self._order], int(share * len(fired)))
            by_chance.append(self._save_firings(shifted))
        lead = self._save_firings(fired) - np.mean(by_chance, axis=0)
        return _count_deviations(lead) >= _BEYOND_CHANCE

    def _fire(self, trial: Trial) -> Flags:
        fired = np.zeros(len(self._order), np.bool_)
        for rules, held, part in zip(trial.by_fold, self._held, self._parts, strict=True):
            fired[held] = fire_any(map(self._trials.grid.decode, rules), part)
        return fired

    def _save_firings(self, fired: Flags) -> Floats:
        return np.bincount(self._cases.group, self._ledger.list_savings(fired)).astype(np.float64)


def _list_prices(ratio: float) -> list[float]:
    """Falling, to a little below the price at which a single firing pays for its visit."""
    steps = math.ceil(math.log(_HIGHEST_ODDS / (ratio / 2), _ODDS_STEP))
    odds = np.geomspace(_HIGHEST_ODDS, ratio / 2, min(steps + 1, _MOST_PRICES))
    prices: list[float] = (odds / (1 + odds)).tolist()
    return prices


def _count_deviations(savings: Floats) -> float:
    """How far their sum lies above 0, if whole groups were drawn anew."""
    noise = math.sqrt((savings**2).sum())
    return float(savings.sum()) / noise if noise else 0.0
