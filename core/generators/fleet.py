"""A fleet of pumps, as a plant's systems would export it. docs/tutorial.md works through it.

Three months make the export. In the fourth a new kind of failure appears, so that a service has
something to learn. Two more days follow, in which three pumps are about to fail.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from qarma.core.base.arrays import Floats

Row = dict[str, str | int]

_PUMPS = 40  # the tutorial and the command's help give this number
_START, _LATER, _LIVE = datetime(2026, 1, 1), datetime(2026, 4, 1), datetime(2026, 5, 1)
_STEP = timedelta(hours=6)
_FIRST_LATER, _FIRST_LIVE = (_LATER - _START) // _STEP, (_LIVE - _START) // _STEP
_STEPS = _FIRST_LIVE + 8
_BUILD_UP = (6, 10)  # the readings over which a fault grows
_STEPS_BETWEEN_FAULTS = 24  # of one pump
_EMPTY_SHARE = 0.003
# Before live readings that were moved: enough to fill a machine's chart, which then has no gap.
_CALM_STEPS = 192
_CALM_NOISE = 1.5  # deviations at most, so that those weeks raise no alert


class _Sensor(NamedTuple):
    column: str
    usual: float
    spread: float  # among pumps
    noise: float  # among the readings of one pump
    decimals: int


_SENSORS = {
    "vibration": _Sensor("Vibration [mm/s]", 2.8, 0.3, 0.25, 2),
    "heat": _Sensor("Bearing Temp [C]", 58, 2, 1.5, 1),
    "pressure": _Sensor("Outlet Press [bar]", 6.2, 0.15, 0.1, 2),
    "flow": _Sensor("Flow [m3/h]", 120, 3, 2.5, 1),
    "voltage": _Sensor("Supply [V]", 400, 1, 3, 0),
    "humidity": _Sensor("Hall RH [%]", 45, 2, 6, 0),
}

# How far each sensor has moved when the pump stops.
_SYMPTOMS: dict[str, dict[str, float]] = {
    "bearing": {"vibration": 4.5, "heat": 22},
    "seal": {"pressure": -1.8},
    "blockage": {"flow": -45},
    "electrical": {},
}
_FAILURES_IN_THE_EXPORT = {"bearing": 40, "seal": 28, "electrical": 10}
_FAILURES_LATER = {"bearing": 10, "seal": 7, "electrical": 3, "blockage": 20}
_RECOVERIES = {"bearing": 4, "seal": 4}  # faults that pass by themselves, and so cost false alerts

# A realistic record has one more sensor. Its readings state their zone, and its log does not.
ZONE = "America/Chicago"
_CLOCK, _CLOCK_IN_UTC = "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:00Z"
_SPEED = _Sensor("Speed [rpm]", 1480, 0, 6, 0)
_AT_REST = {"speed": 0, "vibration": 0.05, "heat": 24, "pressure": 0.1, "flow": 0}
_HOURS_LATE, _HOURS_DOWN = (1, 8), (8, 60)
_PLANNED_STOPS, _STEPS_OF_A_STOP = 120, (2, 9)
_FAILED_READ, _STEPS_STUCK = 3276.7, 40


class _Fault(NamedTuple):
    last_step: int  # the last reading that shows it
    pump: int
    kind: str
    ends_in_failure: bool


def export_files(
    seed: int = 0, realistic: bool = False, live_until: float | None = None
) -> dict[str, list[Row]]:
    """The rows of each file, by its path. A realistic record has the same faults.

    `live_until` moves only the live readings. Learning draws its lots from the times, so other
    dates in the past would give other rules than the tutorial shows.
    """
    rng = np.random.default_rng([seed, 4])
    faults = _draw_faults(rng)
    values = _draw_values(rng, faults)
    failures = [fault for fault in faults if fault.ends_in_failure]
    # The plant adds a repair's number to the last reading afterwards, so that column leaks.
    orders = {(f.last_step, f.pump): 70_001 + number for number, f in enumerate(failures)}

    stops = [_START + (f.last_step + rng.uniform(0.1, 0.9)) * _STEP for f in failures]
    entries: list[Row] = [{"Stopped At": f"{time:{_CLOCK}}"} for time in stops]
    if realistic:
        entries = _roughen(np.random.default_rng([seed, 5]), values, faults, stops)

    times = [_START + step * _STEP for step in range(_STEPS)]
    if live_until is not None:
        times[_FIRST_LIVE:] = _list_live_times(live_until)
        _insert_calm(np.random.default_rng([seed, 6]), values, len(times) - _STEPS)

    files = defaultdict(list)
    for time, row in _list_readings(times, values, orders, _CLOCK_IN_UTC if realistic else _CLOCK):
        path = "live.csv" if time >= _LIVE else f"{_name_folder(time)}/readings-{time:%Y-%m}.csv"
        files[path].append(row)
    for failure, time, entry in zip(failures, stops, entries, strict=True):
        row = {"Asset": _name_pump(failure.pump), **entry, "Failure": failure.kind}
        files[f"{_name_folder(time)}/failures.csv"].append(row)
    return dict(files)


def _list_live_times(until: float) -> list[datetime]:
    """They end in that hour, but never reach back into the fourth month."""
    end = datetime.fromtimestamp(until // 3600 * 3600, UTC).replace(tzinfo=None)
    first = max(end - (_STEPS - _FIRST_LIVE - 1) * _STEP, _LIVE)
    calm = min(_CALM_STEPS, (first - _LIVE) // _STEP)
    return [first + step * _STEP for step in range(-calm, _STEPS - _FIRST_LIVE)]


def _insert_calm(rng: np.random.Generator, values: dict[str, Floats], steps: int) -> None:
    """Put readings around each pump's usual levels before the live ones."""
    for name, readings in values.items():
        noise = rng.normal(0, 1, (steps, _PUMPS)).clip(-_CALM_NOISE, _CALM_NOISE)
        calm = np.nanmedian(readings, axis=0) + noise * _SENSORS.get(name, _SPEED).noise
        values[name] = np.insert(readings, _FIRST_LIVE, calm, axis=0)


def _roughen(
    rng: np.random.Generator, values: dict[str, Floats], faults: list[_Fault], stops: list[datetime]
) -> list[Row]:
    """Add stops, downtime, failed reads and a stuck sensor. Returns the times for the log."""
    values["speed"] = rng.normal(_SPEED.usual, _SPEED.noise, (_STEPS, _PUMPS))
    stands, is_faulty = np.zeros((2, _STEPS, _PUMPS), np.bool_)
    for last, pump, *_ in faults:
        is_faulty[max(last - _BUILD_UP[1], 0) : last + 1, pump] = True
    entries: list[Row] = []
    for failure, stop in zip((f for f in faults if f.ends_in_failure), stops, strict=True):
        logged = stop + timedelta(hours=rng.uniform(*_HOURS_LATE))
        restart = logged + timedelta(hours=rng.uniform(*_HOURS_DOWN))
        stands[failure.last_step + 1 : (restart - _START) // _STEP + 1, failure.pump] = True
        local = (
            f"{t.replace(tzinfo=UTC).astimezone(ZoneInfo(ZONE)):{_CLOCK}}"
            for t in (logged, restart)
        )
        entries.append(dict(zip(("Reported At", "Restarted At"), local, strict=True)))
    for _ in range(_PLANNED_STOPS):
        first, pump = int(rng.integers(_FIRST_LIVE)), int(rng.integers(_PUMPS))
        steps = slice(first, first + int(rng.integers(*_STEPS_OF_A_STOP)))
        stands[steps, pump] |= not is_faulty[steps, pump].any()
    for name, level in _AT_REST.items():
        values[name][stands] = np.abs(rng.normal(level, level / 20, stands.sum()))
    values["heat"][rng.random(stands.shape) < _EMPTY_SHARE] = _FAILED_READ
    # To the very end, on a pump that has no fault meanwhile.
    pump = int((is_faulty | stands)[-_STEPS_STUCK:].any(axis=0).argmin())
    values["vibration"][-_STEPS_STUCK:, pump] = _SENSORS["vibration"].usual
    return entries


def _draw_faults(rng: np.random.Generator) -> list[_Fault]:
    at_risk = rng.choice(_PUMPS, 3, replace=False).tolist()
    growing = enumerate(zip(at_risk, ("bearing", "blockage", "seal"), strict=True))
    faults = [_Fault(_STEPS + number, pump, kind, False) for number, (pump, kind) in growing]
    for counts, first, end, ends_in_failure in (
        (_FAILURES_IN_THE_EXPORT, 0, _FIRST_LATER, True),
        (_RECOVERIES, 0, _FIRST_LATER, False),
        (_FAILURES_LATER, _FIRST_LATER, _FIRST_LIVE - 2, True),
    ):
        for kind, count in counts.items():
            wanted = len(faults) + count
            while len(faults) < wanted:
                step, pump = int(rng.integers(first + _BUILD_UP[1], end)), int(rng.integers(_PUMPS))
                others = (fault.last_step for fault in faults if fault.pump == pump)
                if all(abs(step - other) >= _STEPS_BETWEEN_FAULTS for other in others):
                    faults.append(_Fault(step, pump, kind, ends_in_failure))
    return sorted(faults)


def _draw_values(rng: np.random.Generator, faults: list[_Fault]) -> dict[str, Floats]:
    """Each sensor's readings, by step and pump."""
    values = {
        name: rng.normal(
            rng.normal(sensor.usual, sensor.spread, _PUMPS), sensor.noise, (_STEPS, _PUMPS)
        )
        for name, sensor in _SENSORS.items()
    }
    for fault in faults:
        length, severity = int(rng.integers(*_BUILD_UP, endpoint=True)), rng.uniform(0.8, 1.2)
        growth = severity * np.sqrt(np.arange(1, length + 1) / length)
        for name, change in _SYMPTOMS[fault.kind].items():
            shown = values[name][fault.last_step + 1 - length : fault.last_step + 1, fault.pump]
            shown += change * growth[: len(shown)]
    for readings in values.values():
        readings[rng.random(readings.shape) < _EMPTY_SHARE] = np.nan
    return values


def _list_readings(
    times: list[datetime], values: dict[str, Floats], orders: dict[tuple[int, int], int], clock: str
) -> Iterator[tuple[datetime, Row]]:
    for step, time in enumerate(times):
        for pump in range(_PUMPS):
            row: Row = {
                "Record": 500_001 + step * _PUMPS + pump,
                "Timestamp": f"{time:{clock}}",
                "Asset": _name_pump(pump),
            }
            for name, readings in values.items():
                sensor, value = _SENSORS.get(name, _SPEED), float(readings[step, pump])
                row[sensor.column] = f"{value:.{sensor.decimals}f}" if value == value else ""
            yield time, row | {"Work Order": orders.get((step, pump), "")}


def _name_pump(pump: int) -> str:
    return f"P-{101 + pump}"


def _name_folder(time: datetime) -> str:
    return "export" if time < _LATER else "later"
