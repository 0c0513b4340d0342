"""A bounded cache of each entity's recent past, from which firing works out derived items.

Nothing here is stored: a tail that is missing, or too short for a late event, is read again from
the entity's records.
"""

import random
from collections.abc import Callable, Iterator
from itertools import islice, pairwise

import numpy as np

from qarma.core.base.arrays import Floats, Ints, find_extremes, offsets
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.tails import (
    SlotTable,
    advance_cutoffs,
    find_earliest_needed,
    find_kept_rows,
)
from qarma.core.histories.table import Histories, Keys
from qarma.state import keys
from qarma.state.database import Database
from qarma.state.records import Records

_RECORDS_AT_ONCE = 16_384
_OVERHEAD = 200  # bytes for a tail's name and its place in the dictionary
_EVICTED = 0.05  # of the tails, when the cache is full
# Rows beyond those needed, for events that come late. An entity that has such events gets more.
_LEAST_SPARE, _MOST_SPARE = 2, 4096

Screen = Callable[[Histories], Histories]


def _as_stored(histories: Histories) -> Histories:
    return histories


class Tails:
    """A tail is a table of floats. Its first row holds the cutoff and the number of spare rows."""

    def __init__(self, database: Database, shard: int, records: Records) -> None:
        self._database, self._shard, self._records = database, shard, records
        self._tails: dict[str, bytes] = {}
        self._shape: object = None
        self._width = 0
        self._changes = 0
        self.size = 0  # in bytes
        self.has_overflowed = False

    def derive(
        self, histories: Histories, plan: Plan, most_bytes: int, screen: Screen = _as_stored
    ) -> Derived:
        """Every history that a transaction merges must pass through here, whole and screened."""
        if not plan.lookback or not len(histories):
            self._adopt(plan)
            return Derived.of(histories, plan)
        for _ in self.load(histories.keys, plan, screen):
            pass
        self._changes += 1
        names, entity, time = histories.keys[:3]
        cutoffs, spare, cached = self._unpack([self._tails[name] for name in names])
        table, rows = cached.join(SlotTable.of(histories, entity, plan))
        series, latest = table.make_series(plan), find_extremes(np.fmax, entity, time, len(names))
        self._put(
            names, table, series, plan, advance_cutoffs(series, plan, cutoffs, latest, spare), spare
        )
        while self.size > most_bytes:
            self.has_overflowed = True
            # At random: a fleet reports in turns, so the least recently used is the next to come.
            for name in random.sample(list(self._tails), int(len(self._tails) * _EVICTED) + 1):
                self._drop(name)
        return Derived.within(histories, plan, series, rows)

    def load(self, coming: Keys, plan: Plan, screen: Screen = _as_stored) -> Iterator[None]:
        """Read the tails that these histories need. It yields now and then, if that takes long."""
        self._adopt(plan)
        if not plan.lookback:
            return
        names, earliest, spare = self._find_lacking(coming, plan)
        if not names:
            return
        changes, numbers = self._changes, {name: number for number, name in enumerate(names)}
        is_bounded = plan.lookback < np.inf
        cutoffs = np.full(len(names), -np.inf)
        if is_bounded:
            # With no time to go by, nothing is read, and the tail serves no history that has one.
            cutoffs = np.nan_to_num(find_earliest_needed(earliest, plan.reach), nan=np.inf)
        table = SlotTable(np.zeros(0, np.int32), np.zeros((0, self._width)))
        records = self._scan(names, earliest, plan.lookback)
        while part := dict(islice(records, _RECORDS_AT_ONCE)):
            read = screen(self._records.to_table(part))
            entity = np.array([numbers[name] for name in read.keys.entities], np.int32)
            table, _ = table.join(SlotTable.of(read, entity[read.keys.entity], plan))
            series = table.make_series(plan)
            latest = find_extremes(np.fmax, series.entity, series.time, len(names))
            cutoffs = advance_cutoffs(series, plan, cutoffs, np.fmin(earliest, latest), spare)
            table = table.take(find_kept_rows(series, plan, cutoffs))
            if len(part) == _RECORDS_AT_ONCE:
                yield
                if changes != self._changes:
                    return
        self._put(names, table, table.make_series(plan), plan, cutoffs, spare)

    def clear(self) -> None:
        self._tails, self.size, self._changes = {}, 0, self._changes + 1

    def forget_older(self, entity: str, time: float) -> None:
        """Drop an entity's tail if it goes by a history from before this time."""
        if tail := self._tails.get(entity):
            times = np.frombuffer(tail)[self._width :: self._width]
            if (times < time).any():
                self._drop(entity)

    def _adopt(self, plan: Plan) -> None:
        """Tails outlast a remine, unless its rules read something else."""
        shape = (plan.options, plan.slots, plan.reach, plan.lookback, plan.early_span)
        if shape != self._shape:
            self._shape, self._width = shape, 1 + len(plan.slots)
            self.clear()

    def _find_lacking(self, coming: Keys, plan: Plan) -> tuple[list[str], Floats, Ints]:
        """The entities whose tail is missing or too short, with their earliest times."""
        earliest = find_extremes(np.fmin, coming.entity, coming.time, len(coming.entities))
        absent = np.array([np.nan, 0]).tobytes()
        heads = b"".join([self._tails.get(name, absent)[: len(absent)] for name in coming.entities])
        cutoffs, spare = np.frombuffer(heads).reshape(-1, 2).T
        is_late = find_earliest_needed(earliest, plan.reach) < cutoffs
        lacking = np.flatnonzero(np.isnan(cutoffs) | is_late)
        more = np.clip(spare[lacking] * 4, _LEAST_SPARE, _MOST_SPARE).astype(np.int64)
        return [coming.entities[number] for number in lacking.tolist()], earliest[lacking], more

    def _scan(
        self, names: list[str], earliest: Floats, lookback: float
    ) -> Iterator[tuple[bytes, bytes]]:
        since = np.nan_to_num(find_earliest_needed(earliest, lookback), nan=np.inf)
        for name, time in zip(names, since.tolist(), strict=True):
            start = b"" if lookback == np.inf else keys.of_time(self._shard, name, time)
            yield from self._database.scan(keys.named(self._shard, keys.HISTORY, name), start=start)

    def _unpack(self, tails: list[bytes]) -> tuple[Floats, Ints, SlotTable]:
        rows = np.frombuffer(b"".join(tails)).reshape(-1, self._width)
        lengths = np.fromiter(map(len, tails), np.int64, len(tails)) // (8 * self._width)
        heads, is_row = offsets(lengths)[:-1], np.ones(len(rows), np.bool_)
        is_row[heads] = False
        table = SlotTable(np.repeat(np.arange(len(tails), dtype=np.int32), lengths), rows)
        return rows[heads, 0], rows[heads, 1].astype(np.int64), table.take(is_row)

    def _put(
        self,
        names: list[str],
        table: SlotTable,
        series: Series,
        plan: Plan,
        cutoffs: Floats,
        spare: Ints,
    ) -> None:
        entity, rows = table.take(find_kept_rows(series, plan, cutoffs))
        starts = offsets(np.bincount(entity, minlength=len(names)) + 1)
        packed = np.zeros((starts[-1], self._width))
        packed[starts[:-1], 0], packed[starts[:-1], 1] = cutoffs, spare
        packed[np.arange(len(entity)) + entity + 1] = rows
        whole, tails = packed.tobytes(), self._tails
        before = [len(tails[name]) + _OVERHEAD for name in names if name in tails]
        ends = pairwise((starts * 8 * self._width).tolist())
        tails.update(zip(names, [whole[start:end] for start, end in ends], strict=True))
        self.size += len(whole) + _OVERHEAD * len(names) - sum(before)

    def _drop(self, name: str) -> None:
        self.size -= len(self._tails.pop(name)) + _OVERHEAD
