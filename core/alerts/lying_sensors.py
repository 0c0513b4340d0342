"""Finds the sensors of alert rules that are stuck, or far outside all that was seen before.

Each entity's sensor is measured against its own past, so one that is normally constant is not
stuck. A reading counts only if it is later than those before it.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from qarma.core.alerts.silence import MOST_FOLLOWED, Silent
from qarma.core.base.arrays import Flags, Floats, Ints, renumber
from qarma.core.base.kernels import kernel, step
from qarma.core.histories.clocks import Stamps
from qarma.core.histories.derived.slots import Reading, SlotReader
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import Histories

_LEAST_CHANGES, _MOVING_SHARE = 20, 0.1  # of its readings: a sensor with fewer is no live one
_LEAST_STUCK, _LONGER = 10, 3  # equal readings in a row; and times its longest earlier row
_FADING = 0.9995  # of that longest row, at each change, so that old faults do not blunt it
_FAR = 5  # spans of the range so far. A real fault seldom gets so far at one leap.
_LEAST_SPAN = 0.5  # of its size, since a steady sensor's own span is no measure
_NEW_NORMAL = 1000  # readings in a row, after which a far range is believed
# What is kept of each entity and sensor; and of each sensor on all entities.
_TIME, _VALUE, _ROW, _SINCE, _LONGEST, _COUNT, _CHANGES, _FAR_ROW, _FAR_SINCE = range(9)
_LOW, _HIGH, _ALL_COUNT, _ALL_CHANGES = range(4)


class SensorChecks:
    def __init__(self, sensors: Sequence[str], options: HistoryOptions) -> None:
        self._sensors, self._options, self._codes = sensors, options, dict[str, int]()
        self._states = np.zeros((len(sensors), 0, _FAR_SINCE + 1))
        self._ranges = np.tile([np.inf, -np.inf, 0, 0], (len(sensors), 1))

    def add(self, histories: Histories, is_idle: Flags) -> None:
        keys, reader = histories.keys, SlotReader(histories, self._options)
        if len(self._codes) > MOST_FOLLOWED:
            self._codes, self._states = {}, self._states[:, :0]
        entity = renumber(keys.entities, self._codes)[keys.entity]
        if (lacking := len(self._codes) - self._states.shape[1]) > 0:
            room = max(lacking, len(self._codes) // 2)
            self._states = np.pad(self._states, ((0, 0), (0, room), (0, 0)))
        time = np.where(np.isnan(keys.time), keys.position, Stamps.of(histories).believed)
        order = np.argsort(time, kind="stable")
        order = order[~is_idle[order]]
        for number, sensor in enumerate(self._sensors):
            values = reader.read(Reading(sensor))[order]
            _follow(self._states[number], self._ranges[number], entity[order], time[order], values)

    def find_faults(
        self, spared: Iterable[str] = ()
    ) -> tuple[dict[str, Silent], dict[str, Silent]]:
        """By sensor: the entities on which it is stuck, and those on which it is far out."""
        names, stuck, far = list(self._codes), {}, {}
        counts = np.ones(len(names), np.bool_)
        counts[[self._codes[name] for name in spared if name in self._codes]] = False

        def name(is_faulty: Flags, since: Floats) -> Silent:
            codes = np.flatnonzero(is_faulty & counts).tolist()
            return Silent().join(Silent(len(codes), {names[c]: float(since[c]) for c in codes}))

        for sensor, states in zip(self._sensors, self._states[:, : len(names)], strict=True):
            own, is_far = states.T, states[:, _FAR_ROW] > 0
            before = own[_COUNT] - own[_ROW]
            moves = own[_CHANGES] >= np.maximum(_LEAST_CHANGES, _MOVING_SHARE * before)
            is_long = own[_ROW] >= np.maximum(_LEAST_STUCK, _LONGER * own[_LONGEST])
            stuck[sensor] = name(moves & is_long & ~is_far, own[_SINCE])
            far[sensor] = name(is_far, own[_FAR_SINCE])
        return {s: own for s, own in stuck.items() if own}, {
            s: own for s, own in far.items() if own
        }


@step
def _is_far(seen: Floats, value: float) -> bool:
    if seen[_ALL_CHANGES] < max(_LEAST_CHANGES, _MOVING_SHARE * seen[_ALL_COUNT]):
        return False
    span = max(seen[_HIGH] - seen[_LOW], _LEAST_SPAN * max(abs(seen[_LOW]), abs(seen[_HIGH])))
    return bool(max(value - seen[_HIGH], seen[_LOW] - value) > _FAR * span)


@kernel
def _follow(states: Floats, seen: Floats, entity: Ints, time: Floats, values: Floats) -> None:
    for row in range(len(entity)):
        own, value = states[entity[row]], values[row]
        if not np.isfinite(value) or (own[_COUNT] and time[row] <= own[_TIME]):
            continue
        is_change = own[_COUNT] > 0 and value != own[_VALUE]
        if is_change:
            limit = max(_LEAST_STUCK, _LONGER * own[_LONGEST])
            own[_LONGEST] = max(own[_LONGEST] * _FADING, min(own[_ROW], limit))
        if is_change or not own[_COUNT]:
            own[_ROW], own[_SINCE] = 0, time[row]
        own[_TIME], own[_VALUE] = time[row], value
        own[_ROW], own[_COUNT] = own[_ROW] + 1, own[_COUNT] + 1
        own[_CHANGES] += is_change
        if _is_far(seen, value) and not (is_change and own[_FAR_ROW] >= _NEW_NORMAL):
            own[_FAR_SINCE] = own[_FAR_SINCE] if own[_FAR_ROW] else time[row]
            own[_FAR_ROW] += 1
        else:
            own[_FAR_ROW] = 0
            seen[_LOW], seen[_HIGH] = min(seen[_LOW], value), max(seen[_HIGH], value)
            seen[_ALL_COUNT] += 1
            seen[_ALL_CHANGES] += is_change
