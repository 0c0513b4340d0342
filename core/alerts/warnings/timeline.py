"""The readings of some histories in the order of time, and what they show before an event."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.warnings.fields import group_by_field
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.events.mapped import Column
from qarma.core.histories.notes import find_idle
from qarma.core.histories.outcomes import next_occurrence
from qarma.core.histories.table import Histories, Keys

_NEAR = 3  # readings: so many come "just before" an event
_USUAL = 0.3  # of the histories that have the commonest field: a sensor is in as many
_LEAST_READINGS = 5  # of a typical entity; with fewer there is no course to follow
_LEAST_LEVELS = 8  # a number with fewer is a code or a flag
_TAILS = (0.02, 0.1)  # of a number's values: a rare extreme, and a more common one
_MOST_FIELDS, _MOST_TEXTS = 300, 30  # so that a very wide table does not cost minutes
_CLEAR = 5  # standard deviations, which hundreds of idle sensors do not reach by chance


class Sign(NamedTuple):
    """A field at an unusual value."""

    field: str
    shows: Flags  # for each history
    usual: float  # the share of readings that show it


class Timeline:
    def __init__(self, histories: Histories) -> None:
        self.histories, self.keys = histories, histories.keys
        self.fields = group_by_field(histories)
        self.rows = {
            field: np.flatnonzero(self.flag_rows(*(histories.column(c).rows for c in columns)))
            for field, columns in self.fields.items()
        }
        fullest = max(self.rows.values(), key=len, default=np.zeros(0, int))
        self.usual_fields = [
            f for f, rows in self.rows.items() if len(rows) >= _USUAL * len(fullest)
        ]
        self.is_reading = self.flag_rows(*(self.rows[field] for field in self.usual_fields))
        self.is_reading &= ~find_idle(histories)
        self.count = int(self.is_reading.sum())
        self.before, self.after = pair_neighbours(self.keys, fullest)
        steps = self.keys.time[self.after] - self.keys.time[self.before]
        has_course = len(steps) >= (1 - 1 / _LEAST_READINGS) * max(len(fullest), 1)
        self.step = float(np.median(steps)) if has_course else None

    def flag_rows(self, *rows: Ints | Flags) -> Flags:
        flags = np.zeros(len(self.histories), np.bool_)
        for each in rows:
            flags[each] = True
        return flags

    def read_numbers(self, field: str) -> Floats | None:
        """For each history; `None` if the field has only texts."""
        for column in self.fields[field]:
            rows, _, values = self.histories.column(column)
            if column.attr and len(rows):
                numbers = np.full(len(self.histories), np.nan)
                numbers[rows] = values
                return numbers
        return None

    def list_texts(self, field: str) -> list[Column]:
        return [column for column in self.fields[field] if not column.attr]

    @cached_property
    def sensors(self) -> list[str]:
        """The fields that measure something."""
        numbers = ((field, self.read_numbers(field)) for field in self.usual_fields[:_MOST_FIELDS])
        return [
            field
            for field, values in numbers
            if values is not None and len(np.unique(values[self.rows[field]])) >= _LEAST_LEVELS
        ]

    @cached_property
    def last_readings(self) -> Flags:
        followed, _ = pair_neighbours(self.keys, np.flatnonzero(self.is_reading))
        return self.is_reading & ~self.flag_rows(followed)

    def measure_waits(self, events: Flags) -> Floats:
        """The time from each history to its entity's next event, or infinity."""
        rows = _sort_by_time(self.keys, np.flatnonzero(events))
        times = self.keys.time[rows]
        following = next_occurrence((self.keys.entity[rows], times), *self.keys[1:3])
        waits = np.append(times, np.inf)[following] - self.keys.time
        return np.where(np.isnan(waits), np.inf, waits)

    def find_onsets(self, events: Flags) -> Flags:
        """Events in neighbouring readings count once."""
        return events & ~self.flag_rows(self.after[events[self.before]])

    def count_onsets(self, events: Flags) -> int:
        return int(self.find_onsets(events).sum())

    def find_signs(self, events: Flags, *, only_sensors: bool = False) -> list[tuple[Sign, float]]:
        """The signs that clearly go before the events, each with how much commoner it is then.

        Where rows are independent, they are the signs in the events' own rows.
        """
        near = events & self.is_reading
        if self.step:
            waits = self.measure_waits(events)
            near = self.is_reading & (waits > 0) & (waits <= _NEAR * self.step)
        onsets = min(self.count_onsets(events), int(near.sum()))
        rows, found = np.flatnonzero(near), []
        for sign in self._signs if onsets else ():
            gain = sign.shows[rows].mean() - sign.usual
            noise = np.sqrt(max(sign.usual * (1 - sign.usual), 1 / onsets / 4) / onsets)
            if gain >= _CLEAR * noise and (not only_sensors or sign.field in self.sensors):
                found.append((sign, float(gain)))
        return sorted(found, key=lambda pair: -pair[1])

    @cached_property
    def _signs(self) -> list[Sign]:
        fields = list(dict.fromkeys([*self.usual_fields, *self.fields]))[:_MOST_FIELDS]
        shown = ((field, shows) for field in fields for shows in self._list_unusual(field))
        signs = (Sign(field, shows, shows[self.is_reading].mean()) for field, shows in shown)
        return [sign for sign in signs if sign.usual < 0.25]

    def _list_unusual(self, field: str) -> Iterator[Flags]:
        if (values := self.read_numbers(field)) is not None:
            counted = values[~np.isnan(values) & ~find_idle(self.histories)]
            for tail in _TAILS if len(counted) else ():
                low, high = np.quantile(counted, [tail, 1 - tail])
                yield from (values < low, values > high)
        for column in self.list_texts(field)[:_MOST_TEXTS]:
            yield self.flag_rows(self.histories.column(column).rows)


def pair_neighbours(keys: Keys, rows: Ints) -> tuple[Ints, Ints]:
    """Each of these rows with the next of them that its entity has."""
    rows = _sort_by_time(keys, rows)
    follows = np.diff(keys.entity[rows]) == 0
    return rows[:-1][follows], rows[1:][follows]


def _sort_by_time(keys: Keys, rows: Ints) -> Ints:
    rows = rows[~np.isnan(keys.time[rows])]
    return rows[np.lexsort((keys.time[rows], keys.entity[rows]))]
