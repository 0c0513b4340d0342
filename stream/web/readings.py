"""A machine's values as its pages say them: rounded, and with their age."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Forecast
from qarma.core.events.mapped import Column
from qarma.core.events.times import format_time
from qarma.core.histories.clocks import SLACK, Stamps
from qarma.core.histories.table import Histories
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.core.rules.wording import name_in_words, round_value


class Rounder:
    """Rounds each sensor's values so that none crosses a threshold of these rules."""

    def __init__(self, rules: Iterable[RenderedRule]) -> None:
        self._bounds: dict[str, set[float]] = {}
        for written in (each for rule in rules for each in rule.antecedent):
            # The table of readings goes by labels, and a forecast does not.
            for name in (written.name, written.condition.name):
                self._bounds.setdefault(name, set()).update(_list_bounds(written))

    def round(self, sensor: str, value: float) -> str:
        return round_value(value, *self._bounds.get(sensor, ()))

    def say_risk_values(self, forecast: Forecast) -> str:
        values = forecast.risk_values.items()
        return ", ".join(f"{name_in_words(name)} {self.round(name, v)}" for name, v in values)


def _list_bounds(written: RenderedCondition) -> list[float]:
    condition = written.condition
    sides = [side.value for side in (condition.lower, condition.upper) if side]
    return sides if condition.equals is None else [*sides, condition.equals]


class Latest(NamedTuple):
    """A sensor's last value."""

    low: float
    high: float
    age: str | None  # None if it can be called the present one


def find_latest(histories: Histories, column: Column) -> Latest | None:
    """`histories` are one machine's."""
    rows, low, high = histories.column(column)
    if not len(rows):
        return None
    moments, ranks = _find_moments(histories)
    last = int(ranks[rows].argmax())
    row, age = rows[last], None
    if time.time() - moments[row] > SLACK:
        age = say_age(moments[row])
    elif ranks[row] < ranks.max() and not Stamps.of(histories).is_timestamp[row]:
        own = histories.keys.time[row]  # a replay of cycles arrives all at once
        age = "in an earlier reading" if math.isnan(own) else f"at {format_time(own)}"
    return Latest(float(low[last]), float(high[last]), age)


def find_last_moment(histories: Histories) -> float | None:
    """When the machine last sent anything."""
    moments = _find_moments(histories)[0]
    known = moments[np.isfinite(moments)]
    return float(known.max()) if len(known) else None


def _find_moments(histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """Each history's time by the service's clock, and its place in the order of those."""
    stamps, keys = Stamps.of(histories), histories.keys
    moments = np.where(stamps.is_timestamp, stamps.believed, stamps.arrived)
    return moments, np.lexsort((keys.position, keys.time, moments)).argsort()


def say_age(moment: float) -> str:
    return f"{say_length(time.time() - moment)} ago"


def say_length(seconds: float) -> str:
    hours, minutes = divmod(int(max(seconds, 0) // 60), 60)
    if hours >= 48:
        return f"{hours // 24:,} days"
    return f"{hours} h {minutes} min" if hours else f"{minutes or 'under 1'} min"
