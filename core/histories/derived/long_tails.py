"""Tails that are too long to work through for each new reading.

A batch sees only an excerpt of such a tail: its own rows, and the few earlier ones that it goes by.
Each window goes on from a checkpoint, with the kernel that a whole series gets. So the results are
those of the whole tail, to the last bit.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints, find_extremes
from qarma.core.histories.derived.evaluation import Evaluator
from qarma.core.histories.derived.expressions import Call
from qarma.core.histories.derived.packed_tails import unpack
from qarma.core.histories.derived.plan import WINDOWS_NEEDED, Plan, measure_span
from qarma.core.histories.derived.series import Series, Window
from qarma.core.histories.derived.slots import ENDING, EVIDENCE, Role, Slot
from qarma.core.histories.derived.tails import SlotTable, find_earliest_needed
from qarma.core.histories.derived.windows import EARLY, Slider

_ROOM = 1 / 8  # of its rows, to grow by before it is trimmed and worked through again
_CHECKPOINT_ROWS = 512  # going over so many again takes a few microseconds
_CHECKPOINT_BYTES = 300
_ROWS_AT_ONCE = 32_768  # a millisecond or two for each window
_NO_ROWS = np.zeros(0, np.int64)


class _Checkpoints:
    """What was known before certain rows. It holds for as long as the rows before them do."""

    def __init__(self, first: np.ndarray) -> None:
        self._saved = [(0, first.copy())]

    def go_back(self, row: int) -> tuple[int, np.ndarray]:
        """The last one up to this row. The later ones are dropped."""
        del self._saved[bisect_right(self._saved, row, key=itemgetter(0)) :]
        return self._saved[-1]

    def offer(self, row: int, known: np.ndarray) -> None:
        if row >= self._saved[-1][0] + _CHECKPOINT_ROWS:
            self._saved.append((row, known.copy()))


class LongTail:
    """One entity's tail, by column. Its rows without a time are folded into one row of facts."""

    def __init__(self, name: str, parts: list[Floats], plan: Plan, coming: int = 0) -> None:
        """Of the rows of a `SlotTable`, in order. It has room for `coming` more at least."""
        rows, *later = parts
        untimed = np.count_nonzero(np.isnan(rows[:, 0]))
        self.name, self.facts = name, rows[:0].copy()
        self._length = sum(map(len, parts)) - int(untimed)
        self._columns = np.empty((rows.shape[1], int(self._length * (1 + _ROOM)) + coming + 1))
        np.concatenate([rows[untimed:], *later], out=self._columns[:, : self._length].T)
        self._time, self._role = self._columns[0], self._columns[1 + plan.slots.index(Role())]
        self._run_starts = np.flatnonzero(self._role[: self._length] >= ENDING) + 1
        self._start_afresh(plan)
        self.add_facts(rows[:untimed])

    def _start_afresh(self, plan: Plan) -> None:
        self._plan, self._done = plan, 0  # the windows have been over so many rows as they are now
        self._slots: dict[object, Floats] = dict(zip(plan.slots, self._columns[1:], strict=True))
        self._sources: dict[object, Floats] = {}  # the values in windows, where no slot has them
        self._sliders: dict[Window, tuple[Slider, _Checkpoints]] = {}
        self._landmarks = _Checkpoints(_NO_ROWS)
        room, self.size = len(self._time), self._columns.nbytes
        self.size += _CHECKPOINT_BYTES * room // _CHECKPOINT_ROWS

    @property
    def earliest(self) -> float:
        return float(self._time[0])

    def read_since(self, time: float) -> Floats:
        return self._columns[:, self._count_before(time) : self._length].T

    def split(self, time: float) -> tuple[SlotTable, Floats]:
        """The rows up to the first from this time on, with the facts; and the rest."""
        rows, cut = self._columns[:, : self._length].T, self._count_before(time) + 1
        return SlotTable.of_one(np.concatenate([self.facts, rows[:cut]])), rows[cut:]

    def is_due_for_trimming(self, cutoff: float, needed: float, spare: int, coming: int) -> bool:
        """Whether it lacks room for the coming rows, or has many from before the time needed."""
        if self._length + coming > len(self._time):
            return True
        first = self._count_before(needed)
        needless = first - self._count_before(cutoff) - spare
        return first < self._length and needless > 2 * _ROOM * self._length

    def add_facts(self, untimed: Floats) -> None:
        if len(untimed) and self._plan.options.fixed:
            facts = np.fmax.reduce(np.vstack([self.facts, untimed]), keepdims=True)
            if not np.array_equal(facts, self.facts, equal_nan=True):
                self.facts = facts
                self._start_afresh(self._plan)

    def catch_up(self, plan: Plan, time: float) -> Iterator[None]:
        """Take the windows over the rows before this time. It yields if that takes long."""
        if plan is not self._plan:
            self._start_afresh(plan)
        while self._done < (end := self._count_before(time)):
            first, stop = self._done, min(end, self._done + _ROWS_AT_ONCE)
            rows = self._list_excerpt(first, stop)
            table = SlotTable.of_one(rows)
            excerpt = Excerpt(self, first, slice(len(rows) - (stop - first), len(rows)))
            series = ExcerptSeries(table.entity, *table.list_columns(plan), {0: excerpt})
            evaluator = Evaluator(series, plan.options, plan.normals, plan.fleet, [self.name])
            list(plan.work_out(evaluator, _NO_ROWS))
            self._done = stop
            if stop < end:
                yield

    def serves(self, time: float, cutoff: float) -> bool:
        """Whether it has all that a row at this time goes by, though not the plan's whole reach.

        Of the window before its own, an item needs only one reading. Catch up first.
        """
        plan, stop = self._plan, self._count_before(time)
        start = cutoff + (plan.fleet.reach if plan.fleet else 0.0)
        exact = [(0.0, start)]  # for each span: from when on the results are those of all the past
        for window in (window for window in self._sliders if window.what != EARLY):
            inner = measure_span(window.source) if isinstance(window.source, Call) else 0.0
            since = max(own for span, own in exact if span <= inner)
            first = self._find_first_value(window, self._count_before(since), stop)
            own = min(first + window.length, since + WINDOWS_NEEDED * window.length)
            exact.append((inner + window.length, own + (abs(own) + window.length) * 1e-12))
        return stop > 0 and bool(find_earliest_needed(time, 0.0) >= max(own for _, own in exact))

    def _find_first_value(self, window: Window, first: int, stop: int) -> float:
        """Its time."""
        values = self._read_source(window)
        for start in range(first, stop, _ROWS_AT_ONCE):
            is_given = ~np.isnan(values[start : min(stop, start + _ROWS_AT_ONCE)])
            if is_given.any():
                return float(self._time[start + is_given.argmax()])
        return np.inf

    def read_excerpt(self, earliest: float, latest: float) -> Floats:
        """The rows between these times, and the earlier ones that they need but for windows."""
        stop = int(self._time[: self._length].searchsorted(latest, "right"))
        return self._list_excerpt(self._count_before(earliest), stop, earliest)

    def replace(self, rows: Floats) -> int:
        """Put these in the place of all from their first time to their last. Returns that place.

        Every window must then `slide` over them.
        """
        first, length = self._count_before(rows[0, 0]), self._length
        old_stop = int(self._time[:length].searchsorted(rows[-1, 0], "right"))
        self._done = stop = first + len(rows)
        self._length += stop - old_stop
        if old_stop < length and stop != old_stop:
            for column in self._columns:
                column[stop : self._length] = column[old_stop:length]
        self._columns[:, first:stop] = rows.T
        starts, ends = self._run_starts, self._role[first:stop] >= ENDING
        if (len(starts) and starts[-1] > first) or ends.any():
            later = starts[starts > old_stop] + (stop - old_stop)
            own = np.flatnonzero(ends) + (first + 1)
            self._run_starts = np.concatenate([starts[starts <= first], own, later])
        return first

    def slide(self, window: Window, first: int, values: Floats) -> Floats:
        """A window's results in the rows from `first` on, which have these values."""
        stop = first + len(values)
        self._write_source(window, first, values)
        if (known := self._sliders.get(window)) is None:
            slider = Slider(window.what, window.length, len(self._time))
            known = self._sliders[window] = slider, _Checkpoints(slider.state)
            self.size += slider.strides.nbytes
            self.size += _CHECKPOINT_BYTES * len(self._time) // _CHECKPOINT_ROWS
        slider, checkpoints = known
        start, slider.state[:] = checkpoints.go_back(first)
        low, high = self._run_starts.searchsorted((start, stop))
        starts = np.array([start, *self._run_starts[low:high].tolist(), stop])
        roles = self._role[start : stop if window.what == EARLY else start]
        has_evidence = roles.astype(np.int8) & EVIDENCE > 0
        results = slider.slide(starts, first, self._time, self._read_source(window), has_evidence)
        checkpoints.offer(stop, slider.state)
        return results

    def make_series(self, stop: int) -> Series:
        """Of the rows before this one."""
        entity = np.zeros(stop, np.int8)
        return Series(entity, self._time[:stop], lambda slot: self._slots[slot][:stop])

    def _count_before(self, time: float) -> int:
        return int(self._time[: self._length].searchsorted(time))

    def _read_source(self, window: Window) -> Floats:
        own = self._sources.get(window.source)
        return self._slots[window.source] if own is None else own

    def _write_source(self, window: Window, first: int, values: Floats) -> None:
        """A field needs no second copy until it is held, or read while its machine is idle."""
        stop = first + len(values)
        if (own := self._sources.get(window.source)) is None:
            slot = self._slots.get(window.source)
            if slot is not None and slot[first:stop].tobytes() == values.tobytes():
                return
            own = np.empty(len(self._time)) if slot is None else slot.copy()
            self._sources[window.source] = own
            self.size += own.nbytes
        own[first:stop] = values

    def _list_excerpt(self, first: int, stop: int, time: float | None = None) -> Floats:
        plan = self._plan
        if plan.fleet:
            time = self._time[first] if time is None else time
            first = self._count_before(find_earliest_needed(time, plan.fleet.reach))
        rows = self._columns[:, first:stop].T
        if plan.lookback == plan.reach:
            return rows
        return np.concatenate([self.facts, self._columns[:, self._find_landmarks(first)].T, rows])

    def _find_landmarks(self, row: int) -> Ints:
        """Before this row: each slot's last value, the last end of a run, and the next reading."""
        start, known = self._landmarks.go_back(row)
        rows = np.concatenate([known, np.arange(start, row)])
        last = np.where(np.isnan(self._columns[:, rows]), -1, rows).max(axis=1, initial=-1)
        roles = self._role[rows].astype(np.int8)
        end = rows[roles >= ENDING].max(initial=-1)
        began = rows[(rows > end) & (roles & EVIDENCE > 0)][:1]
        landmarks = np.array(sorted({*last.tolist(), end, *began.tolist()} - {-1}), np.int64)
        self._landmarks.offer(row, landmarks)
        return landmarks


class Excerpt(NamedTuple):
    tail: LongTail
    first: int  # of the tail's rows that are to be worked out
    rows: slice  # where those are in the series


class ExcerptSeries(Series):
    """Has only an excerpt of some entities. Their windows hold only in the excerpt's `rows`."""

    def __init__(
        self,
        entity: Ints,
        time: Floats,
        read: Callable[[Slot], Floats],
        excerpts: dict[int, Excerpt],
    ) -> None:
        super().__init__(entity, time, read)
        self._excerpts = excerpts

    def slide(self, window: Window, values: Floats) -> Floats:
        has_others = self.entity[-1] >= len(self._excerpts)
        results = super().slide(window, values) if has_others else np.full(len(self), np.nan)
        for tail, first, rows in self._excerpts.values():
            results[rows] = tail.slide(window, first, values[rows])
        return results

    def find_past(self, row: int) -> tuple[Series, int]:
        excerpt = self._excerpts.get(int(self.entity[row]))
        if excerpt is None or not self.is_timed[row]:
            return self, row
        place = excerpt.first + row - excerpt.rows.start
        return excerpt.tail.make_series(place + 1), place


def join_excerpts(
    packed: list[bytes], new: SlotTable, tails: dict[int, LongTail], plan: Plan
) -> tuple[SlotTable, Series, Ints]:
    """Like `unpack`, where some entities have long tails, which take in their new rows.

    All the plan's items must then be worked out in the series.
    """
    time, timed = new.rows[:, 0], []
    earliest = find_extremes(np.fmin, new.entity, time, len(packed)).tolist()
    latest = find_extremes(np.fmax, new.entity, time, len(packed)).tolist()
    untimed = new.take(np.isnan(time)) if plan.options.fixed else None
    for number, tail in tails.items():
        if untimed is not None:
            tail.add_facts(untimed.rows[untimed.entity == number])
        if math.isnan(earliest[number]):
            packed[number] += tail.facts.tobytes()
            continue
        for _ in tail.catch_up(plan, earliest[number]):
            pass
        packed[number] += tail.read_excerpt(earliest[number], latest[number]).tobytes()
        timed.append(number)
    table, rows = unpack(packed, new)
    timed_rows = np.where(np.isnan(time), np.nan, rows)
    firsts = find_extremes(np.fmin, new.entity, timed_rows, len(packed)).tolist()
    stops, excerpts = np.bincount(table.entity).cumsum().tolist(), {}
    for number in timed:
        own = slice(int(firsts[number]), stops[number])
        excerpts[number] = Excerpt(tails[number], tails[number].replace(table.rows[own]), own)
    return table, ExcerptSeries(table.entity, *table.list_columns(plan), excerpts), rows
