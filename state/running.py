"""Remembers whether each entity runs, so that a history seldom needs its stored past to tell.

Nothing here is stored. Of each entity it keeps three marks: the last one, the first of that
state, and the one before that.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes, find_latest, sort_rows
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import has_evidence
from qarma.core.histories.screening.cleaning import clean
from qarma.core.histories.screening.stops import Marks, find_stops, tells_running
from qarma.core.histories.table import Histories
from qarma.state import keys
from qarma.state.shard import Shard

_KEPT = 3
_FIRST_READ, _MOST_READ = 4, 16_384  # records at once
_MOST_ENTITIES = 500_000  # beyond these, it starts afresh
_NO_MARKS = Marks(np.zeros(0, np.int32), np.zeros(0), np.zeros(0))


class RunningStates:
    def __init__(self, shard: Shard, options: DataOptions) -> None:
        assert options.running
        self._shard, self._options, self._running = shard, options, options.running
        self._lookback = (options.settle or 0) + (options.window or 0)
        self.clear()

    def clear(self) -> None:
        # By entity: the time from which its marks tell all; then their times, and their states.
        self._known: dict[str, bytes] = {}

    def knows(self, names: list[str]) -> bool:
        return all(map(self._known.__contains__, names))

    def load(self, coming: Histories) -> Iterator[None]:
        """Read the marks that these cleaned histories need. It yields often."""
        if self._speak_for_themselves(coming, Marks.of(coming, self._running)):
            return
        if len(self._known) > _MOST_ENTITIES:
            self.clear()
        for name in (name for name in coming.keys.entities if name not in self._known):
            marks = _NO_MARKS
            for more in self._read_back(name, np.inf):
                marks = more.join(marks)
                yield
            is_all = not len(marks.time) or np.ptp(marks.time) < self._lookback
            since = -np.inf if is_all else marks.time.min() + self._lookback
            self._put([name], marks, np.array([since]))

    def find_stored_stops(self, histories: Histories) -> tuple[Ints, list[str]]:
        """It keeps nothing of new entities: a read within a transaction lacks that batch."""
        own, names = Marks.of(histories, self._running), histories.keys.entities
        if self._speak_for_themselves(histories, own):
            return self._find_stated_stops(own), []
        unknown = [name for name in names if name not in self._known]
        found = self.find_stops(histories)
        for name in unknown:
            self._known.pop(name, None)
        return found

    def find_stops(self, histories: Histories) -> tuple[Ints, list[str]]:
        """For a cleaned batch. Also names the entities whose later histories it may change."""
        own, names = Marks.of(histories, self._running), histories.keys.entities
        if self._speak_for_themselves(histories, own):
            for name in names if self._known else ():
                self._known.pop(name, None)
            return self._find_stated_stops(own), []
        for _ in self.load(histories):
            pass
        table = np.frombuffer(b"".join([self._known[name] for name in names]))
        table = table.reshape(len(names), 1 + 2 * _KEPT)
        since, times, states = table[:, 0], table[:, 1 : 1 + _KEPT], table[:, 1 + _KEPT :]
        kept = Marks(np.repeat(np.arange(len(names)), _KEPT), times.ravel(), states.ravel())
        marks = kept.take(~np.isnan(kept.state))

        last_time = times[own.entity, -1]
        differs = (own.time <= last_time) & ~np.isnan(own.state)
        differs &= own.state != states[own.entity, -1]
        is_early = own.time < since[own.entity]
        is_late = is_early | differs
        until = np.where(is_early, own.time, last_time)[is_late]
        earliest = find_extremes(np.fmin, own.entity[is_late], own.time[is_late], len(names))
        latest = find_extremes(np.fmax, own.entity[is_late], until, len(names))
        for code in np.unique(own.entity[is_late]).tolist():
            for more in self._read_back(names[code], latest[code], earliest[code]):
                marks = marks.join(more._replace(entity=np.full(len(more.time), code)))

        marks = _drop_replaced(marks.join(own), len(own.time))
        self._put(names, marks, since)
        changed = np.unique(own.entity[differs]).tolist()
        return find_stops(marks, self._options)[-len(own.time) :], [names[c] for c in changed]

    def _speak_for_themselves(self, histories: Histories, marks: Marks) -> bool:
        is_silent = np.isnan(marks.state)
        if self._options.settle or not len(histories):
            return not len(histories)
        return not (is_silent.any() and has_evidence(histories, self._options)[is_silent].any())

    def _find_stated_stops(self, marks: Marks) -> Ints:
        """A silent history is not judged, since a stored mark may lie between it and these."""
        return find_stops(marks, self._options) * ~np.isnan(marks.state)

    def _read_back(self, name: str, latest: float, earliest: float = np.inf) -> Iterator[Marks]:
        """An entity's stored marks from `latest` back, until they tell of `earliest`."""
        shard, count = self._shard, _FIRST_READ
        prefix = keys.named(shard.number, keys.HISTORY, name)
        records = shard.database.scan(
            prefix, start=keys.of_time(shard.number, name, latest), backwards=True
        )
        while part := dict(islice(records, count)):
            read = shard.records.to_table(part).select(lambda c: tells_running(c, self._running))
            marks = Marks.of(clean(read, self._options), self._running)
            yield (marks := marks.take(~np.isnan(marks.state + marks.time)))
            if len(marks.time):
                earliest = min(earliest, marks.time.max()) if earliest == np.inf else earliest
                if marks.time.min() <= earliest - self._lookback:
                    return
            count = min(4 * count, _MOST_READ)

    def _put(self, names: list[str], marks: Marks, since: Floats) -> None:
        marks = marks.take(~np.isnan(marks.state + marks.time))
        entity, time, state = marks.take(sort_rows(marks.entity, marks.time))
        opens = np.diff(entity, prepend=-1) != 0
        last = np.flatnonzero(np.diff(entity, append=-1) != 0)
        change = find_latest(opens | (np.diff(state, prepend=np.nan) != 0))[last]
        rows = np.column_stack([change - ~opens[change], change, last])
        table = np.column_stack([since, np.full((len(names), 2 * _KEPT), np.nan)])
        table[entity[last], 1:] = np.hstack([time[rows], state[rows]])
        changed = change[~opens[change]]
        table[entity[changed], 0] = np.maximum(since[entity[changed]], time[changed])
        self._known.update(
            zip(names, table.view(f"V{table.strides[0]}").ravel().tolist(), strict=True)
        )


def _drop_replaced(marks: Marks, new: int) -> Marks:
    """The last `new` marks stay, and of the others one for each entity and time that is left."""
    order = sort_rows(marks.entity, marks.time)
    is_replaced: Flags = np.zeros(len(order), np.bool_)
    is_replaced[order[:-1]] = (np.diff(marks.entity[order]) == 0) & (
        np.diff(marks.time[order]) == 0
    )
    is_replaced[-new:] = False
    return marks.take(~is_replaced)
