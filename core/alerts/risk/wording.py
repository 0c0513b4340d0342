"""A risk in words that a planner can repeat."""

import math

from qarma.core.alerts.messages import Forecast
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.rules.wording import count_things

_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
# A range takes a unit from so many of it on, so that whole numbers are fine enough.
_USED_FROM = {"day": 3, "hour": 1.5, "minute": 1.5, "second": 3, "time unit": 3}


def tell_risk(forecast: Forecast, model: RiskModel) -> str:
    said = f"{tell_chance(forecast.risk or 0)} such cases "
    if not model.horizon:
        return said + "were failures"
    said += f"failed within {_tell_length(model.horizon, model.has_seconds)}"
    if forecast.time_left_low is None or forecast.time_left_high is None:
        return said
    ends = forecast.time_left_low, forecast.time_left_high
    return f"{said}; likely {_tell_range(*ends, model.has_seconds)}"


def tell_chance(risk: float) -> str:
    """No finer than a plant's few failures can show, and never as a certainty."""
    if risk >= 0.95:
        return "more than 9 in 10"
    if risk >= 0.095:
        return f"about {round(10 * risk)} in 10"
    return f"about {round(100 * risk)} in 100" if risk >= 0.01 else "fewer than 1 in 100"


def tell_of_handful(failures: int) -> str:
    return f"this rests on only {count_things(failures, 'failure')}, too few to give a chance"


def tell_times_limit(times: float) -> str:
    return f"unusual, at {times:,.{int(times < 10)}f} times its limit"


def _tell_length(length: float, has_seconds: bool) -> str:
    units = _UNITS if has_seconds else {}
    name = next((name for name, size in units.items() if length % size == 0), None)
    name = name or ("second" if has_seconds else "time unit")
    count = length / units.get(name, 1)
    return f"{count:g} {name}{'s' * (count != 1)}"


def _tell_range(low: float, high: float, has_seconds: bool) -> str:
    """Rounded outwards."""
    units = _UNITS if has_seconds else {"time unit": 1}
    name = next((name for name, size in units.items() if high >= _USED_FROM[name] * size), None)
    if name is None:
        name, first, last = list(units)[-1], float(f"{low:.2g}"), float(f"{high:.2g}")
    else:
        step = 5 if name in ("minute", "second") and high >= 20 * units[name] else 1
        size = step * units[name]
        first, last = step * math.floor(low / size), step * math.ceil(high / size)
    unit = name + "s" * (last != 1)
    if not last:
        return "at once"
    if first == last:
        return f"in about {last:g} {unit}"
    return f"in {first:g} to {last:g} {unit}" if first else f"within {last:g} {unit}"
