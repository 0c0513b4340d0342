"""What is normal: for the operating modes, for a fleet's sensors, and for each of its machines."""

import math
from functools import cached_property
from hashlib import blake2b
from itertools import pairwise
from typing import Any, Self

import msgspec
import numpy as np
from msgspec.structs import replace

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.packing import Format

MOST_INPUTS = 3  # a sentence can name so many
WINDOWS = (1, 5, 25)  # readings: a spike, a step and a drift each show best in one of these
# A sensor's limits: one for the mean over each window, and one for the spread.
SPREAD, LIMITS = len(WINDOWS), len(WINDOWS) + 1
# What a machine has of each sensor. All but the weights and the scale are relative to its `level`.
LEVEL, OFFSET, LOW, HIGH, SCALE, DOUBT, WEIGHTS = range(7)
CONSTANTS = WEIGHTS + MOST_INPUTS
_SLOWEST = 1.5  # times the usual step: a window of readings that lie further apart is not full


class Normal(msgspec.Struct):
    """A value's healthy mean in each operating mode. The modes are texts, or ranges of a number."""

    texts: list[str] = []
    ranges: list[tuple[float, float]] = []  # ascending; each holds its start, and not its end
    means: list[float] = []

    @property
    def is_sound(self) -> bool:
        edges = [edge for pair in self.ranges for edge in pair]
        return (
            len(self.means) == len(self.texts or self.ranges)
            and all(map(math.isfinite, self.means))
            and all(low <= high for low, high in pairwise(edges))
        )


class SensorNormal(msgspec.Struct):
    name: str
    level: float  # the fleet's
    resolution: float  # the step to which it is rounded
    noise: float = 0.0  # the deviation of its residual on a typical machine
    modes: Normal | None = None  # if it follows the operating mode; the means are less the level
    inputs: list[int] = []  # the sensors that explain it
    limits: list[float] = []  # none if it only explains others
    suspicion: float = 1.0  # decides where either of two sensors could have moved
    is_condition: bool = False  # as the load or the weather is: news only if others disagree
    is_weather: bool = False


class Period(msgspec.Struct, array_like=True):
    """That from which a normal is learned. Both ends are included."""

    since: float
    until: float
    request: int = 0  # so many requests to learn again had been made
    learned: float = 0.0  # when


class Pardon(msgspec.Struct):
    """A false alarm: for each sensor that took part, how far it may go from then on."""

    entity: str
    opened: float
    # Above and then below: for each window, and for the distance from its range. Then the spread.
    limits: dict[str, list[float]]


PARDON_LIMITS = 2 * LIMITS + 1


class FleetNormal(msgspec.Struct, dict=True):
    sensors: list[SensorNormal]
    step: float  # from one reading to the next; 0 without times
    mode: str | None  # the field that tells the operating mode
    newcomer: bytes  # the constants of a machine that has none of its own
    period: Period
    least_readings: int  # for a normal of a machine's own
    passed_over: list[str] = []  # the numbers that were there, and are no sensors
    # These stand for the settings, and for the record of its period:
    settings: str = ""
    record: str = ""
    message: str | None = None
    # These change without the normal becoming another one:
    revision: int = 0
    machines: dict[str, Period] = {}
    constants: bytes = b""  # 32-bit floats, by machine and sensor
    pardons: list[Pardon] = []

    @cached_property
    def id(self) -> str:
        shared = msgspec.msgpack.encode([self.sensors, self.step, self.mode, self.newcomer])
        return blake2b(shared, digest_size=8).hexdigest()

    @property
    def reach(self) -> float:
        """How far back from a reading others may count."""
        return self.step * WINDOWS[-1] * _SLOWEST

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {sensor.name: number for number, sensor in enumerate(self.sensors)}

    @cached_property
    def table(self) -> np.ndarray:
        """The constants of each machine, and last those of a newcomer."""
        floats = np.frombuffer(self.constants + self.newcomer, "<f4")
        return floats.reshape(-1, len(self.sensors), CONSTANTS).astype(np.float32)

    @cached_property
    def inputs(self) -> Ints:
        return pad_inputs([sensor.inputs for sensor in self.sensors])

    @cached_property
    def pardoned(self) -> tuple[dict[str, int], Floats]:
        """The row of each machine that has had a false alarm, in a table that ends with zeros."""
        rows = {name: n for n, name in enumerate(dict.fromkeys(p.entity for p in self.pardons))}
        table = np.zeros((len(rows) + 1, len(self.sensors), PARDON_LIMITS))
        for pardon in self.pardons:
            for name in pardon.limits.keys() & self.numbers.keys():
                own = table[rows[pardon.entity], self.numbers[name]]
                np.maximum(own, pardon.limits[name], out=own)
        return rows, table

    def find_rows(self, entities: list[str]) -> Ints:
        """In the `table`."""
        rows = self._rows
        return np.array([rows.get(name, len(rows)) for name in entities], np.int64)

    def without_machines(self) -> Self:
        return replace(self, revision=-1, machines={}, constants=b"", pardons=[])

    def with_answers_of(self, later: "FleetNormal") -> Self:
        """A false alarm counts at once, even while the normal that knows of it is not in force."""
        own = {(pardon.entity, pardon.opened): pardon for pardon in self.pardons}
        pardons = [own.get((pardon.entity, pardon.opened), pardon) for pardon in later.pardons]
        return self if pardons == self.pardons else replace(self, pardons=pardons)

    def check(self, source: Format[Any]) -> None:
        count, row = len(self.sensors), 4 * CONSTANTS * len(self.sensors)
        sizes = len(self.newcomer), len(self.constants)
        is_sound = count and sizes == (row, row * len(self.machines)) and 0 <= self.step < math.inf
        is_sound = is_sound and all(self._is_sound(sensor) for sensor in self.sensors)
        pardoned = (own for pardon in self.pardons for own in pardon.limits.values())
        is_sound = is_sound and all(len(own) == PARDON_LIMITS for own in pardoned)
        source.require(is_sound, "what is normal for the sensors does not add up")

    def _is_sound(self, sensor: SensorNormal) -> bool:
        return (
            len(sensor.inputs) <= MOST_INPUTS
            and all(0 <= number < len(self.sensors) for number in sensor.inputs)
            and len(sensor.limits) in (0, LIMITS)
            and all(limit > 0 for limit in (*sensor.limits, sensor.resolution, sensor.suspicion))
            and (sensor.modes is None or (self.mode is not None and sensor.modes.is_sound))
        )

    @cached_property
    def _rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.machines)}


def pad_inputs(inputs: list[list[int]]) -> Ints:
    """A row for each sensor, which is filled up with -1."""
    padded = [[*own, *[-1] * (MOST_INPUTS - len(own))] for own in inputs]
    return np.array(padded, np.int64).reshape(-1, MOST_INPUTS)
