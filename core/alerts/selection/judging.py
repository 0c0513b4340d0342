"""Measures what columns add to a small boosted model, on entities or times that it has not seen."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.selection.grid import Codes
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.mining.dimensions import measure_evidence

_MARKS = 60  # among all rows, and as many among the positives
_FOLDS = 3  # each offer costs a fit for each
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
        codes = np.searchsorted(edges, values, "left") + np.searchsorted(edges, values, "right")
        return np.where(present, codes + 1, 0).astype(np.uint8)

    def fit(self, columns: Iterable[Codes]) -> Fit:
        return self._fit(columns, [self._fold == fold for fold in range(self._fold.max() + 1)])

    def fit_ahead(self, columns: Iterable[Codes]) -> Fit:
        """Only the later rows have a risk and a loss."""
        return self._fit(columns, [self._is_later])

    def _fit(self, columns: Iterable[Codes], tests: list[Flags]) -> Fit:
        from sklearn.ensemble import HistGradientBoostingClassifier
        from threadpoolctl import threadpool_limits

        sample = self._sample
        table = np.array([np.zeros(len(sample.rows)), *columns], np.float64).T
        model = HistGradientBoostingClassifier(  # a quick one
            max_iter=40,
            learning_rate=0.2,
            max_depth=3,
            min_samples_leaf=int(_LEAF * sample.run_length),
            l2_regularization=sample.run_length,
            early_stopping=False,
        )
        risk = np.ones(len(table))
        # Threads would spin against intake for the cores, and could round sums differently.
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            for held in tests:
                if not sample.positive[~held].all():
                    model.fit(table[~held], sample.positive[~held], sample.weight[~held])
                    risk[held] = model.predict_proba(table[held])[:, 1]
        losses = -np.log(np.clip(1 - np.abs(risk - sample.positive), _SUREST, 1 - 1e-6))
        losses *= np.any(tests, axis=0)
        return Fit(risk, np.bincount(sample.group, losses * sample.weight).astype(np.float64))

    def rate(self, fit: Fit, columns: Iterable[Codes]) -> Floats:
        """A quick guess of what each column would add: how well one cut sorts the fit's errors."""
        sample, gains = self._sample, []
        error = sample.weight * (sample.positive - fit.risk)
        doubt = sample.weight * fit.risk * (1 - fit.risk)
        error -= doubt * error.sum() / max(doubt.sum(), 1e-9)
        for codes in columns:
            up_to = np.cumsum([np.bincount(codes, error), np.bincount(codes, doubt)], axis=1)
            # No bound holds where a value is missing.
            errors, doubts = np.hstack([up_to - up_to[:, :1], up_to[:, -1:] - up_to])
            gains.append((errors**2 / (doubts + sample.run_length)).max())
        return np.array(gains)

    def measure_alone(self, codes: Codes) -> float:
        """What the column's best lower bound shows of the target, as evidence in whole failures."""
        sample, rows = self._sample, np.flatnonzero(codes)
        if not (positive := sample.positive[rows]).any():
            return 0.0
        # Among the rows that have it, or it could tell something just by being missing.
        evidence = measure_evidence(np.arange(len(rows)), codes[rows].astype(np.float64), positive)
        return evidence / sample.run_length


def compare(new: Fit, old: Fit) -> Gain:
    saved = old.losses - new.losses
    noise = math.sqrt(((saved - saved.mean()) ** 2).sum())
    return Gain(float(saved.sum() / old.losses.sum()), float(saved.sum() / noise) if noise else 0.0)
