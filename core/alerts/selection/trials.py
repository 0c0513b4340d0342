"""Tries ways to fit a set, each on every fold's rest, and records how they do on that fold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from qarma.core.alerts.selection.grid import Coded, Grid, fire_coded
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.selection.sample import Sample
from qarma.core.alerts.selection.search import Rows, Search, Terms
from qarma.core.alerts.selection.seeds import Seed
from qarma.core.base.arrays import Flags, Floats, measure_spread
from qarma.core.base.progress import map_stages, stage

_STEPS = 7  # penalties to try: each about twice the last, since nearer ones give the same sets
# Penalties on the labels are shares of the noise in a count of the positives.
_SHARP_PENALTIES = np.geomspace(0.025, 0.5, _STEPS)
# On the copies they are in histories; the upper end grows with the length of a failure.
_SMOOTH_PENALTIES = (0.04, 1.6)
# In the tail, each hit gains little more than it costs, so a rule must be cheap to be worth it.
_GOAL_PENALTY_SHARE, _GOAL_LEAST_PENALTY = 0.5, 0.01
# Nobody knows which price meets a limit. They lie close where a small step changes much.
GOAL_PRICES = (*np.linspace(0.96, 0.48, 25).tolist(), 0.42, 0.35, 0.28, 0.2, 0.12, 0.07, 0.03)
# The share of exact copies. A goal lies far out in the tail, where single labels mislead.
_EXACT_SHARE, _GOAL_EXACT_SHARE = 0.35, 0.05
# A mined rule has seen every fold. With this many failures behind it, it is no stroke of luck.
_BEYOND_LUCK = 20
_ROOM = 0.4  # spreads
_FOLD_SHARE = 0.5  # half of the copies are enough to compare penalties


@dataclass(frozen=True, eq=False)
class Trial:
    is_sharp: bool  # fitted to the labels, rather than to the smoothed copies
    terms: Terms
    held_out: Flags  # for each row of the sample: whether the set that did not see it fired
    by_fold: list[list[Coded]]  # the rules that did not see each
    fit_all: Callable[[], list[Coded]]
    # For a goal: the hits and the false alarms that the models expect of the set fitted to all,
    # and of the folds' sets on the rows that they did not see.
    expected: tuple[tuple[float, float], ...] = ()

    @property
    def found(self) -> list[Coded]:
        return [rule for rules in self.by_fold for rule in rules]


class Trials:
    def __init__(self, sample: Sample, seeds: list[Seed], limits: Limits) -> None:
        self.sample, self._limits = sample, limits
        self.grid = Grid.of(sample, limits.mining.bounds == "lower")
        self._codes = self.grid.code(sample.values)
        self.risk: Floats | None = None  # held out, by the models, once those have been fitted
        self._seeds = [self.grid.encode(seed.antecedent) for seed in seeds]
        least = _BEYOND_LUCK * sample.run_length
        self._sure_seeds = [self.grid.encode(own) for own, hits in seeds if hits >= least]

    def try_sharp(self, prices: Sequence[float] = ()) -> list[Trial]:
        """Each of the falling `prices`; without any, each penalty at the objective's price."""
        sample = self.sample
        rows = Rows(self._codes, sample.positive.astype(np.float64), sample.weight)
        penalties = _SHARP_PENALTIES * math.sqrt(sample.positive.sum() * sample.run_length)
        search = Search(self.grid, rows, self._limits, self._seeds)
        path = _make_path(search.estimate_cost(penalties[_STEPS // 2]), penalties, prices)
        folds = [rows.take(sample.fold != fold) for fold in range(sample.folds)]
        return self._run(self.grid, rows, folds, path, is_sharp=True)

    def try_smooth(self, telling: Flags, prices: Sequence[float] = ()) -> list[Trial]:
        from qarma.core.alerts.selection.smoothing import make_copies  # scikit-learn loads slowly

        sample, for_goal = self.sample, self._limits.has_goal
        exact_share = _GOAL_EXACT_SHARE if for_goal else _EXACT_SHARE
        with stage(0.3 if prices else 0.75):
            copies = make_copies(sample, telling, exact_share, self._limits)
        self.risk = copies.sample_risk
        grid = replace(self.grid, lengths=self.grid.lengths * telling)
        codes, count = grid.code(copies.values) * telling[:, None], len(copies.source)

        def weigh(risk: Floats, chosen: Flags, positives: int) -> Rows:
            """Equal weights, which give the copies as much risk as the histories have."""
            weight = np.full(len(risk), positives / max(risk[chosen].sum(), 1e-9))
            return Rows(codes, risk, weight).take(chosen)

        is_early = np.arange(count) < _FOLD_SHARE * count
        folds = []
        for fold, risk in enumerate(copies.risks):
            rest = sample.fold != fold
            folds.append(weigh(risk, is_early & rest[copies.source], sample.positive[rest].sum()))
        rows = weigh(copies.risks.mean(axis=0), np.ones(count, bool), sample.positive.sum())
        least, most = _SMOOTH_PENALTIES
        penalties = np.geomspace(
            _GOAL_LEAST_PENALTY if for_goal else least, most * math.sqrt(sample.run_length), _STEPS
        )
        penalties *= _GOAL_PENALTY_SHARE if for_goal else 1
        path = _make_path(copies.cost, penalties, prices)
        with stage(0.6 if for_goal else 1):
            trials = self._run(grid, rows, folds, path, is_sharp=False)
        if not for_goal:
            return trials
        sets = Search(grid, rows, self._limits, self._seeds).trace(path)

        def fit_all(trial: Trial, rules: list[Coded]) -> list[Coded]:
            search = Search(grid, rows, self._limits, self._seeds + trial.found + rules)
            return search.fit_afresh(rules, trial.terms)

        return [
            replace(
                trial,
                fit_all=partial(fit_all, trial, rules),
                expected=self._expect(trial, rules, copies.sample_risk),
            )
            for trial, rules in zip(trials, sets, strict=True)
        ]

    def tighten(self, trial: Trial, spreads: float) -> Trial:
        """The same rules, with every bound so much further on toward a failure."""
        sample = self.sample

        def move(rules: list[Coded], seen: Flags) -> list[Coded]:
            moved = (self._tighten_rule(rule, spreads, seen) for rule in rules)
            return [rule for rule in moved if all(n <= self.grid.lengths[s] for s, n in rule)]

        by_fold, held_out = [], trial.held_out.copy()
        for fold, rules in enumerate(trial.by_fold):
            is_held = sample.fold == fold
            by_fold.append(move(rules, ~is_held))
            held_out[is_held] = fire_coded(by_fold[-1], self._codes[:, is_held])
        return Trial(
            False, trial.terms, held_out, by_fold, lambda: move(trial.fit_all(), sample.fold >= 0)
        )

    def _tighten_rule(self, rule: Coded, spreads: float, seen: Flags) -> Coded:
        """A bound goes if the others keep all healthy histories out, with room to spare."""
        sample, (moved, short) = self.sample, (dict[int, int](), dict[int, int]())
        hits = seen & sample.positive & fire_coded([rule], self._codes)
        for side, level in rule:
            levels, spread = self.grid.levels[side], measure_spread(sample.values[side, hits])
            ends = levels[level - 1] + spread * np.array([spreads, spreads - _ROOM])
            moved[side], short[side] = (np.searchsorted(levels, ends) + 1).tolist()
        healthy = seen & ~sample.positive
        for side in sorted(moved, key=lambda s: (hits & (self._codes[s] >= moved[s])).sum()):
            others = tuple((own, short[own]) for own in moved if own != side)
            if others and not (healthy & fire_coded([others], self._codes)).any():
                del moved[side]
        return tuple(moved.items())

    def _expect(
        self, trial: Trial, rules: list[Coded], risk: Floats
    ) -> tuple[tuple[float, float], ...]:
        weights = self.sample.weight * [fire_coded(rules, self._codes), trial.held_out]
        return tuple((float(own @ risk), float(own @ (1 - risk))) for own in weights)

    def _run(
        self, grid: Grid, rows: Rows, folds: list[Rows], path: list[Terms], is_sharp: bool
    ) -> list[Trial]:
        held_out = np.zeros((len(path), len(self.sample.rows)), np.bool_)
        found: list[list[list[Coded]]] = [[] for _ in path]

        def trace(rest: Rows) -> list[list[Coded]]:
            return Search(grid, rest, self._limits, self._sure_seeds).trace(path)

        for fold, sets in enumerate(map_stages(trace, folds, self._limits.threads)):
            is_held = self.sample.fold == fold
            for step, rules in enumerate(sets):
                held_out[step, is_held] = fire_coded(rules, self._codes[:, is_held])
                found[step].append(rules)

        def fit_all(step: int) -> list[Coded]:
            search = Search(grid, rows, self._limits, chain(self._seeds, *found[step]))
            return search.trace(path[: step + 1])[-1]

        return [
            Trial(is_sharp, terms, held_out[step], found[step], partial(fit_all, step))
            for step, terms in enumerate(path)
        ]


def _make_path(cost: float, penalties: Floats, prices: Sequence[float]) -> list[Terms]:
    if prices:
        return [Terms(price, float(penalties[1])) for price in prices]
    return [Terms(cost, penalty) for penalty in penalties.tolist()]
