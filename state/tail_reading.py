"""Reads the past that tails need from a shard's records, in steps."""

from collections.abc import Callable, Generator, Iterator
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats, Ints, find_extremes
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
        names, earliest, spare = lacking
        numbers = {name: number for number, name in enumerate(names)}
        cutoffs = np.full(len(names), -np.inf)
        if plan.lookback < np.inf:
            # With no time to go by, nothing is read, and the tail serves no history that has one.
            cutoffs = np.nan_to_num(find_earliest_needed(earliest, plan.reach), nan=np.inf)
        parts = [SlotTable(np.zeros(0, np.int32), np.zeros((0, 1 + len(plan.slots))))]
        records, untrimmed = chain.from_iterable(self._scan(lacking, plan.lookback, until)), 0
        while part := dict(islice(records, _RECORDS_AT_ONCE)):
            read = screen(self._records.to_table(part))
            entity = np.array([numbers[name] for name in read.keys.entities], np.int32)
            parts.append(SlotTable.of(read, entity[read.keys.entity], plan))
            untrimmed += len(part)
            is_last = len(part) < _RECORDS_AT_ONCE
            # Trimming goes over all that is kept, so it waits until as much again has been read.
            if plan.lookback > plan.reach and (is_last or untrimmed >= len(parts[0].rows)):
                table = SlotTable.concat(parts)
                series = table.make_series(plan)
                latest = find_extremes(np.fmax, series.entity, series.time, len(names))
                cutoffs = advance_cutoffs(series, plan, cutoffs, np.fmin(earliest, latest), spare)
                parts, untrimmed = [table.take(find_kept_rows(series, plan, cutoffs))], 0
            if not is_last:
                yield
        return SlotTable.concat(parts), cutoffs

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


def _stop_at(end: bytes, records: Iterator[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    return takewhile(lambda record: record[0] < end, records)
