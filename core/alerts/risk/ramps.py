"""Fits sums of rising curves. Since they only rise, going further past a bound is never safer."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize, nnls

from qarma.core.alerts.risk.model import Curve, Sum, find_chance
from qarma.core.base.arrays import Flags, Floats

# Where curves may bend: most of all among the positives, where the risk changes.
_AMONG_POSITIVES, _AMONG_ALL = (0.02, 0.2, 0.5, 0.8, 0.98), (0.1, 0.5, 0.8)
_STIFFNESS = 3.0  # a ridge on each rise, in histories
_ITERATIONS = 60  # more change no risk by a hundredth


class Ramps:
    """Each signal is cut at its knots into ramps that go from 0 to 1."""

    def __init__(self, signals: Floats, positive: Flags, marks: Sequence[list[float]]) -> None:
        """`marks` are knots that each signal must have."""
        self._knots, self._usual = [], []
        for signal, own in zip(signals, marks, strict=True):
            knots, present = list(own), signal[np.isfinite(signal)]
            failing = signal[np.isfinite(signal) & positive]
            for among, shares in ((failing, _AMONG_POSITIVES), (present, _AMONG_ALL)):
                knots += np.quantile(among, shares, method="nearest").tolist() if len(among) else []
            self._knots.append(np.unique(knots))
            self._usual.append(float(np.sort(present)[len(present) // 2]) if len(present) else 0.0)

    def tabulate(self, signals: Floats) -> np.ndarray:
        """A row for each history, and a column for each ramp."""
        columns = []
        for signal, knots, usual in zip(signals, self._knots, self._usual, strict=True):
            filled = np.where(np.isnan(signal), usual, signal)
            place = np.interp(filled, knots, np.arange(len(knots))).astype(np.float32)
            columns += [(place - ramp).clip(0, 1) for ramp in range(len(knots) - 1)]
        return np.array(columns, np.float32).reshape(-1, signals.shape[1]).T

    def make_sum(self, fit: Floats) -> Sum:
        """`fit` has the base, and then each ramp's rise."""
        ends = np.cumsum([len(knots) - 1 for knots in self._knots])
        curves = [
            Curve(knots.tolist(), np.append(0, np.cumsum(rises)).round(5).tolist())
            for knots, rises in zip(self._knots, np.split(fit[1:], ends[:-1]), strict=True)
        ]
        return Sum(round(float(fit[0]), 5), curves, self._usual)


def fit_odds(table: np.ndarray, positive: Flags, weight: Floats) -> Floats:
    """A logistic regression whose slopes are at least 0."""
    table = table - (mean := table.mean(axis=0))

    def measure_loss(fit: Floats) -> tuple[float, Floats]:
        log_odds = (table @ fit[1:].astype(np.float32)).astype(np.float64) + fit[0]
        loss = weight @ (np.logaddexp(0, log_odds) - log_odds * positive)
        errors = weight * (find_chance(log_odds) - positive)
        slopes = errors.astype(np.float32) @ table + _STIFFNESS * fit[1:]
        return loss + _STIFFNESS * fit[1:] @ fit[1:] / 2, np.append(errors.sum(), slopes)

    bounds = [(None, None)] + [(0, None)] * table.shape[1]
    start, options = np.zeros(len(bounds)), {"maxiter": _ITERATIONS}
    fit = minimize(measure_loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.append(fit.x[0] - mean @ fit.x[1:], fit.x[1:])


def fit_values(table: np.ndarray, values: Floats, weight: Floats) -> Floats:
    """A ridge regression whose slopes are at least 0."""
    mean, base = np.average(table, 0, weight), np.average(values, weights=weight)
    centred = table - mean
    root = np.linalg.cholesky((centred.T * weight) @ centred + _STIFFNESS * np.eye(len(mean)))
    aim = np.linalg.solve(root, centred.T @ (weight * (values - base)))
    slopes = nnls(root.T, aim, maxiter=100 * len(mean))[0]
    return np.append(base - mean @ slopes, slopes)
