"""Finds the entities, and the sensors of alert rules, that have gone silent: no rule fires there.

Only the last few times of each entity and sensor are kept, so each goes by its recent pace.
Histories may be added in any order, and more than once.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import msgspec
import numpy as np

from qarma.core.alerts.sensors import find_having
from qarma.core.base.arrays import Flags, Floats, Ints, renumber
from qarma.core.base.kernels import kernel
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.clocks import RECENT, Stamps, has_kept_pace
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import has_evidence
from qarma.core.histories.table import Histories
from qarma.core.rules.wording import name_some, span_text

MISSED_READINGS = 5  # a few may be lost or late without any fault
# A field that most histories lack may be a code that comes by chance, so it takes more to tell.
_MISSED_IF_RARE, _LEAST_IF_RARE = 10, 10
_LEAST_PAUSE = 300  # seconds without any event, before that is worth a warning
_NAMED_IN_SHORT, _LONGEST_NAME = 3, 70  # a heartbeat must stay small
# Where each part that is made is an entity, most send once, and would fill the memory.
MOST_FOLLOWED = 100_000
_ANY, _ARRIVALS, _SENSORS = 0, 1, 2  # the rows of an entity's times


class Silent(msgspec.Struct):
    """Some entities, each with the time of its last reading or NaN. The latest comes first."""

    count: int = 0
    named: dict[str, float] = {}

    def __bool__(self) -> bool:
        return self.count > 0

    def join(self, other: "Silent") -> "Silent":
        pairs = (self.named | other.named).items()
        ranked = sorted(pairs, key=lambda pair: math.inf if math.isnan(pair[1]) else -pair[1])
        return Silent(self.count + other.count, dict(ranked))

    def shorten(self) -> "Silent":
        first = islice(self.named.items(), _NAMED_IN_SHORT)
        return Silent(self.count, {name[:_LONGEST_NAME]: last for name, last in first})


class Silences(msgspec.Struct):
    sensors: dict[str, Silent] = {}  # on entities that go on
    entities: Silent = msgspec.field(default_factory=Silent)  # that send nothing
    never_seen: list[str] = []
    last_arrival: float = 0.0  # it is 0 if there is no reading
    usual_gap: float | None = None  # in seconds, if the histories have timestamps
    # By sensor, and with the time since when; heartbeats have these since version 5:
    stuck: dict[str, Silent] = {}
    far_out: dict[str, Silent] = {}

    def join(self, other: "Silences") -> "Silences":
        """With those of other entities."""
        if not (self.last_arrival and other.last_arrival):
            return other if other.last_arrival else self
        return Silences(
            _join_by_sensor(self.sensors, other.sensors),
            self.entities.join(other.entities),
            [name for name in self.never_seen if name in other.never_seen],
            max(self.last_arrival, other.last_arrival),
            max(self.usual_gap or 0, other.usual_gap or 0) or None,
            _join_by_sensor(self.stuck, other.stuck),
            _join_by_sensor(self.far_out, other.far_out),
        )

    def shorten(self) -> "Silences":
        return self.change_each(Silent.shorten)

    def change_each(self, change: Callable[[Silent], Silent]) -> "Silences":
        """A sensor that is left without entities is dropped."""
        by_sensor = {
            name: {
                sensor: new for sensor, own in getattr(self, name).items() if (new := change(own))
            }
            for name in ("sensors", "stuck", "far_out")
        }
        return msgspec.structs.replace(self, entities=change(self.entities), **by_sensor)

    def list_lying(self) -> Iterator[tuple[str, str, Silent]]:
        """Each sensor, what is wrong with it, and where."""
        for faults, what in ((self.stuck, "stuck"), (self.far_out, "far outside its known range")):
            yield from ((sensor, what, entities) for sensor, entities in faults.items())

    def list_notices(self, now: float) -> Iterator[str]:
        if pause := self.measure_pause(now):
            yield f"all sensors are silent: no reading has come for {span_text(pause)}"
        elif silent := self.entities:
            verb = "has" if silent.count == 1 else "have"
            yield f"{name_some(silent.named, silent.count)} {verb} gone silent"
        for sensor in self.never_seen:
            yield f"the alert rules that need {sensor} cannot fire: no stored history has it"
        for sensor, silent in self.sensors.items():
            names = name_some(silent.named, silent.count)
            yield f"{sensor} has gone silent on {names}, so the rules that need it are blind there"

    def measure_pause(self, now: float) -> float | None:
        """For how long no reading at all has come, if that is unusually long."""
        if self.usual_gap is None:
            return None
        pause = now - self.last_arrival
        return pause if pause > max(MISSED_READINGS * self.usual_gap, _LEAST_PAUSE) else None


def _join_by_sensor(one: dict[str, Silent], other: dict[str, Silent]) -> dict[str, Silent]:
    return {name: one.get(name, Silent()).join(other.get(name, Silent())) for name in one | other}


class Pulses:
    """When each entity last sent each sensor."""

    def __init__(self, sensors: Sequence[str], options: HistoryOptions) -> None:
        self.sensors, self._options = list(sensors), options
        # Without times, the order of the events is the clock.
        self._timed, self._untimed = (_LastTimes(_SENSORS + len(sensors)) for _ in range(2))
        self._is_seen = np.zeros(len(sensors), np.bool_)
        self._last_arrival = 0.0

    def add(self, histories: Histories) -> None:
        """They must be raw: a held value would hide that its sensor has stopped."""
        keys, stamps = histories.keys, Stamps.of(histories)
        having = find_having(histories, self.sensors)
        is_reading = has_evidence(histories, self._options)
        self._is_seen |= having.any(axis=1)
        has_arrival = is_reading & np.isfinite(stamps.arrived)
        self._last_arrival = float(stamps.arrived[has_arrival].max(initial=self._last_arrival))
        present, is_timed = np.vstack([is_reading, has_arrival, having]), ~np.isnan(keys.time)
        for table, clock, counts in (
            (self._timed, stamps.believed, is_timed),
            (self._untimed, keys.position.astype(np.float64), ~is_timed & (keys.position >= 0)),
        ):
            if len(rows := np.flatnonzero(counts & is_reading)):
                own = keys.take(rows)
                table.add(
                    own.entities, own.entity, present[:, rows], clock[rows], stamps.arrived[rows]
                )

    def forget(self, before: float, arrived_before: float) -> None:
        """Forget the entities whose last timestamp, or last arrival, has expired."""
        for table in (self._timed, self._untimed):
            last, arrived = table.last[:, _ANY], table.last[:, _ARRIVALS]
            is_old = (table is self._timed) & (last >= FIRST_TIMESTAMP) & (last < before)
            table.keep(~(is_old | (arrived < arrived_before)))

    def find_silences(
        self, present: float, now: float, least: float = 0.0, spared: Iterable[str] = ()
    ) -> Silences:
        """`present` is the fleet's. An entity is not silent for less than `least` seconds."""
        is_timed = bool(self._timed.codes) and len(self._timed.codes) >= len(self._untimed.codes)
        table = self._timed if is_timed or (self._timed.count > 1).any() else self._untimed
        names, counts = list(table.codes), np.ones(len(table.codes), np.bool_)
        counts[[table.codes[name] for name in spared if name in table.codes]] = False

        def name(row: int, is_silent: Flags) -> Silent:
            codes = np.flatnonzero(is_silent & counts)
            last = table.last[codes, row]
            last = np.where(np.isfinite(last) & (table is self._timed), last, np.nan)
            order = np.argsort(-last, kind="stable")
            pairs = zip(codes[order].tolist(), last[order].tolist(), strict=True)
            return Silent(len(codes), {names[code]: time for code, time in pairs})

        seen = [number for number, is_seen in enumerate(self._is_seen) if is_seen]
        silent = {
            self.sensors[n]: name(_SENSORS + n, _find_lacking(table, _SENSORS + n)) for n in seen
        }
        # Cycles are each entity's own, so only timestamps tell that one has fallen behind.
        is_dated = (table is self._timed) & (table.last[:, _ANY] >= FIRST_TIMESTAMP)
        gaps = np.where(is_dated, table.gap[:, _ANY], np.nan)
        usual_gap = None if np.isnan(gaps).all() else float(np.nanmedian(gaps))
        gaps = np.where(is_dated & np.isnan(gaps), usual_gap or np.nan, gaps)
        is_live = has_kept_pace(gaps, table.gap[:, _ARRIVALS], table.count[:, _ARRIVALS])
        quiet = np.where(is_live, now - table.last[:, _ARRIVALS], present - table.last[:, _ANY])
        gaps = np.where(is_live, np.fmax(gaps, table.gap[:, _ARRIVALS]), gaps)
        return Silences(
            {sensor: entities for sensor, entities in silent.items() if entities},
            name(_ANY, quiet > np.maximum(MISSED_READINGS * gaps, least)),
            [sensor for sensor in self.sensors if sensor not in silent],
            self._last_arrival,
            usual_gap,
        )


def _find_lacking(table: "_LastTimes", row: int) -> Flags:
    """The entities that have gone on sending other readings, long after this sensor's last."""
    count, gaps, any_gaps = table.count[:, row], table.gap[:, row], table.gap[:, _ANY]
    if 2 * (gaps <= 2 * any_gaps).sum() >= (any_gaps > 0).sum():  # expected of a new entity too
        gaps = np.where(count < 2, any_gaps, gaps)
    quiet = table.last[:, _ANY] - np.where(count > 0, table.last[:, row], table.first)
    is_silent: Flags = np.where(
        gaps <= 2 * any_gaps,
        quiet > MISSED_READINGS * gaps,
        (count >= _LEAST_IF_RARE) & (quiet > _MISSED_IF_RARE * gaps),
    )
    return is_silent


class _LastTimes:
    """For each entity and row, the last few distinct times, ascending, after a fill of -inf."""

    def __init__(self, rows: int) -> None:
        self.codes: dict[str, int] = {}
        self._times = np.zeros((0, rows, RECENT))
        self._gap, self._count = np.zeros((0, rows)), np.zeros((0, rows), np.int8)

    @property
    def last(self) -> Floats:
        return self._times[:, :, -1]

    @property
    def first(self) -> Floats:
        """Of any reading."""
        first: Floats = self._times[np.arange(len(self.codes)), _ANY, -self.count[:, _ANY]]
        return first

    @property
    def count(self) -> Ints:
        return self._count

    @property
    def gap(self) -> Floats:
        """The second longest gap: the longest may be an outage, or lead from a wrong time."""
        return self._gap

    def add(
        self, names: list[str], entity: Ints, present: Flags, clock: Floats, arrived: Floats
    ) -> None:
        if len(self.codes) + len(names) > MOST_FOLLOWED:
            worth = np.lexsort((self.last[:, _ARRIVALS], self.count[:, _ANY] > 1))
            self.keep(np.argsort(worth) >= len(self.codes) - MOST_FOLLOWED * 3 // 4)
        codes = renumber(names, self.codes)
        if len(self.codes) > (known := len(self._times)):
            # In place, since a copy would hold alerts up. No view of these outlives its caller.
            for own in (self._times, self._gap, self._count):
                own.resize((len(self.codes), *own.shape[1:]), refcheck=False)
            self._times[known:] = -np.inf
        _insert(self._times, codes[entity], np.ascontiguousarray(present), clock, arrived)
        _measure(self._times, codes, self._gap, self._count)

    def keep(self, chosen: Flags) -> None:
        if not chosen.all():
            codes, names = np.flatnonzero(chosen), list(self.codes)
            self.codes = {names[code]: new for new, code in enumerate(codes.tolist())}
            self._times = self._times.take(codes, axis=0)
            self._gap, self._count = self._gap.take(codes, axis=0), self._count.take(codes, axis=0)


@kernel
def _insert(times: Floats, entity: Ints, present: Flags, clock: Floats, arrived: Floats) -> None:
    for row in range(len(present)):
        values = arrived if row == _ARRIVALS else clock
        for history in range(len(entity)):
            if present[row, history]:
                own, value, at = times[entity[history], row], values[history], times.shape[2] - 1
                while at >= 0 and own[at] > value:
                    at -= 1
                if at >= 0 and own[at] < value:
                    for earlier in range(at):
                        own[earlier] = own[earlier + 1]
                    own[at] = value


@kernel
def _measure(times: Floats, codes: Ints, gaps: Floats, counts: Ints) -> None:
    for code in codes:
        for row in range(times.shape[1]):
            own, longest, second, count = times[code, row], 0.0, 0.0, 0
            for at in range(len(own)):
                if own[at] > -np.inf:
                    gap = own[at] - own[at - 1] if count else 0.0
                    longest, second = max(longest, gap), max(second, min(longest, gap))
                    count += 1
            gaps[code, row] = second if count > 2 else longest if count == 2 else np.nan
            counts[code, row] = count
