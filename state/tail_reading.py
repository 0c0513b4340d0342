"""Reads the past that tails need from a shard's records, in steps."""

from collections.abc import Callable, Generator, Iterator
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, find_extremes
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.derived.tails import (
    SlotTable,
    advance_cutoffs,
    find_earliest_needed,
    find_kept_rows,
)
from qarma.core.histories.table import Histories
from qarma.state import keys
from qarma.state.database import Database
from qarma.state.records import Records

_RECORDS_AT_ONCE = 16_384

Screen = Callable[[Histories], Histories]


class Lacking(NamedTuple):
    """Entities whose tail is missing or too short."""

    names: list[str]
    earliest: Floats  # the times that the tails are to serve
    spare: Ints


class TailReader:
    def __init__(self, database: Database, shard: int, records: Records) -> None:
        self._database, self._shard, self._records = database, shard, records

    def read(
        self, lacking: Lacking, plan: Plan, screen: Screen, until: float | None = None
    ) -> Generator[None, None, tuple[SlotTable, Floats]]:
        """Returns the rows, in order, and the cutoffs. It yields now and then on the way."""
        names, earliest, _ = lacking
        numbers = {name: number for number, name in enumerate(names)}
        cutoffs = np.full(len(names), -np.inf)
        if plan.lookback < np.inf:
            # With no time to go by, nothing is read, and the tail serves no history that has one.
            cutoffs = np.nan_to_num(find_earliest_needed(earliest, plan.reach), nan=np.inf)
        done = [SlotTable(np.zeros(0, np.int32), np.zeros((0, 1 + len(plan.slots))))]
        records, waiting = chain.from_iterable(self._scan(lacking, plan.lookback, until)), done[:]
        while part := dict(islice(records, _RECORDS_AT_ONCE)):
            read = screen(self._records.to_table(part))
            entity = np.array([numbers[name] for name in read.keys.entities], np.int32)
            waiting.append(SlotTable.of(read, entity[read.keys.entity], plan))
            is_last = len(part) < _RECORDS_AT_ONCE
            # Trimming goes over all that waits, so not before as much again has been read.
            has_doubled = (len(waiting) - 1) * _RECORDS_AT_ONCE >= len(waiting[0].rows)
            if plan.lookback > plan.reach and (is_last or has_doubled):
                table, cutoffs = _trim(SlotTable.concat(waiting), lacking, plan, cutoffs)
                is_open = _find_open_rows(table, find_earliest_needed(earliest, plan.reach))
                done.append(table.take(~is_open))
                waiting = [table.take(is_open)]
            if not is_last:
                yield
        table = SlotTable.concat(done + waiting)
        if len(table.rows) > _RECORDS_AT_ONCE:
            yield
        return table, cutoffs

    def _scan(
        self, lacking: Lacking, lookback: float, until: float | None
    ) -> Iterator[Iterator[tuple[bytes, bytes]]]:
        since = np.nan_to_num(find_earliest_needed(lacking.earliest, lookback), nan=np.inf)
        for name, time in zip(lacking.names, since.tolist(), strict=True):
            start = b"" if lookback == np.inf else keys.of_time(self._shard, name, time)
            found = self._database.scan(keys.named(self._shard, keys.HISTORY, name), start=start)
            yield (
                found if until is None else _stop_at(keys.of_time(self._shard, name, until), found)
            )


def _trim(
    table: SlotTable, lacking: Lacking, plan: Plan, cutoffs: Floats
) -> tuple[SlotTable, Floats]:
    series, earliest = table.make_series(plan), lacking.earliest
    latest = find_extremes(np.fmax, series.entity, series.time, len(earliest))
    # Until the first needed row has been read, only the latest is kept, with its landmarks.
    now = np.where(np.isnan(earliest), latest, np.fmin(earliest, latest + plan.reach))
    cutoffs = advance_cutoffs(series, plan, cutoffs, now, lacking.spare)
    return table.take(find_kept_rows(series, plan, cutoffs)), cutoffs


def _find_open_rows(table: SlotTable, needed: Floats) -> Flags:
    """Those that later records may make needless: the last entity's, if none of them is needed."""
    last = table.entity[-1:]
    is_open: Flags = (table.entity == last) & ~(table.rows[-1:, 0] >= needed[last])
    return is_open


def _stop_at(end: bytes, records: Iterator[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    return takewhile(lambda record: record[0] < end, records)
