"""Screens a shard's histories as they arrive, with the same result as if they were one table.

Nothing here is stored. The few histories that tell of downtime are read from the blocks once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Ints, find_extremes
from qarma.core.events.mapped import FAILURE_END
from qarma.core.histories.notes import LEFT_OUT, Reason
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding_any, has_evidence
from qarma.core.histories.screening.cleaning import clean, withdraw
from qarma.core.histories.screening.corrections import NO_CORRECTIONS, Corrections
from qarma.core.histories.screening.failures import LONGEST_OPEN, Downtime, Holdings, find_repeats
from qarma.core.histories.screening.screen import add_notes, list_idle_reasons, slim_for_screening
from qarma.core.histories.screening.stops import Marks, find_stops
from qarma.core.histories.table import Histories, Keys
from qarma.state.bitmaps import Changes
from qarma.state.running import RunningStates
from qarma.state.shard import Merged, Shard


class Screened(NamedTuple):
    histories: Histories
    is_due: Flags  # for firing
    # The entities whose failure turns out to have ended before some stored histories. Those are
    # among these, and each entity has the time of its first.
    resumed: dict[str, float]

    def hide_resumed(self, entity: str, past: Histories | None) -> Histories | None:
        """Or they would make each other look late."""
        if past is None or entity not in self.resumed:
            return past
        return past.take(past.keys.time < self.resumed[entity]) or None


class Screener:
    """Show it all that is merged into its shard, by `screen_batch` or else by `note`."""

    def __init__(self, shard: Shard, options: DataOptions) -> None:
        self._shard, self._options, self._corrections = shard, options, NO_CORRECTIONS
        self._running = RunningStates(shard, options) if options.running else None
        self._has_downtime = bool(options.failure_end or options.merge_failures)
        self._failures, self._has_read = Histories.empty(), False  # even those that are withdrawn
        self._downtime = Downtime.of(Histories.empty(), options)
        self._unsettled: list[str] = []

    def adopt(self, corrections: Corrections) -> None:
        old, self._corrections = self._corrections, corrections
        if old is corrections:
            return
        if (old.excluded, old.withdrawn) != (corrections.excluded, corrections.withdrawn):
            self._shard.tails.clear()
            self._add_failures([])

    def clear(self) -> None:
        """After histories were deleted."""
        self._failures, self._has_read = Histories.empty(), False
        self.note(Histories.empty())

    def load(self, coming: Histories) -> Iterator[None]:
        """Read what it takes to screen these. It yields often, as that may take long."""
        if self._has_downtime and not self._has_read:
            parts = []
            for _, block in Changes(self._shard.bitmaps).read():
                parts.append(self._pick_failures(block))
                yield
            self._has_read = True
            self._add_failures(parts)
        if self._running and not self._running.knows(coming.keys.entities):
            yield from self._running.load(clean(coming, self._options))

    def prepare(self) -> None:
        """Blocks cannot be read within a transaction."""
        for _ in self.load(Histories.empty()):
            pass

    def note(self, news: Histories) -> None:
        """For histories that are merged without firing."""
        self._note_failures(news)
        self._shard.tails.clear()
        if self._running:
            self._running.clear()

    def screen_batch(self, merged: Merged) -> Screened:
        """Call it within the transaction that merges the batch, and `prepare` before that."""
        histories, is_due = merged
        assert self._has_read or not self._has_downtime
        self._drop_unsettled_tails()
        before, resumed = self._downtime, {}
        failures = self._note_failures(histories)
        if failures and (freed := self._read_freed(failures, before)):
            first = find_extremes(np.fmin, *freed.keys[1:3], len(freed.keys.entities))
            resumed = dict(zip(freed.keys.entities, first.tolist(), strict=True))
            both = Histories.concat([freed, histories])
            kept, number = both.keys.distinct()
            is_due = np.bincount(number, np.append(np.ones(len(freed)), is_due), len(kept)) > 0
            histories = Histories.concat([both], merge=True)
        screened = self.screen(histories, is_batch=True)
        self._unsettled += failures.keys.entities if failures else []
        self._drop_unsettled_tails(again_later=True)
        if screened is not histories:
            is_due = is_due & has_evidence(screened, self._options)
        return Screened(screened, is_due, resumed)

    def screen(self, histories: Histories, *, is_batch: bool = False) -> Histories:
        """Any whole histories of the shard. It notes only whether they are idle."""
        cleaned, stops = self.mend(histories), None
        if self._running:
            find = self._running.find_stops if is_batch else self._running.find_stored_stops
            stops, changed = find(cleaned)
            self._unsettled += changed
        reasons = self._list_reasons(cleaned, stops)
        repeats = self._find_repeats(cleaned)
        reasons[repeats] = reasons[repeats].clip(Reason.DOWN)
        return add_notes(cleaned, {LEFT_OUT: reasons})

    def mend(self, histories: Histories) -> Histories:
        cleaned = clean(histories, self._options)
        return withdraw(cleaned, self._options, self._corrections.withdrawn)[0]

    def find_idle_quickly(self, mended: Histories) -> Flags:
        """Without reading any other history, and so it may miss a few."""
        running = self._options.running
        stops = find_stops(Marks.of(mended, running), self._options) if running else None
        return self._list_reasons(mended, stops) > 0

    def _list_reasons(self, cleaned: Histories, stops: Ints | None) -> Ints:
        options, downtime = self._options, self._downtime
        if options.window and options.horizon and not self._has_downtime:
            downtime = Downtime.of(cleaned, options)  # a window that holds a failure
        return list_idle_reasons(cleaned.keys, downtime, stops, options, self._corrections)

    def _find_repeats(self, cleaned: Histories) -> Ints:
        """The histories that hold a target, as the one before them does."""
        options, shard, found = self._options, self._shard, [np.zeros(0, np.int64)]
        if not options.horizon or options.window:
            return found[0]
        if not (holds := find_holding_any(cleaned, options)).any():
            return found[0]
        own = cleaned.keys.take(np.flatnonzero(holds))
        earlier: dict[bytes, bytes] = {}
        for code, time in zip(own.entity.tolist(), own.time.tolist(), strict=True):
            earlier |= shard.read_before(own.entities[code], time) if time == time else {}
        parts = [cleaned, self.mend(shard.records.to_table(earlier))]
        whole = Histories.concat((slim_for_screening(p, options) for p in parts), merge=True)
        found += [
            find_repeats(whole, Holdings.of(whole, t, options), options) for t in options.target
        ]
        rows = np.concatenate(found)
        return rows[rows < len(cleaned)]

    def _pick_failures(self, histories: Histories) -> Histories:
        slim = clean(slim_for_screening(histories, self._options), self._options)
        tells = find_holding_any(slim, self._options)
        tells[slim.column(FAILURE_END).rows] = True
        return slim.take(tells)

    def _note_failures(self, news: Histories) -> Histories | None:
        if not self._has_downtime or not (failures := self._pick_failures(news)):
            return None
        self._add_failures([failures])
        return failures

    def _add_failures(self, parts: list[Histories]) -> None:
        self._failures = Histories.concat([self._failures, *parts], merge=True)
        self._downtime = Downtime.of(self.mend(self._failures), self._options)

    def _read_freed(self, failures: Histories, before: Downtime) -> Histories:
        """The stored histories that were taken to be down, until these ends came."""
        shard, window = self._shard, self._options.window or 0
        rows, _, ends = failures.column(FAILURE_END)
        ended: Keys = failures.keys.take(rows)._replace(time=np.nextafter(ends, np.inf))
        records: dict[bytes, bytes] = {}
        for row in np.flatnonzero(before.down.cover(ended)).tolist():
            name, end = ended.entities[ended.entity[row]], float(ends[row])
            longest = max(LONGEST_OPEN, self._options.horizon or 0) + window
            records.update(shard.read_between(name, end, np.nextafter(end + longest, np.inf)))
        read = shard.records.to_table(dict(sorted(records.items())))
        was_down, is_down = (own.down.cover(read.keys, window) for own in (before, self._downtime))
        return read.take(was_down & ~is_down)

    def _drop_unsettled_tails(self, again_later: bool = False) -> None:
        """A tail that is read again within a transaction lacks that transaction's batch."""
        for name in self._unsettled:
            self._shard.tails.forget_older(name, np.inf)
        self._unsettled = self._unsettled if again_later else []
