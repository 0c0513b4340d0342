"""A fleet of pumps, as a plant's systems would export it. docs/tutorial.md works through it.

Three months make the export. In the fourth a new kind of failure appears, so that a service has
something to learn. Two more days follow, in which three pumps are about to fail.
"""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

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


class _Fault(NamedTuple):
    last_step: int  # the last reading that shows it
    pump: int
    kind: str
    ends_in_failure: bool


def export_files(seed: int = 0) -> dict[str, list[Row]]:
    """The rows of each file, by its path."""
    rng = np.random.default_rng([seed, 4])
    faults = _draw_faults(rng)
    values = _draw_values(rng, faults)
    failures = [fault for fault in faults if fault.ends_in_failure]
    # The plant adds a repair's number to the last reading afterwards, so that column leaks.
    orders = {(f.last_step, f.pump): 70_001 + number for number, f in enumerate(failures)}

    files = defaultdict(list)
    for time, row in _list_readings(values, orders):
        path = "live.csv" if time >= _LIVE else f"{_name_folder(time)}/readings-{time:%Y-%m}.csv"
        files[path].append(row)
    for failure in failures:
        time = _START + (failure.last_step + rng.uniform(0.1, 0.9)) * _STEP
        row = {"Asset": _name_pump(failure.pump), "Stopped At": f"{time:%Y-%m-%d %H:%M}"}
        files[f"{_name_folder(time)}/failures.csv"].append(row | {"Failure": failure.kind})
    return dict(files)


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
    values: dict[str, Floats], orders: dict[tuple[int, int], int]
) -> Iterator[tuple[datetime, Row]]:
    for step in range(_STEPS):
        time = _START + step * _STEP
        for pump in range(_PUMPS):
            row: Row = {
                "Record": 500_001 + step * _PUMPS + pump,
                "Timestamp": f"{time:%Y-%m-%d %H:%M}",
                "Asset": _name_pump(pump),
            }
            for name, sensor in _SENSORS.items():
                value = float(values[name][step, pump])
                row[sensor.column] = f"{value:.{sensor.decimals}f}" if value == value else ""
            yield time, row | {"Work Order": orders.get((step, pump), "")}


def _name_pump(pump: int) -> str:
    return f"P-{101 + pump}"


def _name_folder(time: datetime) -> str:
    return "export" if time < _LATER else "later"
