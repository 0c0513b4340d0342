"""How far the readings of a series depart from what is normal for their machines."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from qarma.core.base.arrays import Floats, Ints, pair_up
from qarma.core.histories.derived.expressions import Field, Node
from qarma.core.histories.derived.judging import judge
from qarma.core.histories.derived.normals import LIMITS, FleetNormal, Normal, SensorNormal
from qarma.core.histories.derived.residuals import Limits, Residuals, find_residuals
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.windows import find_slack

_LEAST_ZEROS = 3  # sensors that are all exactly 0, and are not as a rule: the logger was out
_FAR_FROM_ZERO = 20  # steps of its resolution
_COARSEST = 0.25  # of a sensor's size: a rounder value is a reading, and not a rounding
LARGEST = 1e15  # a machine's constants are 32-bit floats, and squares must not overflow


class Reader(Protocol):
    """An `Evaluator`."""

    series: Series

    def evaluate(self, node: Node) -> Floats: ...
    def find_modes(self, mode: Field, normal: Normal) -> Ints: ...


class Details(NamedTuple):
    """By history and sensor; and the first three also by check."""

    value: Floats
    upper: Floats
    lower: Floats
    deciding: Ints  # the checks that gave the scores above and below
    beyond: Floats  # the range that was seen
    room: Floats  # how far beyond it may lie


def read_sensors(
    reader: Reader, sensors: Sequence[SensorNormal], mode: str | None
) -> tuple[Floats, Floats]:
    """The readings; and the same less their level, or less the mean of their operating mode."""
    raw = np.empty((len(sensors), len(reader.series)))
    for row, sensor in zip(raw, sensors, strict=True):
        row[:] = reader.evaluate(Field(sensor.name))
    np.clip(raw, -LARGEST, LARGEST, out=raw)
    never_zero = [abs(own.level) > _FAR_FROM_ZERO * own.resolution for own in sensors]
    if len(suspects := np.flatnonzero(raw[np.argmax(never_zero)] == 0)):
        rows = raw[:, suspects]
        is_out = ~np.nan_to_num(rows).any(axis=0) & ((rows == 0)[never_zero].sum(0) >= _LEAST_ZEROS)
        raw[:, suspects[is_out]] = np.nan
    shifted = raw - np.array([sensor.level for sensor in sensors])[:, None]
    modes: dict[object, Ints] = {}
    for row, sensor in zip(shifted, sensors, strict=True):
        if mode and (normal := sensor.modes):
            if (key := (*normal.texts, *normal.ranges)) not in modes:
                modes[key] = reader.find_modes(Field(mode), normal)
            row -= np.append(normal.means, np.nan)[modes[key]]  # an unknown mode is no fault
    return raw, shifted


def find_window_starts(series: Series, reach: float, rows: Ints) -> Ints:
    """For each of these rows, the earliest whose reading may lie in its windows."""
    time = series.time[rows]
    edges = pair_up(series.entity[rows], time - reach + find_slack(time, reach))
    first = np.searchsorted(pair_up(series.entity, series.time), edges)
    starts: Ints = np.clip(first, series.run_start[rows], rows)
    return starts


class Departures:
    def __init__(self, reader: Reader, fleet: FleetNormal, entities: list[str]) -> None:
        """`entities` are the names of the series' entities. Any others are newcomers."""
        self.fleet, self._series, sensors = fleet, reader.series, fleet.sensors
        entity = np.minimum(reader.series.entity, len(entities))
        self._machine = np.append(fleet.find_rows(entities), len(fleet.machines))[entity]
        pardoned = fleet.pardoned[0]
        rows = [pardoned.get(name, len(pardoned)) for name in entities] if pardoned else []
        self._pardon = np.array([*rows, len(pardoned)], np.int64)[
            entity if pardoned else 0 * entity
        ]
        self.readings, self._shifted = read_sensors(reader, sensors, fleet.mode)
        self._limits = Limits(
            fleet.inputs,
            np.array([sensor.limits or [np.inf] * LIMITS for sensor in sensors], np.float64),
            np.array([sensor.resolution for sensor in sensors], np.float64),
            np.array(list(map(_find_roundings, sensors))),
            np.array([sensor.suspicion for sensor in sensors], np.float64),
            np.array([sensor.is_condition for sensor in sensors], np.bool_),
            np.flatnonzero([sensor.is_weather for sensor in sensors]),
        )

    @cached_property
    def residuals(self) -> Residuals:
        given = self.readings, self._shifted, self._machine, self.fleet.table
        return find_residuals(*given, self._limits)

    def score(self, rows: Ints) -> Floats:
        """By the way of being unusual, the sensor and the row: the multiple of its limit."""
        scores = self._judge(rows, np.empty((0, 0, 0, 0)))
        return np.floor(scores * 100) / 100  # more digits would say nothing

    def detail(self, rows: Ints) -> Details:
        self._judge(rows, filled := np.empty((len(rows), 4, len(self.readings), LIMITS)))
        value, upper, lower, rest = filled.transpose(1, 0, 2, 3)
        deciding = rest[..., :2].astype(np.int64)
        return Details(value, upper, lower, deciding, rest[..., 2], rest[..., 3])

    def _judge(self, rows: Ints, details: Floats) -> Floats:
        first = find_window_starts(self._series, self.fleet.reach, rows)
        spans = np.column_stack([first, rows]).astype(np.int64)
        machines = self._machine, self.fleet.table
        pardons = self._pardon, self.fleet.pardoned[1]
        return judge(self.residuals, spans, *machines, self._limits, *pardons, details)


def _find_roundings(sensor: SensorNormal) -> tuple[float, float]:
    """Those that are coarser than its own. A very fine one is lost in the noise."""
    size = abs(sensor.level) + sensor.noise + sensor.resolution
    finest = max(2 * sensor.resolution, sensor.noise / 2)
    return 10.0 ** math.ceil(math.log10(finest)), 10.0 ** math.floor(math.log10(_COARSEST * size))
