"""Times the readings of a shard with derived items, in whichever release `qarma` is.

`derived.py` runs it with the item, the number of machines, the seconds that are stored of each, and
the readings in a batch. It prints the processor seconds of each kind of batch, and the values.
"""

import inspect
import json
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import plan_everything
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys
from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.shard import Shard

START, STORED_AT_ONCE, BATCHES = 1_767_225_600.0, 65_536, 40
NO_LIMIT = 1 << 40


class Feed:
    """Reading `n` is of machine `n % machines`, at second `n // machines`."""

    def __init__(self, database: Database, item: str, machines: int) -> None:
        self._shard, self._item, self._machines = Shard(database, 0, bool), item, machines
        self._plan = plan_everything([], Options.of(derive=item).data, Derivation())
        self._now = [START] * ("now" in inspect.signature(Shard.merge).parameters)
        self._rng, self.values = np.random.default_rng(0), list[str]()

    def _make(self, first: int, count: int, shift: float = 0.0) -> Histories:
        second, machine = np.divmod(np.arange(first, first + count), self._machines)
        names, entity = np.unique(machine, return_inverse=True)
        positions, times = np.full(count, NO_POSITION), START + second + shift
        keys = Keys([f"m{name}" for name in names], entity.astype(np.int32), times, positions)
        values = self._rng.normal(50, 10, count)
        cells = Cells(np.arange(count), values, values)
        return Histories.from_cells(keys, [Column("x", VALUE)], np.zeros(count, np.int32), cells)

    def store(self, count: int) -> None:
        for first in range(0, count, STORED_AT_ONCE):
            with self._shard.transaction() as batch:
                news = self._make(first, min(STORED_AT_ONCE, count - first))
                self._shard.merge(news, batch, *self._now)

    def take(self, first: int, count: int, shift: float = 0.0) -> tuple[float, float, float]:
        """The seconds for deriving; with merging and committing; and without a pause."""
        news, shard = self._make(first, count, shift), self._shard
        marks = [time.thread_time()]
        marks += [time.thread_time() for _ in shard.tails.load(news.keys, self._plan)]
        marks.append(time.thread_time())
        with shard.transaction() as batch:
            merged = shard.merge(news, batch, *self._now)().histories
            before = time.thread_time()
            derived = shard.tails.derive(merged, self._plan, NO_LIMIT).histories
            deriving = time.thread_time() - before + marks[-1] - marks[0]
        marks[-1] = time.thread_time()
        self.values += map(float.hex, derived.column(Column(self._item, VALUE)).high.tolist())
        return deriving, marks[-1] - marks[0], float(np.diff(marks).max())


def measure(item: str, machines: int, seconds: int, size: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
        feed, stored = Feed(database, item, machines), machines * seconds
        feed.store(stored)
        first = feed.take(stored, machines)
        starts = range(stored + machines, stored + machines + BATCHES * size, size)
        usual = zip(*(feed.take(start, size) for start in starts), strict=True)
        found = {"first": first, "usual": list(map(statistics.median, usual))}
        late = feed.take(stored - machines * (seconds // 100), 1, shift=0.5)
        return found | {"late": late, "values": feed.values}


if __name__ == "__main__":
    item = sys.argv[1]
    measure(item, 1, 9, 1)  # loads the kernels
    print(json.dumps(measure(item, *map(int, sys.argv[2:]))))
