"""Keeps the histograms true while pieces come and go.

Positives are counted in every cell. Healthy histories are counted in *rounds* of growing size, and
each round leaves out the cells that those before it ruled out. Each piece belongs to a round, so
its share can be given back exactly. If a cell that a round left out is no longer ruled out, its
cube is counted again.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import msgspec
import numpy as np

from qarma.core.base.arrays import Ints, Words
from qarma.core.base.cache import make_key
from qarma.core.mining.tallies.adding import Adder, Pass
from qarma.core.mining.tallies.code_cache import HEALTHY, POSITIVE, CodeCache
from qarma.core.mining.tallies.cubes import NONE, Cubes
from qarma.core.mining.tallies.histograms import CLOSED, Bar, find_corners

_ROUNDS = 6  # more would rule cells out sooner, but each keeps a corner for every cube
_FIRST_ROUND = 1.5  # times the healthy histories that rule out an antecedent which all meet


class HistogramCounts:
    def __init__(self, code_cache: CodeCache, cubes: Cubes) -> None:
        self._code_cache, self._cubes = code_cache, cubes
        self._key = make_key("ledger", code_cache.grid, make_key(cubes.axes.tobytes()))
        self._all, self._open = np.arange(len(cubes.axes)), np.zeros(cubes.axes.shape, np.int32)
        self._rounds: dict[str, int] = {}  # of each piece that is counted
        if code_cache.cache.has(self._key):
            rounds, *arrays = code_cache.cache.read(self._key)
            self._rounds = msgspec.msgpack.decode(rounds.data)
            self.hits, self.healthy, corners = (array.view(np.int32) for array in arrays)
            self._corners = corners.reshape(_ROUNDS, *cubes.axes.shape)
        else:
            self.hits, self.healthy = (np.zeros(cubes.cells[-1], np.int32) for _ in range(2))
            self._corners = np.full((_ROUNDS, *cubes.axes.shape), CLOSED, np.int32)

    def has(self, key: str) -> bool:
        return key in self._rounds

    def update(
        self, pieces: Mapping[str, int], bar: Bar, add: Adder, report: Callable[[float], None]
    ) -> None:
        """Count exactly these pieces, each given with the number of its healthy histories."""
        gone = {key: number for key, number in self._rounds.items() if key not in pieces}
        for key in gone:
            del self._rounds[key]
        new = self._assign_rounds(pieces, bar)
        self._rounds |= new
        done, expected = 0, 2 * (len(gone) + len(new)) + len(pieces)

        def read(keys: Sequence[str], kind: int) -> Iterator[Words]:
            nonlocal done
            for planes in self._code_cache.read_planes(keys, kind):
                report((done := done + 1) / expected)
                yield planes

        for changed, sign in ((gone, -1), (new, 1)):
            everything = Pass(self._cubes, self._all, self._open)
            add(everything, read(list(changed), POSITIVE), self.hits, sign)
            for number, corners in enumerate(self._corners):
                keys = [key for key, own in changed.items() if own == number]
                if (corners[:, 0] != CLOSED).any():
                    within = everything._replace(corners=corners)
                    add(within, read(keys, HEALTHY), self.healthy, sign)

        doubtful = self._find_doubtful(bar)
        self.healthy[np.repeat(np.isin(self._all, doubtful), np.diff(self._cubes.cells))] = 0
        for number, corners in enumerate(self._corners if len(doubtful) else ()):
            find_corners(self._cubes, doubtful, self.hits, self.healthy, bar, 1.0, corners)
            keys = [key for key, own in self._rounds.items() if own == number]
            add(Pass(self._cubes, doubtful, corners), read(keys, HEALTHY), self.healthy, 1)

        if gone or new or len(doubtful):
            rounds = msgspec.msgpack.encode(self._rounds)
            self._code_cache.cache.write(
                self._key, [rounds, self.hits, self.healthy, self._corners]
            )

    def _assign_rounds(self, pieces: Mapping[str, int], bar: Bar) -> dict[str, int]:
        """Each new piece goes to the first round that is short of healthy histories."""
        healthy = max(bar.total - bar.positives, 1)
        needed = bar.positives * (bar.denominator / max(bar.numerator, 1) - 1)
        ends = np.geomspace(np.clip(_FIRST_ROUND * needed, 1, healthy), healthy, _ROUNDS)
        room = np.diff(ends, prepend=0)
        for key, number in self._rounds.items():
            room[number] -= pieces[key]
        rounds = {}
        for key in sorted(pieces.keys() - self._rounds):  # digests, and so in no order of time
            rounds[key] = int(np.argmax(np.append(room[:-1] > 0, True)))
            room[rounds[key]] -= pieces[key]
        return rounds

    def _find_doubtful(self, bar: Bar) -> Ints:
        """The cubes with a cell that may be valid, and that some round left out."""
        needed = np.empty_like(self._open)
        find_corners(self._cubes, self._all, self.hits, self.healthy, bar, 0.0, needed)
        is_short = (needed < self._corners.max(axis=0)) & (self._cubes.axes != NONE)
        return np.flatnonzero(is_short.any(axis=1))
