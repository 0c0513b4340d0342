"""An alert as it is sent. Outboxes and alert states store its JSON."""

import json
import math
from hashlib import blake2b
from typing import Literal, get_args

import msgspec

from qarma.core.events.times import time_json
from qarma.core.histories.derived.explanations import Explanation
from qarma.core.rules.rendered import RenderedRule

Key = tuple[float | None, int]  # a history's time and position
# Why an alert ends without a clear history:
Reason = Literal["closed", "expired", "replaced", "forgotten"]
Time = str | int | float | None  # see `time_json`
Value = str | bool | int | float
Way = Literal["above", "below", "unsteady"]
WAYS: tuple[Way, ...] = get_args(Way)  # by `Watch.way`


class Departure(msgspec.Struct):
    """How one sensor is unusual, in its own unit."""

    sensor: str
    way: Way
    text: str
    value: int | float
    expected: int | float | None  # None if an input is missing
    expected_from: dict[str, Value]  # the other fields, with their values; none for its own level
    by: int | float  # how far it is off, on average over the `window`; or how much it scatters
    usually_within: int | float
    window: int  # readings
    times_limit: int | float


class Cause(msgspec.Struct, omit_defaults=True):
    """The rules that fire on a history, and the values that met their conditions."""

    rules: list[RenderedRule]
    values: dict[str, Value | list[Value]]
    derived: dict[str, Explanation] = {}
    departures: list[Departure] = []


class Forecast(msgspec.Struct, kw_only=True, omit_defaults=True):
    """How urgent an entity is. Each field is left out where nothing is known of it."""

    risk: float | None = None  # the chance of a failure within the horizon
    time_left_low: int | float | None = None  # in the unit of the times; seconds for timestamps
    time_left_high: int | float | None = None
    risk_text: str | None = None  # the same in words
    # The rule that it lies furthest inside of, or nearest to; its values; and how far, in spreads.
    risk_rule: str | None = None
    risk_values: dict[str, int | float] = {}
    margin: float | None = None
    times_limit: int | float | None = None  # of an unusual alert, in the place of all those
    risk_time: Time = None  # in lists: of the latest reading, which the others then go by

    @property
    def urgency(self) -> tuple[float, float]:
        """A rule that fires with no number counts as an even chance. What is unusual comes last."""
        if self.times_limit is not None:
            return -2, self.times_limit
        margin = -math.inf if self.margin is None else self.margin
        if self.risk is None:
            return -1 if self.margin is not None and self.margin < 0 else 0.5, margin
        return self.risk, margin


class Near(Forecast, kw_only=True):
    """An entity that has no alert for a target, and is close to one."""

    entity: str
    target: str


class Alert(msgspec.Struct, kw_only=True, omit_defaults=True):
    """`arrived` and `taken_over` are never sent: only the list of open alerts has them."""

    # What sorts alerts stands before `rules`, since the page reads no further to sort them.
    arrived: Time = None  # if the time is wrong
    id: str
    status: Literal["firing", "resolved"]
    entity: str
    target: str
    time: Time
    rules_version: int
    # The fields of `Forecast`. Inherited ones would come first, and scripts expect `id` there.
    risk: float | None = None
    time_left_low: int | float | None = None
    time_left_high: int | float | None = None
    risk_text: str | None = None
    risk_rule: str | None = None
    risk_values: dict[str, int | float] = {}
    margin: float | None = None
    times_limit: int | float | None = None
    risk_time: Time = None
    rules: list[RenderedRule]
    values: dict[str, Value | list[Value]]
    derived: dict[str, Explanation] = {}
    departures: list[Departure] = []  # of an unusual alert, the strongest first
    late: bool = False  # the fault was over when its readings came
    replaces: str | None = None  # the id of an acknowledged alert
    opened: Time | msgspec.UnsetType = msgspec.UNSET  # once it is resolved
    reason: Reason | None = None
    taken_over: Cause | None = None  # while only other rules fire

    @property
    def urgency(self) -> tuple[float, float]:
        return msgspec.convert(self, Forecast, from_attributes=True).urgency


encode_alert = msgspec.json.Encoder().encode
decode_alert = msgspec.json.Decoder(Alert).decode
read_forecast = msgspec.json.Decoder(Forecast).decode
_read_fields = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def make_firing(
    target: str,
    entity: str,
    key: Key,
    repeat: int | str,
    version: int,
    cause: Cause,
    forecast: Forecast | None = None,
) -> Alert:
    """`repeat` tells the alerts apart that one history opens."""
    identity = json.dumps([entity, target, *key, repeat]).encode()
    return Alert(
        **msgspec.structs.asdict(forecast or Forecast()),
        id=blake2b(identity, digest_size=8).hexdigest(),
        status="firing",
        entity=entity,
        target=target,
        time=_format_time(key[0]),
        rules_version=version,
        rules=cause.rules,
        values=cause.values,
        derived=cause.derived,
        departures=cause.departures,
    )


def update_forecast(packed: bytes, forecast: Forecast) -> bytes:
    """An alert's JSON with a later forecast. Its rules stay packed, since thousands may be open."""
    fields = {n: v for n, v in _read_fields(packed).items() if n not in Forecast.__struct_fields__}
    fields |= msgspec.to_builtins(forecast)
    return encode_alert({name: fields[name] for name in Alert.__struct_fields__ if name in fields})


def make_resolved(firing: Alert, time: float | None, reason: Reason | None = None) -> Alert:
    return msgspec.structs.replace(
        firing, status="resolved", time=_format_time(time), opened=firing.time, reason=reason
    )


def _format_time(time: float | None) -> Time:
    return None if time is None else time_json(time)
