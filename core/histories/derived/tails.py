"""Tails: as little of each entity's past as a plan needs to derive its next histories.

A tail has every history from a cutoff on. Of those before, it has only the landmarks: the start of
the run, the last value of each slot, and the facts.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Role, Slot, SlotReader
from qarma.core.histories.table import Histories

Time = TypeVar("Time", float, Floats)


class SlotTable(NamedTuple):
    entity: Ints
    rows: Floats  # for each history: its time, and then the plan's slots

    @classmethod
    def of(cls, histories: Histories, entity: Ints, plan: Plan) -> Self:
        reader = SlotReader(histories, plan.options)
        rows = np.empty((len(histories), 1 + len(plan.slots)))
        rows[:, 0] = histories.keys.time
        for number, slot in enumerate(plan.slots, 1):
            rows[:, number] = reader.read(slot)
        return cls(entity, rows)

    @classmethod
    def of_one(cls, rows: Floats) -> Self:
        return cls(np.zeros(len(rows), np.int32), rows)

    @classmethod
    def concat(cls, parts: list["SlotTable"]) -> "SlotTable":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Flags) -> "SlotTable":
        return SlotTable(self.entity[chosen], self.rows.compress(chosen, axis=0))

    def make_series(self, plan: Plan) -> Series:
        """The rows must be in order."""
        return Series(self.entity, *self.list_columns(plan))

    def list_columns(self, plan: Plan) -> tuple[Floats, Callable[[Slot], Floats]]:
        """The times, and what reads a slot."""
        time, *columns = np.ascontiguousarray(self.rows.T)
        return time, dict(zip(plan.slots, columns, strict=True)).__getitem__


def find_earliest_needed(time: Time, length: float) -> Time:
    """A little more than `length` before, so that rounding never costs a reading."""
    return time - length - (abs(time) + length) * 1e-12


def advance_cutoffs(
    series: Series, plan: Plan, cutoffs: Floats, now: Floats, spare: Ints
) -> Floats:
    """By entity: the cutoff that serves histories from `now` on, with `spare` rows to spare."""
    advanced, entity = cutoffs.copy(), series.entity.astype(np.int32, copy=False)
    needed, spare = find_earliest_needed(now, plan.reach), spare.astype(np.int64)
    _advance(entity, series.time, needed, spare, advanced)
    return advanced


@kernel
def _advance(entity: Ints, time: Floats, needed: Floats, spare: Ints, cutoffs: Floats) -> None:
    before = 0  # the entity's rows with a time so far; -1 once one of them is needed
    for row in range(len(time)):
        own = entity[row]
        if row and own != entity[row - 1]:
            before = 0
        if before >= 0 and time[row] >= needed[own]:
            if before > spare[own]:
                cutoffs[own] = max(cutoffs[own], time[row - spare[own]])
            before = -1
        elif before >= 0 and not np.isnan(time[row]):
            before += 1


def find_kept_rows(series: Series, plan: Plan, cutoffs: Floats) -> Flags:
    kept: Flags = series.time >= cutoffs[series.entity]
    if plan.lookback == plan.reach:
        return kept
    # An entity's last row stays even if it is before the cutoff, so that the landmarks do too.
    kept |= series.is_timed & (np.diff(series.entity, append=-1) != 0)
    # What comes after these rows may go by the last value of a slot before them.
    marks = _find_first_rows(kept, series)
    run = series.run_start[marks]
    kept[run[run > series.life_start[marks]] - 1] = True  # the failure or repair before the run
    is_in_run = np.zeros(len(series), np.bool_)
    is_in_run[run] = True
    is_early = is_in_run[series.run_start] & (series.age <= plan.early_span * (1 + 1e-9))
    kept |= is_early
    if plan.early_span:
        marks = np.append(marks, _find_first_rows(is_early, series))
    marks = marks[marks > series.life_start[marks]] - 1
    for slot in (slot for slot in plan.slots if not isinstance(slot, Role)):
        values = series.read(slot)
        last = series.find_last(~np.isnan(values))[marks]
        kept[last[last >= 0]] = True
        if plan.options.fixed:
            is_fact = ~series.is_timed & (values == series.spread_facts(values))
            kept[_find_first_rows(is_fact, series)] = True
    return kept


def _find_first_rows(chosen: Flags, series: Series) -> Ints:
    """The first chosen row of each entity that has one."""
    rows = np.flatnonzero(chosen)
    first: Ints = rows[np.diff(series.entity[rows], prepend=-1) != 0]
    return first
