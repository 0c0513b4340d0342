"""Keeps the forecast of each entity that has an alert, or is close to one, up to its readings."""

import math
from collections.abc import Iterator

import numpy as np

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.evaluator import View
from qarma.core.alerts.messages import Forecast, read_forecast
from qarma.core.events.times import FIRST_TIMESTAMP, time_json
from qarma.core.histories.clocks import is_ahead
from qarma.core.histories.table import Keys


def follow_forecasts(
    view: View, keys: Keys, states: dict[str, AlertState], window: float, now: float
) -> Iterator[str]:
    """Call it once a batch has been judged. It yields the entities whose states it changed."""
    # Without times, nothing would tell when an entity has stopped being close.
    is_close = view.firing | (view.is_near & ~np.isnan(keys.time))
    followed = np.array([_is_followed(states.get(name)) for name in keys.entities], np.bool_)
    followed[keys.entity[is_close]] = True
    latest: dict[str, int] = {}
    rows = np.flatnonzero(followed[keys.entity])
    for row in rows[np.argsort(-keys.time[rows], kind="stable")].tolist():
        if (entity := keys.entities[keys.entity[row]]) in latest:
            continue
        state = states.get(entity) or AlertState()
        if _is_current(state, float(keys.time[row]), window, now) and _tells(view, state, row):
            latest[entity] = row

    for entity, row in latest.items():
        state, time = states.get(entity) or AlertState(), float(keys.time[row])
        forecast = view.forecast(row) if state.alert or is_close[row] else None
        # An alert that still says the truth is listed just as it was sent.
        if forecast == (read_forecast(state.alert) if state.alert else Forecast()):
            forecast = None
        if forecast and not math.isnan(time):
            forecast.risk_time = time_json(time)
        if forecast != state.forecast:
            state.forecast, state.forecast_at = forecast, None if math.isnan(time) else time
            states[entity] = state
            yield entity


def _is_followed(state: AlertState | None) -> bool:
    return state is not None and bool(state.alert or state.forecast)


def _is_current(state: AlertState, time: float, window: float, now: float) -> bool:
    if math.isnan(time):
        return True
    if state.clock and state.clock.time is not None:
        return time - window == state.clock.time
    if (last := state.forecast_at) is None:
        return True
    return time >= last or time < FIRST_TIMESTAMP or bool(is_ahead(last - window, now))


def _tells(view: View, state: AlertState, row: int) -> bool:
    """Sensors may come in separate messages, and one says nothing of another's rule."""
    if view.firing[row]:
        return True
    if state.alert:
        return view.can_tell(state.rules, row)
    if not (before := state.forecast):
        return bool(view.is_near[row]) or view.refutes([], row)
    return view.refutes([before.risk_rule or ""], row) or view.is_nearer(row, before)
