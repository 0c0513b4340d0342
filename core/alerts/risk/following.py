"""Keeps the forecast of each entity that has an alert, or is close to one, up to its readings."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.evaluator import View
from qarma.core.alerts.messages import Forecast, read_forecast
from qarma.core.base.arrays import Flags
from qarma.core.events.times import FIRST_TIMESTAMP, time_json
from qarma.core.histories.clocks import SLACK, is_ahead
from qarma.core.histories.table import Keys


def follow_forecasts(
    view: View,
    keys: Keys,
    states: dict[str, AlertState],
    window: float,
    now: float,
    find_latest: Callable[[str], float],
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
        is_new = forecast and not _is_followed(state)
        if is_new and FIRST_TIMESTAMP <= time < find_latest(entity) - SLACK:
            continue  # a backfill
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
    before = state.forecast or (read_forecast(state.alert) if state.alert else None)
    if before and before.risk_rule:
        if view.refutes([before.risk_rule], row) or before.risk_rule in view.rule_ids(row):
            return True
        forecast = view.forecast(row)
        return forecast.margin is not None and forecast.urgency > before.urgency
    if view.firing[row] or (view.is_near[row] and not state.alert):
        return True
    return view.can_tell(state.rules, row) if state.alert else view.refutes([], row)


def end_forecasts(
    keys: Keys, has_stopped: Flags, has_failed: Flags, states: dict[str, AlertState]
) -> Iterator[str]:
    """A machine that has stopped or failed is no longer close to a failure."""
    for row in np.flatnonzero(has_stopped | has_failed).tolist():
        entity, time = keys.entities[keys.entity[row]], float(keys.time[row])
        state = states.get(entity)
        if not (state and _is_followed(state)) or not time >= (state.forecast_at or -math.inf):
            continue
        if not state.alert:
            state.forecast = None
        elif has_failed[row]:
            state.forecast = Forecast(risk_text="it has failed since", risk_time=time_json(time))
        else:
            continue
        state.forecast_at = time
        yield entity
