"""Measures what columns add to a small boosted model, on entities or times that it has not seen."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.boosting import Booster
from qarma.core.alerts.selection.grid import Codes, count_reached
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.kernels import kernel
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.mining.dimensions import measure_evidence

_MARKS = 60  # among all rows, and as many among the positives
_FOLDS = 3  # each offer costs a fit for each
_ROUNDS, _RATE = 40, 0.2  # a quick model
_SUREST = 0.002  # no single row may decide a comparison
_LEAF = 5  # failures' length: the least rows in a leaf
_EARLIER = 0.6  # of the positives: those to learn from, for a test on the later ones
_LEAST_FAILURES = 4  # on each side of that cut: fewer show nothing


class Fit(NamedTuple):
    risk: Floats  # of each row, by the model that did not see its fold
    losses: Floats  # by group


class Gain(NamedTuple):
    share: float  # of the loss
    deviations: float  # if whole groups were drawn anew


class Judge:
    def __init__(self, sample: Sample) -> None:
        self._sample, self._fold = sample, sample.group % min(_FOLDS, sample.folds)
        cut = np.quantile(sample.time[sample.positive], _EARLIER)
        self._is_later = sample.time > cut

    @property
    def can_look_ahead(self) -> bool:
        """Whether there is a calendar, with enough failures both early and late."""
        sample = self._sample
        groups = [sample.group[sample.positive & own] for own in (self._is_later, ~self._is_later)]
        has_enough = min(len(np.unique(own)) for own in groups) >= _LEAST_FAILURES
        # Failures that all came together lie on both sides, and the early part may fill no leaf.
        can_learn = (sample.positive & ~self._is_later).sum() >= _LEAF * sample.run_length
        return bool(has_enough and can_learn and sample.time.min() >= FIRST_TIMESTAMP)

    def code(self, values: Floats) -> Codes:
        """Levels from 1, as fine among the positives as among all rows; 0 where it is missing."""
        present, marks = ~np.isnan(values), [np.zeros(0)]
        for among in (values[present], values[present & self._sample.positive]):
            picks = np.linspace(0, len(among) - 1, _MARKS if len(among) else 0).round()
            marks.append(np.sort(among)[picks.astype(np.int64)])
        edges = np.unique(np.concatenate(marks))
        # Each edge is a level, and so is what lies between it and the next.
        levels = np.column_stack([edges, np.nextafter(edges, np.inf)])
        return count_reached(np.append(-np.inf, levels), values)

    def fit(self, columns: Iterable[Codes]) -> Fit:
        return self._fit(columns, [self._fold == fold for fold in range(self._fold.max() + 1)])

    def fit_ahead(self, columns: Iterable[Codes]) -> Fit:
        """Only the later rows have a risk and a loss."""
        return self._fit(columns, [self._is_later])

    def _fit(self, columns: Iterable[Codes], tests: list[Flags]) -> Fit:
        sample = self._sample
        table = np.array([*columns] or [np.zeros(len(sample.rows), np.uint8)])
        booster = Booster(_ROUNDS, _RATE, int(_LEAF * sample.run_length), sample.run_length)
        risk = np.ones(len(sample.rows))
        for held in tests:
            if not sample.positive[~held].all():
                seen = table.compress(~held, axis=1), sample.positive[~held], sample.weight[~held]
                risk[held] = booster.fit(*seen).rate(table.compress(held, axis=1))
        losses = -np.log(np.clip(1 - np.abs(risk - sample.positive), _SUREST, 1 - 1e-6))
        losses *= np.any(tests, axis=0)
        return Fit(risk, np.bincount(sample.group, losses * sample.weight).astype(np.float64))

    def rate(self, fit: Fit, columns: Iterable[Codes]) -> Floats:
        """A quick guess of what each column would add: how well one cut sorts the fit's errors."""
        sample = self._sample
        error = sample.weight * (sample.positive - fit.risk)
        doubt = sample.weight * fit.risk * (1 - fit.risk)
        error -= doubt * error.sum() / max(doubt.sum(), 1e-9)
        return np.array([rate_cuts(codes, error, doubt, sample.run_length) for codes in columns])

    def measure_alone(self, codes: Codes) -> float:
        """What the column's best lower bound shows of the target, as evidence in whole failures."""
        sample, rows = self._sample, np.flatnonzero(codes)
        if not (positive := sample.positive[rows]).any():
            return 0.0
        # Among the rows that have it, or it could tell something just by being missing.
        evidence = measure_evidence(np.arange(len(rows)), codes[rows].astype(np.float64), positive)
        return evidence / sample.run_length


@kernel
def rate_cuts(codes: Codes, error: Floats, doubt: Floats, ridge: float) -> float:
    """The most that one bound on the codes could save of the loss, to the second order."""
    errors, doubts, best = np.zeros(256), np.zeros(256), 0.0
    for row in range(np.uint64(len(codes))):
        errors[codes[row]] += error[row]
        doubts[codes[row]] += doubt[row]
    for code in range(1, 256):
        errors[code] += errors[code - 1]
        doubts[code] += doubts[code - 1]
    for code in range(256):  # no bound holds where a value is missing
        below = (errors[code] - errors[0]) ** 2 / (doubts[code] - doubts[0] + ridge)
        above = (errors[-1] - errors[code]) ** 2 / (doubts[-1] - doubts[code] + ridge)
        best = max(best, below, above)
    return best


def compare(new: Fit, old: Fit) -> Gain:
    saved = old.losses - new.losses
    noise = math.sqrt(((saved - saved.mean()) ** 2).sum())
    return Gain(float(saved.sum() / old.losses.sum()), float(saved.sum() / noise) if noise else 0.0)
