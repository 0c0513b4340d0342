"""Remines of a store that is filled directly, without a broker. Any release can run this module."""

import sys
from contextlib import closing
from pathlib import Path

import numpy as np

from qarma.core.alerts.model import Model
from qarma.core.base.cache import Cache
from qarma.core.distributed.coordinator import Coordinator, ask_here
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.questions import Sweep
from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.mirror import list_pieces, open_chunked
from qarma.state.records import NEW
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot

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
            time, entity = np.repeat(minutes, len(names)), np.tile(range(len(names)), len(minutes))
            blocks = shard.bitmaps.place(np.full(len(time), NEW))
            for block in np.unique(blocks).tolist():
                rows = np.flatnonzero(blocks == block)
                keys = Keys(names, entity, START + 60.0 * time, np.full(len(time), NO_POSITION))
                cells = Cells.of(np.tile(range(len(rows)), len(columns)), values[rows].T.ravel())
                starts = np.arange(len(columns) + 1) * len(rows)
                part = Histories(keys.take(rows), columns, starts, cells)
                with shard.transaction() as batch:
                    shard.bitmaps.add(block, part, len(rows), None, batch)


def _make_values(shard: int, first: int, end: int) -> np.ndarray:
    lives, machines = np.random.default_rng(shard), MACHINES // SHARDS
    levels = lives.normal(0, 3, machines)
    fails = lives.random((end + _WEARING, machines)) < _FAILING
    wear = sum(fails[first + n : end + n] * (1 - n / _WEARING) for n in range(_WEARING))
    values = np.random.default_rng([shard, first]).normal(50, 1, (end - first, machines, SENSORS))
    values[..., 0] += levels + 8 * wear
    values[..., 1] += 1.5 * wear
    return np.dstack([values.round(3), fails[first:end]]).reshape(-1, SENSORS + 1)


def remine(store: Path, folder: Path, derive: list[str]) -> None:
    """The folder has the cache, and the rule set that is revised."""
    options = Options.of(target="failure>=1", horizon="15m", derive=derive)
    cache, rules = Cache(folder / "cache"), folder / "rules"
    previous = Model.unpack(rules.read_bytes()) if rules.exists() else None
    with closing(Database(store)) as database, closing(Snapshot(folder)) as snapshot:
        shards = (Shard(database, number, lambda _: True) for number in range(SHARDS))
        listing = [own for shard in shards for own in list_pieces(shard, cache, snapshot) if own]
        snapshot.file.flush()
        chunked = open_chunked(cache, listing, snapshot.file.fileno(), options.threads)
    with Partition(chunked, options.data, options.threads) as partition:
        coordinator = Coordinator([ask_here(partition)], cache)
        rules.write_bytes(learn(coordinator, options, previous).pack())
        coordinator.ask(Sweep())


if __name__ == "__main__":
    remine(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
