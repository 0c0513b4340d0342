"""Applies a risk model to histories, for the rules that are in force."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Forecast
from qarma.core.alerts.risk.margins import Sighting, Yardstick
from qarma.core.alerts.risk.model import HANDFUL_OF_A_RULE, HIGH_RISK, RiskModel, find_chance
from qarma.core.alerts.risk.wording import tell_of_handful, tell_risk
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.events.values import plain
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition

_GUESSED_NEAR = -0.5  # spreads, for a rule that the model does not know
_SUREST = 0.001  # no record shows a certainty
_AT_ONCE = 100_000  # histories, which bounds the memory


class Ratings(NamedTuple):
    """For each history; NaN where nothing is claimed."""

    risk: Floats
    low: Floats
    high: Floats
    rank: Floats  # higher is more urgent, even where the risk is not stated

    @classmethod
    def none(cls, length: int) -> "Ratings":
        return cls(*np.full((4, length), np.nan, np.float32))


class Forecaster:
    def __init__(self, rules: RuleArrays, model: RiskModel | None) -> None:
        self.model, self.rule_ids = model if len(rules) else None, rules.hex_ids
        known = model.yardstick if model else Yardstick({})
        adopted = known.adopt(rules)
        self.yardstick = known if list(known.rules) == list(adopted.rules) else adopted
        # A rule that is not in force still tells of the risk, which was calibrated with it.
        self._sides = {*known.sides, *self.yardstick.sides}
        by_id = dict(zip(known.rules, model.failures_by_rule, strict=True)) if model else {}
        # -1 for a rule that people have added, of which the model knows nothing.
        self.failures = np.array([by_id.get(own, -1) for own in self.rule_ids], np.int64)
        self.near = np.where(self.failures < 0, _GUESSED_NEAR, model.near if model else 0)

    def read(self, histories: Histories) -> Sighting:
        return Sighting.of(self._sides, histories)

    def rate_all(self, histories: Histories) -> Ratings:
        seen, rated = self.read(histories), np.empty((4, len(histories)), np.float32)
        for rows in np.array_split(np.arange(seen.length), seen.length // _AT_ONCE + 1):
            rated[:, rows] = Forecasts(self, seen.take(rows)).ratings
        return Ratings(*rated)


class Forecasts:
    """Of some histories."""

    def __init__(self, forecaster: Forecaster, seen: Sighting) -> None:
        self._forecaster, self._seen = forecaster, seen
        self._signals = forecaster.yardstick.find_signals(seen)
        self._margins = self._signals[: len(forecaster.yardstick.rules)]
        self.margin: Floats = self._margins.max(axis=0, initial=-np.inf)

    @cached_property
    def is_near(self) -> Flags:
        """Rules that were chosen by cost may wait until the risk is very high."""
        is_near: Flags = np.logical_or.reduce(self._margins > self._forecaster.near[:, None])
        return is_near | (self.ratings.risk >= HIGH_RISK)

    @cached_property
    def _failures(self) -> Ints:
        """The most behind any rule that fires; where none does, the most behind any."""
        failures, counts = self._forecaster.failures[:, None], self._margins >= 0
        most: Ints = np.where(counts | ~counts.any(axis=0), failures, -1).max(axis=0, initial=-1)
        return most

    @cached_property
    def ratings(self) -> Ratings:
        model, nothing = self._forecaster.model, np.full(self._seen.length, np.nan)
        if not (model and model.log_odds):
            return Ratings(nothing, nothing, nothing, self.margin)
        is_unchanged = model.yardstick is self._forecaster.yardstick
        signals = self._signals if is_unchanged else model.yardstick.find_signals(self._seen)
        log_odds = model.log_odds.add_up(signals)
        is_thin = (self._failures < 0) | ((self._failures < HANDFUL_OF_A_RULE) & (self.margin >= 0))
        for side in model.needed:
            is_thin |= np.isnan(self._seen.values[side])
        risk = np.where(is_thin, np.nan, find_chance(log_odds))
        low, high = nothing.copy(), nothing.copy()
        if (left := model.time_left) and (is_high := risk >= HIGH_RISK).any():
            urgency = left.urgency.add_up(signals[:, is_high])
            low[is_high], high[is_high] = left.low.read(urgency), left.high.read(urgency)
        return Ratings(risk, low, high, log_odds)

    def make(self, row: int) -> Forecast:
        if not math.isfinite(self.margin[row]):
            return Forecast()
        forecaster, margins = self._forecaster, self._margins[:, row]
        nearest = int(margins.argmax())
        # If a risk is stated, it comes from the rules that the model knows.
        if forecaster.failures[nearest] < 0:
            is_known = (forecaster.failures >= 0) & (margins >= 0)
            nearest = int(np.where(is_known | ~is_known.any(), margins, -np.inf).argmax())
        rule_id, model = forecaster.rule_ids[nearest], forecaster.model
        sides = (bound.side for bound in forecaster.yardstick.rules[rule_id] if bound.side.attr)
        forecast = Forecast(margin=round(float(margins[nearest]), 3), risk_rule=rule_id)
        for side in sides:
            value = float(self._seen.values[side][row])
            name = Condition(side.item, side.attr).name
            forecast.risk_values[name] = plain(0.0 - value if side.upper else value)
        failures = self._failures[row] if self.margin[row] >= 0 else forecaster.failures[nearest]
        if not model or failures < 0:
            return forecast
        risk, low, high = (float(own[row]) for own in self.ratings[:3])
        if math.isnan(risk):
            is_few = not model.log_odds or failures < HANDFUL_OF_A_RULE
            forecast.risk_text = tell_of_handful(int(failures)) if is_few else None
            return forecast
        forecast.risk = min(max(round(risk, 3), _SUREST), 1 - _SUREST)
        if not math.isnan(low):
            forecast.time_left_low, forecast.time_left_high = round_time(low), round_time(high)
        forecast.risk_text = tell_risk(forecast, model)
        return forecast


def round_time(length: float) -> int | float:
    rounded: int | float = plain(float(f"{length:.3g}"))
    return rounded
