"""When an alert opens and when it resolves, for each entity and target."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np
import orjson

from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.options import LifecycleOptions
from qarma.core.alerts.witness import Witness
from qarma.core.events.times import MOST_AHEAD, time_json
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.table import NO_POSITION
from qarma.core.rules.arrays import RuleArrays

_Key = tuple[float | None, int]  # a history's time and position
_LIFELONG: _Key = (None, NO_POSITION)
# If this many clear histories in a row are older than the firing one, its time was a mistake.
_MOST_LATE = 10


class AlertState(msgspec.Struct, omit_defaults=True):
    alert: bytes | None = None  # the open alert, as it was sent
    rules: list[str] = []  # the ids of the rules that fired last
    firing: int = 0  # how many histories in a row have fired
    clear: int = 0  # how many in a row have been clear
    last_firing: _Key | None = None
    last_clear: _Key | None = None
    pending: _Key | None = None  # a window that is clear so far, but may still fill
    first_time: float | None = None  # the span of this run of firing histories
    last_time: float | None = None
    late: int = 0  # how many clear histories in a row were older than the last firing one
    opener: _Key | None = None  # the history that opened the last alert
    reopened: int = 0  # how often the same history has opened an alert again
    opened_at: float = 0.0  # when the service took in the history that opened the last alert

    @property
    def active(self) -> bool:
        return self.alert is not None or self.firing > 0


States = dict[str, dict[str, AlertState]]  # by target, then by entity


@dataclass
class Outcome:
    alerts: list[dict[str, Any]]
    changed: set[tuple[str, str]]  # the target and the entity of each state that changed


class Lifecycle:
    """Fires alert sets on histories, and keeps the states that it is given up to date."""

    def __init__(
        self, alert_sets: Sequence[AlertSet], version: int, options: LifecycleOptions
    ) -> None:
        self._witnesses = {s.target: Witness(s.rules, options.generalize) for s in alert_sets}
        self._no_witness = Witness(RuleArrays.concat([]), generalize=False)
        self._version = version
        self._options = options

    def judge(
        self,
        derived: Derived,
        states: States,
        now: float,
        snoozed_until: Mapping[str, float] | None = None,
    ) -> Outcome:
        """Take the histories, which are new or have changed, in their order.

        While an entity is snoozed, no alert opens for it. One that is open resolves as usual.
        """
        outcome, ends = Outcome([], set()), snoozed_until or {}
        snoozed = (
            {e for e in derived.histories.keys.entities if ends.get(e, now) > now}
            if ends
            else set()
        )
        # A target that is no longer asked for has no rules, so its open alerts resolve.
        for target in dict.fromkeys([*self._witnesses, *states]):
            witness = self._witnesses.get(target, self._no_witness)
            by_entity = states.setdefault(target, {})
            for entity, alert in self._judge_target(
                target, witness, derived, by_entity, now, snoozed
            ):
                outcome.changed.add((target, entity))
                if alert:
                    outcome.alerts.append(alert)
        return outcome

    def _judge_target(
        self,
        target: str,
        witness: Witness,
        derived: Derived,
        states: dict[str, AlertState],
        now: float,
        snoozed: set[str],
    ) -> Iterator[tuple[str, dict[str, Any] | None]]:
        keys, view = derived.histories.keys, witness.view(derived)
        watched = np.array([e in states and states[e].active for e in keys.entities], np.bool_)
        watched[keys.entity[view.firing]] = True
        for row in np.flatnonzero(watched[keys.entity]).tolist():
            entity, fires = keys.entities[keys.entity[row]], view.firing[row]
            state = states.get(entity)
            if not fires and not (state and state.active):
                continue
            if fires and entity in snoozed and not (state and state.alert):
                continue
            state = states.setdefault(entity, state or AlertState())
            time = float(keys.time[row])
            key = (None if math.isnan(time) else time, int(keys.position[row]))
            if state.pending and (state.pending[0] or 0) < time:
                yield entity, self._count_clear(state, state.pending)
            if fires:
                state.rules = view.rule_ids(row)
                if self._count_firing(state, key, now):
                    alert = self._open_alert(target, entity, state, key) | view.evidence(row)
                    state.alert, state.opened_at = orjson.dumps(alert), now
                    yield entity, alert
            elif state.active and self._is_current(state, key):
                is_clear = view.refutes(state.rules, row)
                if self._options.window:
                    state.pending = key if is_clear else None
                elif is_clear:
                    yield entity, self._count_clear(state, key)
            yield entity, None

    def _count_firing(self, state: AlertState, key: _Key, now: float) -> bool:
        """Returns whether this history opens an alert."""
        time = key[0] if key[0] is not None and key[0] <= now + MOST_AHEAD else None
        if state.pending == key:
            state.pending = None
        if key == state.last_firing and key != _LIFELONG:
            return False
        if time is None or state.first_time is None or state.last_time is None:
            if time is not None or not state.active:
                state.first_time = state.last_time = time
        elif state.active:
            state.first_time, state.last_time = (
                min(state.first_time, time),
                max(state.last_time, time),
            )
        elif state.first_time <= time <= state.last_time and state.opener:
            return False  # it came late, and lies within an alert that was already sent
        else:
            state.first_time = state.last_time = time
        if not state.active and key != state.opener:
            state.opener = None
        state.firing += 1
        state.last_firing, state.clear, state.late = key, 0, 0
        return state.alert is None and state.firing >= self._options.open_after

    def _is_current(self, state: AlertState, key: _Key) -> bool:
        """Whether a history that does not fire is news: not counted yet, and not late."""
        if key != _LIFELONG and key in (state.last_firing, state.last_clear):
            return False
        if key[0] is None or state.last_time is None or key[0] > state.last_time:
            return True
        state.late += 1
        if state.late >= _MOST_LATE:
            state.first_time = state.last_time = None
        return state.late >= _MOST_LATE

    def _count_clear(self, state: AlertState, key: _Key) -> dict[str, Any] | None:
        state.firing, state.pending, state.last_clear = 0, None, key
        state.clear += 1
        if state.alert is None or state.clear < self._options.clear_after:
            return None
        alert: dict[str, Any] = orjson.loads(state.alert)
        state.alert, state.rules = None, []
        return alert | {"status": "resolved", "time": _format_time(key), "opened": alert["time"]}

    def _open_alert(self, target: str, entity: str, state: AlertState, key: _Key) -> dict[str, Any]:
        state.reopened = state.reopened + 1 if key == state.opener else 0
        state.opener = key
        identity = json.dumps([entity, target, *key, state.reopened]).encode()
        return {
            "id": blake2b(identity, digest_size=8).hexdigest(),
            "status": "firing",
            "entity": entity,
            "target": target,
            "time": _format_time(key),
            "rules_version": self._version,
        }


def _format_time(key: _Key) -> str | float | None:
    return None if key[0] is None else time_json(key[0])
