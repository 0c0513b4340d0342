"""Histories in the order of entity and time, cut into runs at failures and repairs."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes, find_latest, sort_rows
from qarma.core.histories.derived.expressions import Event, Node
from qarma.core.histories.derived.slots import ENDING, EVIDENCE, Reading, Role, Slot, SlotReader
from qarma.core.histories.derived.windows import Slider, find_slack
from qarma.core.histories.table import Keys

_REMEMBERED = 8  # slots, since each alert reads those of its items again


class Window(NamedTuple):
    what: int  # one of the functions in `windows`
    length: float
    source: Node | Event | Reading  # of its values


class Series:
    """An entity's histories without a time come first, and each is a run of its own."""

    def __init__(self, entity: Ints, time: Floats, read: Callable[[Slot], Floats]) -> None:
        self.entity, self.time, self.read = entity, time, read
        role = read(Role()).astype(np.int8)
        self.has_evidence: Flags = role & EVIDENCE > 0
        self.is_timed: Flags = ~np.isnan(time)
        self._opens_life = np.ones(len(time), np.bool_)
        self._opens_life[1:] = (entity[1:] != entity[:-1]) | ~self.is_timed[:-1]
        # A failure's own history still belongs to the run that it ends, or it would give it away.
        self._opens_run = self._opens_life.copy()
        self._opens_run[1:] |= role[:-1] & ENDING > 0
        self.runs: Ints = np.append(np.flatnonzero(self._opens_run), len(time))

    @classmethod
    def of(cls, keys: Keys, reader: SlotReader) -> tuple[Self, Ints]:
        """Also returns the history that each row stands for."""
        order = sort_rows(keys.entity, keys.time)
        entity, time = keys.entity[order], keys.time[order]
        read = lru_cache(_REMEMBERED)(lambda slot: reader.read(slot)[order])
        return cls(entity, time, read), order

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def life_start(self) -> Ints:
        """For each row, its entity's first row with a time."""
        return find_latest(self._opens_life)

    @cached_property
    def run_start(self) -> Ints:
        return find_latest(self._opens_run)

    @cached_property
    def age(self) -> Floats:
        """The time since the run's first reading."""
        earlier = np.append(-1, find_latest(self.has_evidence)[:-1])
        first = find_latest(self.has_evidence & (earlier < self.run_start))
        return np.where(first >= self.run_start, self.time - self.time[first], np.nan)

    def slide(self, window: Window, values: Floats) -> Floats:
        slider = Slider(window.what, window.length, len(self))
        return slider.slide(self.runs, 0, self.time, values, self.has_evidence)

    def find_past(self, row: int) -> tuple["Series", int]:
        """A series that has all the readings behind this row, and the row's place in it."""
        return self, row

    def find_starts(self, row: int) -> tuple[int, int]:
        """One row's `life_start` and `run_start`, without working out those of all."""
        life, run = (own[own.searchsorted(row, "right") - 1] for own in (self._lives, self.runs))
        return int(life), int(run)

    @cached_property
    def _lives(self) -> Ints:
        return np.flatnonzero(self._opens_life)

    def find_last(self, chosen: Flags) -> Ints:
        """For each row, its entity's latest chosen row so far; -1 if there is none."""
        last = find_latest(chosen)
        return np.where(last >= self.life_start, last, -1)

    def carry(self, values: Floats, limit: float | None) -> Floats:
        """Fill each gap with the entity's last value, unless that is older than `limit`."""
        last = self.find_last(~np.isnan(values))
        if limit is not None:
            last[self.time - self.time[last] > limit + find_slack(self.time, limit)] = -1
        return np.where(last >= 0, values[last], np.nan)

    def spread_facts(self, values: Floats) -> Floats:
        """For each row, the value that its entity was given without a time; of two, the greater."""
        untimed, entities = ~self.is_timed, int(self.entity.max(initial=0)) + 1
        facts = find_extremes(np.fmax, self.entity[untimed], values[untimed], entities)
        spread: Floats = facts[self.entity]
        return spread
