"""What is remembered of each entity and target, and the messages that it gives."""

from dataclasses import dataclass, field
from typing import Literal

import msgspec

from qarma.core.alerts.messages import (
    Alert,
    Cause,
    Forecast,
    Key,
    Reason,
    decode_alert,
    encode_alert,
    make_resolved,
    update_forecast,
)
from qarma.core.events.times import time_json
from qarma.core.histories.clocks import Clock

ClockTrouble = Literal["ahead", "set back", "late"]


class AlertState(msgspec.Struct, omit_defaults=True):
    alert: bytes | None = None  # the open alert, as it was sent
    rules: list[str] = []  # the ids of the rules that fired last
    firing: int = 0  # how many histories in a row have fired
    clear: int = 0  # how many in a row have been clear
    last_firing: Key | None = None
    last_clear: Key | None = None
    pending: Key | None = None  # a window that is clear so far, but may still fill
    first_time: float | None = None  # the span of this run of firing histories
    last_time: float | None = None
    opener: Key | None = None  # the history that opened the last alert
    reopened: int = 0  # how often the same history has opened an alert again
    opened_at: float = 0.0  # when the service took in the history that opened the last alert
    # Since version 3:
    clock: Clock | None = None  # while there is anything to follow
    late_firing: int = 0  # how many late histories in a row have fired
    last_late: float = 0.0  # the time of the last of those
    is_misdated: bool = False  # the open alert's time is wrong
    known_kinds: list[list[str]] = []  # of the rules that had fired when it was acknowledged
    has_replaced: bool = False  # the open alert took the place of an acknowledged one
    taken_over: bytes | None = None  # the rules and values, while only other rules fire
    # The fleet's time, and the arrival, of its last reading that was too old to be kept.
    heard: tuple[float, float] | None = None
    patience: int = 0  # since version 4: the calm readings that end the last unusual alert
    # Since version 5: while it has an alert or is close to one, the forecast of its latest reading.
    forecast: Forecast | None = None
    forecast_at: float | None = None  # that reading's time

    @property
    def active(self) -> bool:
        return self.alert is not None or self.firing > 0

    @property
    def is_takeover(self) -> bool:
        return self.has_replaced or self.taken_over is not None

    def copy(self) -> "AlertState":
        return msgspec.structs.replace(
            self, clock=self.clock and msgspec.structs.replace(self.clock)
        )

    def describe_open(self) -> bytes:
        """The open alert's JSON, with what its message could not say."""
        assert self.alert
        packed = update_forecast(self.alert, self.forecast) if self.forecast else self.alert
        if not (self.taken_over or self.is_misdated):
            return packed
        alert = decode_alert(packed)
        if self.is_misdated:
            alert.arrived = time_json(float(int(self.opened_at)))
        if self.taken_over:
            alert.taken_over = msgspec.json.decode(self.taken_over, type=Cause)
        return encode_alert(alert)

    def resolve(self, key: Key | None, reason: Reason | None = None) -> Alert:
        """End the open alert at this history, and return the message that says so."""
        assert self.alert
        alert = make_resolved(decode_alert(self.alert), key and key[0], reason)
        self.alert, self.rules, self.known_kinds, self.taken_over = None, [], [], None
        self.has_replaced, self.is_misdated, self.forecast = False, False, None
        return alert

    def end(self, reason: Reason) -> Alert:
        """End the open alert though no history has been clear. A later firing opens another."""
        key, self.firing = self.last_firing, 0
        self.last_firing = self.pending = self.clock = None
        return self.resolve(key, reason)


States = dict[str, dict[str, AlertState]]  # by target, then by entity


@dataclass
class Outcome:
    alerts: list[Alert] = field(default_factory=list)
    changed: set[tuple[str, str]] = field(default_factory=set)  # each state's target and entity
    clocks: dict[str, ClockTrouble] = field(default_factory=dict)  # by entity
