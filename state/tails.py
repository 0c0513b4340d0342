"""A bounded cache of each entity's recent past, from which firing works out derived items.

Nothing here is stored: a tail that is missing, or too short for a late event, is read again from
the entity's records.
"""

import math
import random
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes, offsets
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.long_tails import LongTail, join_excerpts
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.derived.tails import (
    SlotTable,
    advance_cutoffs,
    find_earliest_needed,
    find_kept_rows,
)
from qarma.core.histories.table import Histories, Keys
from qarma.state.database import Database
from qarma.state.records import Records
from qarma.state.tail_reading import Lacking, Screen, TailReader

_OVERHEAD = 200  # bytes for a tail's name and its place in the dictionary
_EVICTED = 0.05  # of the tails, when the cache is full
# Rows beyond those needed, for events that come late. An entity that has such events gets more.
_LEAST_SPARE, _MOST_SPARE = 2, 4096
_LONG = 2048  # rows: to work through so many takes as long as a `LongTail` does for any number
_ABSENT = np.array([np.nan, 0]).tobytes()  # as a tail's cutoff and number of spare rows


def _as_stored(histories: Histories) -> Histories:
    return histories


def keep_within(caches: Sequence["Tails"], most_bytes: int) -> None:
    """Evict tails from the fullest of these until all fit together."""
    while sum(cache.size for cache in caches) > most_bytes:
        max(caches, key=lambda cache: cache.size).evict_some()


class Tails:
    """A tail is a table of floats. Its first row holds the cutoff and the number of spare rows.

    A long one has only that row here, and the others in a `LongTail`.
    """

    def __init__(self, database: Database, shard: int, records: Records) -> None:
        self._reader = TailReader(database, shard, records)
        self._tails: dict[str, bytes] = {}
        self._long: dict[str, LongTail] = {}
        self._long_sizes: dict[str, int] = {}  # as they were last counted
        self._shape: object = None
        self._width = 0
        self._changes = 0
        self.size = 0  # in bytes
        self.has_overflowed = False

    def derive(
        self, histories: Histories, plan: Plan, most_bytes: int, screen: Screen = _as_stored
    ) -> Derived:
        """Every history that a transaction merges must pass through here, whole and screened.

        The result can explain its values until the next call.
        """
        if not plan.lookback or not len(histories):
            self._adopt(plan)
            return Derived.of(histories, plan)
        for _ in self.load(histories.keys, plan, screen):
            pass
        self._changes += 1
        names, entity, time = histories.keys[:3]
        new, long = SlotTable.of(histories, entity, plan), self._find_long(names)
        short = [number for number in range(len(names)) if number not in long]
        if short:
            cutoffs, spare, cached = self._unpack([self._tails[name] for name in names])
        if long:
            table, series, rows = join_excerpts(cached if short else None, new, long, plan)
        else:
            table, rows = cached.join(new)
            series = table.make_series(plan)
        if short:
            latest = find_extremes(np.fmax, entity, time, len(names))
            advanced = advance_cutoffs(series, plan, cutoffs, latest, spare)
            kept = find_kept_rows(series, plan, advanced)
            if long:
                kept &= np.isin(table.entity, short)
                table = SlotTable(np.searchsorted(short, table.entity), table.rows)
                names, advanced, spare = [names[n] for n in short], advanced[short], spare[short]
            self._put(names, table.take(kept), plan, advanced, spare)
        derived = Derived.within(histories, plan, series, rows)
        for tail in long.values():
            self._count(tail)
        keep_within([self], most_bytes)
        return derived

    def load(self, coming: Keys, plan: Plan, screen: Screen = _as_stored) -> Iterator[None]:
        """Prepare the tails that these histories need. It yields now and then if that is slow."""
        self._adopt(plan)
        changes = self._changes
        for _ in self._prepare(coming, plan, screen) if plan.lookback else ():
            yield
            if changes != self._changes:
                return

    def clear(self) -> None:
        self._tails, self._long, self._long_sizes = {}, {}, {}
        self.size, self._changes = 0, self._changes + 1

    def evict_some(self) -> None:
        self.has_overflowed = True
        # At random: a fleet reports in turns, so the least recently used is the next to come.
        for name in random.sample(list(self._tails), int(len(self._tails) * _EVICTED) + 1):
            self._drop(name)

    def forget_older(self, entity: str, time: float) -> None:
        """Drop an entity's tail if it goes by a history from before this time."""
        if long := self._long.get(entity):
            if long.earliest < time:
                self._drop(entity)
        elif tail := self._tails.get(entity):
            times = np.frombuffer(tail)[self._width :: self._width]
            if (times < time).any():
                self._drop(entity)

    def _adopt(self, plan: Plan) -> None:
        """Tails outlast a remine, unless its rules read something else."""
        shape = (plan.options, plan.slots, plan.reach, plan.lookback, plan.early_span)
        if shape != self._shape:
            self._shape, self._width = shape, 1 + len(plan.slots)
            self.clear()

    def _prepare(self, coming: Keys, plan: Plan, screen: Screen) -> Iterator[None]:
        names = coming.entities
        earliest = find_extremes(np.fmin, coming.entity, coming.time, len(names))
        cutoffs, spare = self._read_heads(names)
        is_lacking = np.isnan(cutoffs) | (find_earliest_needed(earliest, plan.reach) < cutoffs)
        if is_lacking.any():
            more = np.clip(spare * 4, _LEAST_SPARE, _MOST_SPARE).astype(np.int64)
            for number, tail in self._find_long(names).items():
                if not is_lacking[number]:
                    continue
                is_lacking[number], time = False, float(earliest[number])
                yield from tail.catch_up(plan, time)
                # A new fact could take away the readings that it goes by.
                has_facts = plan.options.fixed and np.isnan(coming.time).any()
                if has_facts or not tail.serves(time, float(cutoffs[number])):
                    lacking = Lacking([tail.name], earliest[[number]], more[[number]])
                    yield from self._lengthen(tail, float(cutoffs[number]), lacking, plan, screen)
            if is_lacking.any():
                lacking = _pick(Lacking(names, earliest, more), is_lacking)
                table, cutoffs = yield from self._reader.read(lacking, plan, screen)
                self._put(lacking.names, table, plan, cutoffs, lacking.spare)
        if long := self._find_long(names):
            counts = np.bincount(coming.entity, minlength=len(names)).tolist()
            for number in long:
                yield from self._ready(names[number], float(earliest[number]), counts[number], plan)

    def _lengthen(
        self, tail: LongTail, cutoff: float, lacking: Lacking, plan: Plan, screen: Screen
    ) -> Iterator[None]:
        """Read only what lies before a long tail."""
        older, cutoffs = yield from self._reader.read(lacking, plan, screen, until=cutoff)
        if self._long.get(tail.name) is not tail:
            return
        if len(older.rows):
            table = SlotTable.concat([older, tail.make_table(since=cutoff)])
            self._put(lacking.names, table, plan, cutoffs, lacking.spare)
        else:
            self._tails[tail.name] = self._make_heads(cutoffs, lacking.spare).tobytes()

    def _ready(self, name: str, time: float, coming: int, plan: Plan) -> Iterator[None]:
        """Get a long tail ready for so many rows from this time on."""
        if math.isnan(time) or not (tail := self._long.get(name)):
            return
        cutoffs, spare = self._read_heads([name])
        needed = find_earliest_needed(time, plan.reach)
        if tail.is_due_for_trimming(cutoffs[0], needed, spare[0], coming):
            table, spare = tail.make_table(), spare.astype(np.int64)
            series = table.make_series(plan)
            cutoffs = advance_cutoffs(series, plan, cutoffs, np.array([time]), spare)
            kept = table.take(find_kept_rows(series, plan, cutoffs))
            self._put([name], kept, plan, cutoffs, spare, coming)
        if tail := self._long.get(name):
            yield from tail.catch_up(plan, time)

    def _find_long(self, names: list[str]) -> dict[int, LongTail]:
        long = self._long
        return {n: long[name] for n, name in enumerate(names) if name in long} if long else {}

    def _read_heads(self, names: list[str]) -> tuple[Floats, Floats]:
        """The cutoffs and the numbers of spare rows."""
        get, size = self._tails.get, len(_ABSENT)
        heads = np.frombuffer(b"".join([get(name, _ABSENT)[:size] for name in names]))
        return heads[::2], heads[1::2]

    def _make_heads(self, cutoffs: Floats, spare: Ints) -> Floats:
        heads = np.zeros((len(cutoffs), self._width))
        heads[:, 0], heads[:, 1] = cutoffs, spare
        return heads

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
        plan: Plan,
        cutoffs: Floats,
        spare: Ints,
        coming: int = 0,
    ) -> None:
        lengths = np.bincount(table.entity, minlength=len(names))
        for name in self._long.keys() & names:
            self._drop(name)
        if (is_long := lengths >= _LONG).any():
            starts = offsets(lengths)
            for number in np.flatnonzero(is_long).tolist():
                name, rows = names[number], table.rows[starts[number] : starts[number + 1]]
                self._long[name] = LongTail(name, rows, plan, coming)
                self._count(self._long[name])
            table, lengths[is_long] = table.take(~is_long[table.entity]), 0
        starts = offsets(lengths + 1)
        packed = np.empty((starts[-1], self._width))
        packed[starts[:-1]] = self._make_heads(cutoffs, spare)
        packed[np.arange(len(table.entity)) + table.entity + 1] = table.rows
        whole, tails = packed.tobytes(), self._tails
        before = [len(tails[name]) + _OVERHEAD for name in names if name in tails]
        ends = pairwise((starts * 8 * self._width).tolist())
        tails.update(zip(names, [whole[start:end] for start, end in ends], strict=True))
        self.size += len(whole) + _OVERHEAD * len(names) - sum(before)

    def _count(self, tail: LongTail) -> None:
        self.size += tail.size - self._long_sizes.get(tail.name, 0)
        self._long_sizes[tail.name] = tail.size

    def _drop(self, name: str) -> None:
        self.size -= len(self._tails.pop(name)) + _OVERHEAD + self._long_sizes.pop(name, 0)
        self._long.pop(name, None)


def _pick(lacking: Lacking, chosen: Flags) -> Lacking:
    names = [lacking.names[number] for number in np.flatnonzero(chosen).tolist()]
    return Lacking(names, lacking.earliest[chosen], lacking.spare[chosen])
