"""When an alert opens and when it resolves, for each entity and target."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from qarma.core.alerts import takeovers
from qarma.core.alerts.alert_states import AlertState, Outcome, States
from qarma.core.alerts.evaluator import AlertEvaluator, View
from qarma.core.alerts.messages import Key, decode_alert, encode_alert, make_firing, make_resolved
from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.options import LifecycleOptions
from qarma.core.alerts.pasts import Pasts, ReadPast
from qarma.core.alerts.risk.following import follow_forecasts
from qarma.core.alerts.unusual.patience import find_patience, shorten_patience
from qarma.core.histories.clocks import Place
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.table import NO_POSITION, Keys
from qarma.core.rules.arrays import RuleArrays

_LIFELONG: Key = (None, NO_POSITION)


class Service(NamedTuple):
    """What a running service knows beyond the histories at hand. A backtest has none of it."""

    read_past: ReadPast
    acknowledged: Container[str]  # the ids of alerts
    forgotten: int  # how many states have expired: a lifelong history may come again
    find_latest: Callable[[str], float]  # the time of an entity's latest stored history


class Lifecycle:
    """Fires alert sets on histories, and keeps the states that it is given up to date."""

    def __init__(
        self, alert_sets: Sequence[AlertSet], version: int, options: LifecycleOptions
    ) -> None:
        self._evaluators = {
            s.target: AlertEvaluator(s.rules, options.generalize, s.risk) for s in alert_sets
        }
        self._no_evaluator = AlertEvaluator(RuleArrays.concat([]), generalize=False)
        self._version = version
        self._options = options

    def judge(
        self,
        derived: Derived,
        states: States,
        now: float,
        snoozed_until: Mapping[str, float] | None = None,
        service: Service | None = None,
    ) -> Outcome:
        """Take the histories, which are new or have changed, in their order. They arrived `now`.

        While an entity is snoozed, no alert opens for it. One that is open resolves as usual.
        """
        outcome, ends, keys = Outcome(), snoozed_until or {}, derived.histories.keys
        snoozed = {e for e in keys.entities if ends.get(e, now) > now} if ends else set()
        window = float(self._options.window or 0)
        pasts = Pasts(derived.histories, now, window, service.read_past if service else None)
        # A target that is no longer asked for has no rules, so its open alerts resolve.
        for target in dict.fromkeys([*self._evaluators, *states]):
            view = self._evaluators.get(target, self._no_evaluator).view(derived)
            _Judgement(
                target=target,
                view=view,
                keys=keys,
                pasts=pasts,
                options=self._options,
                window=window,
                version=self._version,
                now=now,
                snoozed=snoozed,
                service=service,
                outcome=outcome,
            ).judge(own := states.setdefault(target, {}))
            if service:
                changed = follow_forecasts(view, keys, own, window, now, service.find_latest)
                outcome.changed.update((target, entity) for entity in changed)
        return outcome


class _Reading(NamedTuple):
    entity: str
    row: int
    key: Key


@dataclass(frozen=True, kw_only=True)
class _Judgement:
    """One target's rules on one batch of histories."""

    target: str
    view: View
    keys: Keys
    pasts: Pasts
    options: LifecycleOptions
    window: float
    version: int
    now: float
    snoozed: set[str]
    service: Service | None
    outcome: Outcome

    def judge(self, states: dict[str, AlertState]) -> None:
        keys, firing = self.keys, self.view.firing
        watched = np.array([_is_watched(states.get(name)) for name in keys.entities], np.bool_)
        watched[keys.entity[firing]] = True
        for row in np.flatnonzero(watched[keys.entity]).tolist():
            entity, fires = keys.entities[keys.entity[row]], firing[row]
            state = states.get(entity)
            if not fires and not _is_watched(state):
                continue
            if fires and entity in self.snoozed and not (state and state.alert):
                continue
            state = states.setdefault(entity, state or AlertState())
            time = float(keys.time[row])
            key = (None if math.isnan(time) else time, int(keys.position[row]))
            if state.pending and (state.pending[0] or 0) < time and not self._doubts(state, time):
                self._count_clear(state, state.pending)
            (self._take_firing if fires else self._take_quiet)(state, _Reading(entity, row, key))
            self.outcome.changed.add((self.target, entity))

    def _doubts(self, state: AlertState, time: float) -> bool:
        return state.clock is not None and state.clock.doubts(time - self.window, self.now)

    def _place(self, state: AlertState, reading: _Reading, rule_ids: list[str]) -> Place:
        if (time := reading.key[0]) is None:
            return Place.CURRENT
        if state.clock is None:
            list_sensors = partial(self.view.list_sensors, rule_ids)
            state.clock = self.pasts.recall_clock(reading.row, list_sensors)
            if state.late_firing and not self.pasts.follows_on(
                reading.row, state.last_late, list_sensors
            ):
                state.late_firing = 0
        place = state.clock.follow(time - self.window, self.now)
        if place is Place.SET_BACK:
            self.outcome.clocks[reading.entity] = "set back"
        return place

    def _take_firing(self, state: AlertState, reading: _Reading) -> None:
        key, rule_ids = reading.key, self.view.rule_ids(reading.row)
        place = self._place(state, reading, rule_ids)
        if place is Place.LATE and state.alert and self._is_of_slower_sensors(state, reading):
            self._follow_rules(state, reading, has_changed=True)
            return
        if place is Place.LATE and not self._is_restart(state, reading):
            self._take_late_firing(state, reading)
            return
        if place is Place.LATE:
            place, self.outcome.clocks[reading.entity] = Place.SET_BACK, "set back"
        if key[0] is not None and state.clock and not state.alert:
            state.clock.set_to(key[0] - self.window, self.now)  # that clock is to resolve it too
        has_changed, state.rules, state.late_firing = rule_ids != state.rules, rule_ids, 0
        if state.pending == key:
            state.pending = None
        if key != state.last_firing or key == _LIFELONG:
            self._count_firing(state, key, place)
        if state.alert is None and state.firing >= self.options.open_after:
            self._open(state, reading)
        elif state.alert and self.service:
            self._follow_rules(state, reading, has_changed)

    def _count_firing(self, state: AlertState, key: Key, place: Place) -> None:
        if not state.active or state.first_time is None or place is Place.SET_BACK:
            state.first_time = state.last_time = key[0]
        elif place is Place.CURRENT and key[0] is not None and not self._has_leapt(state):
            state.last_time = key[0]
        if not state.active and key != state.opener:
            state.opener = None
        state.firing, state.last_firing, state.clear = state.firing + 1, key, 0

    def _has_leapt(self, state: AlertState) -> bool:
        """Within this run of firing histories, whose span must not cover what is yet to come."""
        before = state.clock.before if state.clock else None
        return before is not None and before + self.window >= (state.first_time or 0)

    def _is_of_slower_sensors(self, state: AlertState, reading: _Reading) -> bool:
        """The clock goes by the alert's sensors, and those of another rule may travel behind."""
        sensors, time = self.view.list_sensors(self.view.rule_ids(reading.row)), reading.key[0]
        if time is None or set(sensors) <= set(self.view.list_sensors(state.rules)):
            return False
        clock = self.pasts.recall_clock(reading.row, lambda: sensors)
        return bool(self.service) and clock.follow(time - self.window, self.now) is Place.CURRENT

    def _is_restart(self, state: AlertState, reading: _Reading) -> bool:
        """A counter may have started again, and then its fault must not wait."""
        time = reading.key[0]
        assert time is not None and state.clock
        return not (state.alert or _was_told(state, time)) and state.clock.may_restart_at(time)

    def _take_late_firing(self, state: AlertState, reading: _Reading) -> None:
        """Tell of a fault that is over, unless a live one is being told of."""
        entity, row, key = reading
        assert key[0] is not None and state.clock and state.clock.time is not None
        if state.active or _was_told(state, key[0]):
            return
        state.late_firing, state.last_late = state.late_firing + 1, key[0]
        if state.late_firing == self.options.open_after:
            cause = self.view.find_cause(row)
            alert = make_firing(self.target, entity, key, "late", self.version, cause)
            alert.late = True
            self.outcome.alerts += [alert, make_resolved(alert, state.clock.time + self.window)]
            self.outcome.clocks[entity] = "late"

    def _take_quiet(self, state: AlertState, reading: _Reading) -> None:
        key = reading.key
        is_counted = key != _LIFELONG and key in (state.last_firing, state.last_clear)
        if is_counted or not _is_watched(state):
            return
        is_unusual = bool(state.alert) and self.view.is_unusual(state.rules)
        can_tell = self.view.has_judged if is_unusual else self.view.refutes
        if not can_tell(state.rules, reading.row):
            return
        place = self._place(state, reading, state.rules)
        if place is Place.LATE:
            state.late_firing = 0
        if place in (Place.LATE, Place.AHEAD):
            return
        if not state.active:
            state.clock = None
        elif is_unusual and self.view.is_near_a_limit(state.rules, reading.row):
            state.clear, state.pending = 0, None
        elif self.window:
            state.pending = key
        else:
            self._count_clear(state, key)

    def _count_clear(self, state: AlertState, key: Key) -> None:
        shorten_patience(state)
        state.firing, state.pending, state.last_clear = 0, None, key
        state.clear += 1
        if state.alert and state.clear >= max(self.options.clear_after, state.patience):
            self.outcome.alerts.append(state.resolve(key))
        if not state.active:
            state.clock = None

    def _open(self, state: AlertState, reading: _Reading, replaces: str | None = None) -> None:
        entity, row, key = reading
        state.reopened = state.reopened + 1 if key == state.opener else 0
        forgotten = self.service.forgotten if self.service and key == _LIFELONG else 0
        repeat = f"{state.reopened}/{forgotten}" if forgotten > 0 else state.reopened
        cause, forecast = self.view.find_cause(row), self.view.forecast(row)
        alert = make_firing(self.target, entity, key, repeat, self.version, cause, forecast)
        alert.replaces = replaces
        state.patience = find_patience(state, key[0], self.view.step) if cause.departures else 0
        state.alert, state.opener, state.opened_at = encode_alert(alert), key, self.now
        state.forecast, state.forecast_at = None, key[0]
        state.is_misdated = state.clock is not None and state.clock.is_wrong
        self.outcome.alerts.append(alert)

    def _follow_rules(self, state: AlertState, reading: _Reading, has_changed: bool) -> None:
        """An acknowledgement covers only the rules that had fired by then."""
        assert state.alert and self.service
        firing, known = self.view.list_kinds(reading.row), state.known_kinds
        if not has_changed and all(kind in known for kind in firing):
            return
        alert = decode_alert(state.alert)
        own = takeovers.list_kinds(alert.rules)
        known = known or own
        all_kinds = known + [kind for kind in firing if kind not in known]
        if alert.id in self.service.acknowledged and takeovers.is_new_fault(firing, known):
            if reading.entity not in self.snoozed:
                self._replace(state, reading)
                state.known_kinds = all_kinds
                return
        else:
            state.known_kinds = all_kinds
        is_taken_over = takeovers.has_taken_over(firing, own)
        state.taken_over = (
            encode_alert(self.view.find_cause(reading.row)) if is_taken_over else None
        )

    def _replace(self, state: AlertState, reading: _Reading) -> None:
        resolved = state.resolve(reading.key, "replaced")
        self.outcome.alerts.append(resolved)
        self._open(state, reading, replaces=resolved.id)
        state.rules, state.has_replaced = self.view.rule_ids(reading.row), True


def _is_watched(state: AlertState | None) -> bool:
    return state is not None and (state.active or state.clock is not None)


def _was_told(state: AlertState, time: float) -> bool:
    """Whether this time lies within the last alert that was sent."""
    if state.opener is None or state.first_time is None or state.last_time is None:
        return False
    return state.first_time <= time <= state.last_time
