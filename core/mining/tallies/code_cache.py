"""The coded pieces of one search, which lie in the cache."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec
import numpy as np

from qarma.core.base.arrays import Floats, Ints, Words
from qarma.core.base.cache import Cache, make_key
from qarma.core.mining.tallies.coding import Coded
from qarma.core.mining.tallies.grid import Grid

POSITIVE, HEALTHY = 3, 4  # the blobs that hold their planes


class Totals(NamedTuple):
    positives: int
    healthy: int
    present: Ints
    below: Floats


class CodeCache:
    def __init__(self, cache: Cache, grid: Grid) -> None:
        self.cache, self.grid = cache, grid
        self._planes, self._index = int(grid.count_planes().sum()), make_key("shelf", grid)

    def list_keys(self) -> frozenset[str]:
        """The pieces that were here at the end of the last coding."""
        if not self.cache.has(self._index):
            return frozenset()
        return msgspec.msgpack.decode(self.cache.read(self._index)[0].data, type=frozenset[str])

    def remember_keys(self, keys: list[str]) -> None:
        self.cache.write(self._index, [msgspec.msgpack.encode(keys)])

    def put(self, key: str, coded: Coded) -> None:
        self.cache.write(key, [np.array(coded[:2], np.int64), *coded[2:]])

    def read_totals(self, key: str) -> Totals:
        counts, present, below = self.cache.read(key, range(POSITIVE))
        positives, healthy = counts.view(np.int64).tolist()
        return Totals(positives, healthy, present.view(np.int64), below.view(np.float64))

    def read_planes(self, keys: Iterable[str], kind: int) -> Iterator[Words]:
        for key in keys:
            yield self.cache.read(key, [kind])[0].view(np.uint64).reshape(self._planes, -1)
