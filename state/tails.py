"""A bounded cache of each entity's recent past, from which firing works out derived items.

Nothing here is stored: a tail that is missing, or too short for a late event, is read again from
the entity's records.
"""

import math
import random
from collections.abc import Iterator, Sequence

import numpy as np

from qarma.core.base.arrays import Flags, Floats, find_extremes
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.long_tails import LongTail, join_excerpts
from qarma.core.histories.derived.packed_tails import Heads, pack, unpack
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
_LONG = 1024  # rows: to work through so many takes as long as a `LongTail` does for any number


def _as_stored(histories: Histories) -> Histories:
    return histories


def keep_within(caches: Sequence["Tails"], most_bytes: int) -> None:
    """Evict tails from the fullest of these until all fit together."""
    while sum(cache.size for cache in caches) > most_bytes:
        max(caches, key=lambda cache: cache.size).evict_some()


class Tails:
    """Each tail is packed. A long one has only its head there, and its rows in a `LongTail`."""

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
        packed = [self._tails[name] for name in names]
        if long:
            table, series, rows = join_excerpts(packed, new, long, plan)
        else:
            table, rows = unpack(packed, new)
            series = table.make_series(plan)
        if len(long) < len(names):
            is_short = np.ones(len(names), np.bool_)
            is_short[list(long)] = False
            latest = np.where(is_short, find_extremes(np.fmax, entity, time, len(names)), np.nan)
            cutoffs, spare = Heads.read(self._tails, names)
            cutoffs = advance_cutoffs(series, plan, cutoffs, latest, spare)
            kept = find_kept_rows(series, plan, cutoffs) & is_short[table.entity]
            self._put(names, table, plan, Heads(cutoffs, spare), kept)
        derived = Derived.within(histories, plan, series, rows)
        for tail in long.values():
            self._put_long(tail)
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
        cutoffs, spare = Heads.read(self._tails, names)
        is_lacking = np.isnan(cutoffs) | (find_earliest_needed(earliest, plan.reach) < cutoffs)
        if is_lacking.any():
            more = np.clip(spare * 4, _LEAST_SPARE, _MOST_SPARE)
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
                for name in self._long.keys() & lacking.names:  # another load was quicker
                    self._drop(name)
                self._put(lacking.names, table, plan, Heads(cutoffs, lacking.spare))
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
        heads = Heads(cutoffs, lacking.spare)
        if len(older.rows):
            self._replace(tail.name, [older.rows, tail.read_since(cutoff)], plan, heads)
        else:
            self._put(lacking.names, older, plan, heads)

    def _ready(self, name: str, time: float, coming: int, plan: Plan) -> Iterator[None]:
        """Get a long tail ready for so many rows from this time on."""
        if math.isnan(time) or not (tail := self._long.get(name)):
            return
        cutoffs, spare = Heads.read(self._tails, [name])
        needed = find_earliest_needed(time, plan.reach)
        if tail.is_due_for_trimming(cutoffs[0], needed, spare[0], coming):
            older, rest = tail.split(needed)
            series = older.make_series(plan)
            # Without a window, no row may be needed, and the cutoff must still move on.
            latest = np.fmin(time, series.time[-1:] + plan.reach)
            cutoffs = advance_cutoffs(series, plan, cutoffs, latest, spare)
            older = older.take(find_kept_rows(series, plan, cutoffs))
            self._replace(name, [older.rows, rest], plan, Heads(cutoffs, spare), coming)
        if tail := self._long.get(name):
            yield from tail.catch_up(plan, time)

    def _replace(
        self, name: str, parts: list[Floats], plan: Plan, heads: Heads, coming: int = 0
    ) -> None:
        """Give an entity that has a long tail these rows instead."""
        self._drop(name)
        if sum(map(len, parts)) >= _LONG:
            self._put_long(LongTail(name, parts, plan, coming))
            parts = [parts[0][:0]]
        self._put([name], SlotTable.of_one(np.concatenate(parts)), plan, heads)

    def _find_long(self, names: list[str]) -> dict[int, LongTail]:
        long = self._long
        return {n: long[name] for n, name in enumerate(names) if name in long} if long else {}

    def _put(
        self,
        names: list[str],
        table: SlotTable,
        plan: Plan,
        heads: Heads,
        kept: Flags | None = None,
    ) -> None:
        """An entity that has a long tail must keep no rows here."""
        kept = np.ones(len(table.entity), np.bool_) if kept is None else kept
        if len(kept) >= _LONG:
            starts = table.entity.searchsorted(np.arange(len(names) + 1, dtype=table.entity.dtype))
            for number in np.flatnonzero(np.diff(starts) >= _LONG).tolist():
                own, name = slice(starts[number], starts[number + 1]), names[number]
                if np.count_nonzero(kept[own]) >= _LONG:
                    rows = table.rows[own] if kept[own].all() else table.rows[own][kept[own]]
                    self._put_long(LongTail(name, [rows], plan))
                    kept[own] = False
        packed, tails = pack(table, kept, heads), self._tails
        before = [len(tails[name]) + _OVERHEAD for name in names if name in tails]
        tails.update(zip(names, packed, strict=True))
        self.size += sum(map(len, packed)) + _OVERHEAD * len(names) - sum(before)

    def _put_long(self, tail: LongTail) -> None:
        """Again whenever it has been used, as its size may have changed."""
        self._long[tail.name] = tail
        self.size += tail.size - self._long_sizes.get(tail.name, 0)
        self._long_sizes[tail.name] = tail.size

    def _drop(self, name: str) -> None:
        self.size -= len(self._tails.pop(name)) + _OVERHEAD + self._long_sizes.pop(name, 0)
        self._long.pop(name, None)


def _pick(lacking: Lacking, chosen: Flags) -> Lacking:
    names = [lacking.names[number] for number in np.flatnonzero(chosen).tolist()]
    return Lacking(names, lacking.earliest[chosen], lacking.spare[chosen])
