"""When a machine is stopped or has just started, by the condition of `--running`."""

from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, find_latest, sort_rows
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import fold_cached
from qarma.core.histories.notes import Reason
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target

# A history with several values may be both. What follows it is then taken to run.
STOPPED, BOTH, RUNS = 0.0, 0.5, 1.0
_OFF = {"off", "no", "stop", "stopped", "idle"}  # for a condition that is only a field's name


class Marks(NamedTuple):
    """What each history says of its machine: `STOPPED`, `BOTH`, `RUNS`, or NaN for nothing."""

    entity: Ints
    time: Floats
    state: Floats

    @classmethod
    def of(cls, histories: Histories, running: Target) -> Self:
        runs, stands = np.zeros((2, len(histories)), np.bool_)
        for column in histories.columns:
            if tells_running(column, running):
                rows, low, high = histories.column(column)
                for values in (low, high):
                    meets = _meets(running, column, values)
                    runs[rows[meets]] = stands[rows[~meets]] = True
        state = np.select([runs & stands, runs, stands], [BOTH, RUNS, STOPPED], np.nan)
        return cls(histories.keys.entity, histories.keys.time, state)

    def join(self, other: "Marks") -> "Marks":
        return Marks._make(map(np.concatenate, zip(self, other, strict=True)))

    def take(self, rows: Ints | Flags) -> "Marks":
        return Marks(self.entity[rows], self.time[rows], self.state[rows])


def tells_running(column: Column, running: Target) -> bool:
    return bool(column.item) and column.attr in (None, VALUE) and running.reveals(column.item)


def _meets(running: Target, column: Column, values: Floats) -> Flags:
    is_text = "=" in running.item and not running.op
    if column.attr:
        return running.met(column, values, values) & (not is_text)
    if is_text or running.op:
        return np.full(len(values), fold_cached(column.item) == fold_cached(str(running)))
    return np.full(len(values), fold_cached(column.item.partition("=")[2]) not in _OFF)


def find_stops(marks: Marks, options: HistoryOptions) -> Ints:
    """Each history's reason to be left out, or 0. One that says nothing goes by the last mark."""
    order, window = sort_rows(marks.entity, marks.time), options.window or 0
    entity, time, state = marks.take(order)
    opens = np.ones(len(time), np.bool_)
    opens[1:] = (entity[1:] != entity[:-1]) | np.isnan(time[:-1])
    first, last = find_latest(opens), find_latest(~np.isnan(state))
    stands = (last >= first) & (state[last] == STOPPED)
    starts = (state == BOTH) | (~opens & ~stands & np.roll(stands, 1))
    start = find_latest(starts)
    started = time[start] - np.where(state[start] == BOTH, 0, window)
    is_settling = (start >= first) & (time - window < started + (options.settle or 0))
    reasons = np.zeros(len(time), np.int8)
    reasons[order[is_settling]] = Reason.SETTLING
    reasons[order[stands | (state == BOTH)]] = Reason.STOPPED
    return reasons
