"""Remines of a store that is filled directly, without a broker. The last release can run it too.

    python stored_remines.py FOLDER FIRST_MINUTE END_MINUTE ITEM...

It prints the seconds, and the processor seconds, of the remine that follows those readings.
"""

import os
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from qarma.core.base.cache import Cache
from qarma.core.base.subprocesses import Child
from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys
from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.mirror import list_pieces, locate_cache
from qarma.state.records import NEW
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot
from qarma.stream.remine import process
from qarma.stream.remine.handover import Failure, Handover

MACHINES, SENSORS, SHARDS, START = 1000, 20, 4, 1767571200
_WEARING, _FAILING = 30, 1 / 400  # readings before a failure; the share of readings that fail


def add_readings(folder: Path, first: int, end: int) -> None:
    """Each machine's readings of these minutes. Only the blocks are written, which remines read.

    Before a failure, one sensor rises from its machine's own level, and another's mean is higher.
    """
    columns = [Column(name, VALUE) for name in (*(f"s{n}" for n in range(SENSORS)), "failure")]
    with closing(Database(folder)) as database:
        for number in range(SHARDS):
            shard = Shard(database, number, lambda _: True)
            names = [f"machine-{n}" for n in range(number, MACHINES, SHARDS)]
            values, minutes = _make_values(number, first, end), np.arange(first, end)
            minute, entity = (
                np.repeat(minutes, len(names)),
                np.tile(range(len(names)), len(minutes)),
            )
            blocks = shard.bitmaps.place(np.full(len(minute), NEW))
            for block in np.unique(blocks).tolist():
                rows = np.flatnonzero(blocks == block)
                keys = Keys(names, entity, START + 60.0 * minute, np.full(len(minute), NO_POSITION))
                own = values[rows].T.ravel()
                cells = Cells(np.tile(np.arange(len(rows), dtype=np.int32), len(columns)), own, own)
                starts = np.arange(len(columns) + 1) * len(rows)
                part = Histories(keys.take(rows), columns, starts, cells)
                with shard.transaction() as batch:
                    shard.bitmaps.add(block, part, len(rows), None, batch)


def _make_values(shard: int, first: int, end: int) -> np.ndarray:
    lives, machines = np.random.default_rng(shard), MACHINES // SHARDS
    levels = lives.normal(0, 3, machines)
    fails = lives.random((end + _WEARING, machines)) < _FAILING
    fails[1:] &= ~fails[:-1]  # the last release would count two in a row as two failures
    wear = sum(fails[first + n : end + n] * (1 - n / _WEARING) for n in range(_WEARING))
    values = np.random.default_rng([shard, first]).normal(50, 1, (end - first, machines, SENSORS))
    values[..., 0] += levels + 8 * wear
    values[..., 1] += 1.5 * wear
    return np.dstack([values.round(3), fails[first:end]]).reshape(-1, SENSORS + 1)


def remine(folder: Path, derive: list[str]) -> None:
    """As a worker does that has just started. It revises the file `rules`."""
    options = Options.of(target="failure>=1", horizon="15m", derive=derive)
    cache, rules = Cache(locate_cache(folder)), folder / "rules"
    with closing(Database(folder)) as database, closing(Snapshot(folder)) as snapshot:
        shards = (Shard(database, number, lambda _: True) for number in range(SHARDS))
        listing = [own for shard in shards for own in list_pieces(shard, cache, snapshot) if own]
        snapshot.file.flush()
        handover = Handover(options, cache.folder, listing, snapshot.file.fileno())
        child = Child(process.run_job, "the remine", share=[handover.snapshot])
    corrections = [process.Corrections()] if "corrections" in process.Job._fields else []
    previous = rules.read_bytes() if rules.exists() else b""
    child.send(process.Job(handover, [], previous, 0, 0, True, *corrections))
    while isinstance(answer := child.receive(), float):
        pass
    child.kill()
    assert not isinstance(answer, Failure), answer
    rules.write_bytes(answer if isinstance(answer, bytes) else answer[0])


if __name__ == "__main__":
    add_readings(store := Path(sys.argv[1]), *map(int, sys.argv[2:4]))
    started, used = time.perf_counter(), sum(os.times()[:4])
    remine(store, sys.argv[4:])
    print(time.perf_counter() - started, sum(os.times()[:4]) - used)
