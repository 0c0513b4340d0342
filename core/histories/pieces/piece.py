"""Some ten thousand histories in one cache entry, laid out so that a column can be read alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Words, offsets
from qarma.core.base.cache import Blob, Cache
from qarma.core.events.mapped import Column
from qarma.core.histories.pieces.digests import digest_contents, digest_keys, digest_names
from qarma.core.histories.table import Cells, Histories, Keys

_HEAD, _NAMES, _ENTITY, _TIME, _POSITION, _OF_ENTITIES, _OF_KEYS, _OF_CONTENTS, _STRIPS = range(9)
_STRIP_CELLS = 4096  # short columns share a strip, or baskets would need a blob for each item


class _Head(msgspec.Struct):
    histories: int
    columns: list[Column]
    starts: list[int]
    strips: list[int]  # strip s has the columns from [s] up to [s + 1]

    def is_full(self, first: int, end: int) -> bool:
        """Whether every history has these columns, so that their rows need not be stored."""
        return self.starts[end] - self.starts[first] == (end - first) * self.histories


@dataclass(frozen=True, eq=False)
class Piece:
    cache: Cache
    key: str  # it changes with the content

    @classmethod
    def store(cls, cache: Cache, histories: Histories, key: str | None = None) -> Self:
        keys, starts, (rows, low, high) = histories.keys, histories.starts, histories.cells
        strips = np.flatnonzero(np.diff(starts[:-1] // _STRIP_CELLS, prepend=-1)).tolist()
        head = _Head(len(histories), histories.columns, starts.tolist(), [*strips, len(starts) - 1])
        of_entities = digest_names(keys.entities)
        of_keys = digest_keys(keys, of_entities)
        blobs: list[Blob] = [
            *map(msgspec.msgpack.encode, (head, keys.entities)),
            *(np.asarray(array, dtype) for array, dtype in zip(keys[1:], "idl", strict=True)),
            of_entities,
            of_keys,
            digest_contents(histories, of_keys),
        ]
        for first, end in pairwise(head.strips):
            span = slice(starts[first], starts[end])
            blobs.append(b"" if head.is_full(first, end) else np.asarray(rows[span], np.int32))
            blobs += [b"" if np.array_equal(low[span], high[span]) else low[span], high[span]]
        return cls(cache, cache.write(key, blobs))

    def __len__(self) -> int:
        return self._head.histories

    @property
    def cells(self) -> int:
        return self._head.starts[-1]

    def count_cells(self) -> dict[Column, int]:
        return dict(zip(self._head.columns, np.diff(self._head.starts).tolist(), strict=True))

    def list_covering(self, columns: list[Column]) -> list[Column]:
        """Enough of these columns to tell which histories have any of them."""
        cells = self.count_cells()
        return [column for column in columns if cells[column] == len(self)][:1] or columns

    def read_keys(self) -> Keys:
        names, entity, time, position = self.cache.read(self.key, range(_NAMES, _POSITION + 1))
        entities = msgspec.msgpack.decode(names.data)
        return Keys(entities, entity.view(np.int32), time.view(np.float64), position.view(np.int64))

    def read(self, wanted: Callable[[Column], bool] | None = None) -> Histories:
        """All histories, with at least the columns that are wanted."""
        head = self._head
        chosen = [
            (number, first, end)
            for number, (first, end) in enumerate(pairwise(head.strips))
            if wanted is None or any(map(wanted, head.columns[first:end]))
        ]
        places = [_STRIPS + 3 * number + part for number, _, _ in chosen for part in range(3)]
        blobs, every_row = self.cache.read(self.key, places), np.arange(len(self), dtype=np.int32)
        rows = [
            np.tile(every_row, end - first) if head.is_full(first, end) else blob.view(np.int32)
            for blob, (_, first, end) in zip(blobs[::3], chosen, strict=True)
        ]
        none, lows, highs = np.zeros(0, np.uint8), blobs[1::3], blobs[2::3]
        low = high = np.concatenate([none, *highs]).view(np.float64)
        if any(map(len, lows)):
            lows = [own if len(own) else same for own, same in zip(lows, highs, strict=True)]
            low = np.concatenate(lows).view(np.float64)
        columns = [column for _, first, end in chosen for column in range(first, end)]
        return Histories(
            self.read_keys(),
            [head.columns[column] for column in columns],
            offsets(np.diff(head.starts)[columns]),
            Cells(np.concatenate([every_row[:0], *rows]), low, high),
        )

    def read_only(self, wanted: Callable[[Column], bool]) -> Histories:
        """Without the columns that merely share a strip with those that are wanted."""
        histories = self.read(wanted)
        return histories if all(map(wanted, histories.columns)) else histories.select(wanted)

    def digest_entities(self) -> Words:
        """One for each of its entities."""
        return self._read_words(_OF_ENTITIES)

    def digest_keys(self) -> Words:
        return self._read_words(_OF_KEYS)

    def digest_contents(self) -> Words:
        return self._read_words(_OF_CONTENTS)

    def _read_words(self, blob: int) -> Words:
        return self.cache.read(self.key, [blob])[0].view(np.uint64)

    @cached_property
    def _head(self) -> _Head:
        return msgspec.msgpack.decode(self.cache.read(self.key, [_HEAD])[0].data, type=_Head)
