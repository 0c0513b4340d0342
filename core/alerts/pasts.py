"""Finds an entity's clock when a rule first fires on it, from what it has sent before.

So a healthy entity needs no state, and a restart changes nothing.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qarma.core.alerts.sensors import find_having
from qarma.core.base.arrays import Ints, offsets
from qarma.core.histories.clocks import RECENT, Clock, Stamps
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.table import Histories

# Given an entity and a time: its latest stored histories, and those around that time.
ReadPast = Callable[[str, float], Histories | None]
ListSensors = Callable[[], Sequence[str]]


class Pasts:
    """A window counts from its start, since its end lies ahead while it fills."""

    def __init__(
        self, histories: Histories, now: float, window: float, read_stored: ReadPast | None
    ) -> None:
        self._histories, self._now, self._window = histories, now, window
        self._read_stored = read_stored

    def recall_clock(self, row: int, list_sensors: ListSensors) -> Clock:
        time = float(self._histories.keys.time[row]) - self._window
        return Clock.recall(self._gather(row, list_sensors), time)

    def follows_on(self, row: int, earlier: float, list_sensors: ListSensors) -> bool:
        """Whether the entity has sent these sensors at no time between the two."""
        times = self._gather(row, list_sensors).time
        first, last = np.sort([earlier, self._histories.keys.time[row]]) - self._window
        return not ((first < times) & (times < last)).any()

    def _gather(self, row: int, list_sensors: ListSensors) -> Stamps:
        """In the order of their arrival."""
        keys, rows = self._histories.keys, self._list_earlier_rows(row)
        time, times, arrivals = keys.time[row], keys.time[rows], np.full(len(rows), self._now)
        entity = keys.entities[keys.entity[row]]
        stored = self._read_stored(entity, time) if self._read_stored else None
        if stored:
            arrived, (having, _, latest) = np.zeros(len(stored)), stored.column(ARRIVED)
            arrived[having] = latest
            times, arrivals = np.append(stored.keys.time, times), np.append(arrived, arrivals)
        counts = ~np.isnan(times)
        if (times > time).any() and (sensors := list_sensors()):
            # Sensors may travel apart. Only what the slowest has said since makes a reading old.
            parts = [find_having(stored, sensors)] if stored else []
            by_sensor = np.hstack([*parts, find_having(self._histories, sensors)[:, rows]]) & counts
            counts = by_sensor[np.where(by_sensor, times, -np.inf).max(axis=1).argmin()]
        order = np.argsort(arrivals[counts], kind="stable")
        return Stamps(times[counts][order] - self._window, arrivals[counts][order])

    def _list_earlier_rows(self, row: int) -> Ints:
        """Of the same entity. If all come in the order of time, the last few tell all."""
        order, places, starts, is_in_order = self._by_entity
        first, end = starts[self._histories.keys.entity[row]], places[row]
        return order[max(first, end - RECENT) if is_in_order else first : end]

    @cached_property
    def _by_entity(self) -> tuple[Ints, Ints, Ints, bool]:
        keys = self._histories.keys
        order = np.argsort(keys.entity, kind="stable")
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        goes_back = (np.diff(keys.time[order]) < 0) & (np.diff(keys.entity[order]) == 0)
        return order, places, offsets(np.bincount(keys.entity)), not goes_back.any()
