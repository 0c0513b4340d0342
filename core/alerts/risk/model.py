"""The risk model as it is stored: sums of rising curves, one for each signal of a yardstick."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from qarma.core.alerts.risk.margins import Yardstick
from qarma.core.alerts.selection.bounds import Side
from qarma.core.base.arrays import Floats, Ints, offsets
from qarma.core.base.kernels import kernel
from qarma.core.base.packing import Format

HIGH_RISK = 0.5  # below it, a failure is too doubtful to be given a time
FOLLOWED_HORIZONS = 2  # a failure that comes later than this is not the one that was foreseen
HANDFUL = 10  # fewer failures behind the whole set give no chance that is worth stating
HANDFUL_OF_A_RULE = 5  # and fewer behind each rule that fires


class Curve(msgspec.Struct, array_like=True):
    """Straight between its points, and level beyond them."""

    at: list[float]
    values: list[float]

    def read(self, signal: Floats) -> Floats:
        return np.interp(signal, self.at, self.values)


class Sum(msgspec.Struct, dict=True):
    base: float
    curves: list[Curve]
    usual: list[float]  # what stands in for each signal where it is missing

    def add_up(self, signals: Floats) -> Floats:
        if len(signals) != len(self.curves):
            raise ValueError("there must be one signal for each curve")
        total = np.full(signals.shape[1], float(self.base))
        _add_curves(total, np.ascontiguousarray(signals, np.float64), *self._points)
        return total

    @cached_property
    def _points(self) -> tuple[Floats, Ints, Floats, Floats]:
        return (
            np.array(self.usual, np.float64),
            offsets(np.array([len(curve.at) for curve in self.curves], np.int64)),
            np.array([at for curve in self.curves for at in curve.at], np.float64),
            np.array([value for curve in self.curves for value in curve.values], np.float64),
        )


class TimeLeft(msgspec.Struct):
    urgency: Sum
    # By the urgency, in the unit of the times:
    low: Curve
    high: Curve


class RiskModel(msgspec.Struct):
    yardstick: Yardstick
    failures: int  # those that the rules caught in training
    failures_by_rule: list[int]
    near: float  # the margin above which a history is close to an alert
    horizon: float | None
    has_seconds: bool  # its times are timestamps
    needed: list[Side]  # training always had these, so it says nothing of a history that lacks one
    log_odds: Sum | None = None  # None with a handful of failures
    time_left: TimeLeft | None = None

    def check(self, source: Format[Any]) -> None:
        rules, left = self.yardstick.rules, self.time_left
        sums = [own for own in (self.log_odds, left.urgency if left else None) if own]
        curves = [c for own in sums for c in own.curves] + ([left.low, left.high] if left else [])
        signals = len(rules) + len(self.yardstick.sides)
        bounds = [bound for own in rules.values() for bound in own]
        numbers = [self.near, self.horizon or 0, *(n for b in bounds for n in b[1:])]
        numbers += [n for own in sums for n in (own.base, *own.usual)]
        numbers += [n for curve in curves for n in curve.at + curve.values]
        source.require(
            rules
            and all(rules.values())
            and set(self.needed) <= set(self.yardstick.sides)
            and len(self.failures_by_rule) == len(rules)
            and all(map(math.isfinite, numbers))
            and all(bound.spread > 0 for bound in bounds)
            and all(len(own.curves) == len(own.usual) == signals for own in sums)
            and all(0 < len(curve.at) == len(curve.values) for curve in curves)
            and all(a <= b for curve in curves for a, b in pairwise(curve.at)),
            "its risks do not add up",
        )


def find_chance(log_odds: Floats) -> Floats:
    return 0.5 + 0.5 * np.tanh(log_odds / 2)


@kernel
def _add_curves(
    total: Floats, signals: Floats, usual: Floats, starts: Ints, at: Floats, values: Floats
) -> None:
    """Each curve adds what `Curve.read` gives."""
    for curve in range(len(signals)):
        first, last = starts[curve], starts[curve + 1] - 1
        for row in range(len(total)):
            signal = signals[curve, row]
            signal = signal if signal == signal else usual[curve]
            point = first
            while point < last and at[point + 1] <= signal:
                point += 1
            value = values[point]
            if point < last and signal > at[point]:
                slope = (values[point + 1] - value) / (at[point + 1] - at[point])
                value += slope * (signal - at[point])
            total[row] += value
