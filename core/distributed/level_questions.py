"""The questions that mining asks: what the levels must cover, and then the codes."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial

import msgspec
import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.base.cache import make_key
from qarma.core.distributed.partition import Labels, Partition
from qarma.core.distributed.questions import Question
from qarma.core.events.mapped import Column
from qarma.core.mining.tallies.coding import Coded, code_histories
from qarma.core.mining.tallies.grid import Grid


class Extent(msgspec.Struct, array_like=True):
    """How many histories have a column, and the first levels of its lower and its upper side."""

    column: Column
    count: int
    lower: np.ndarray
    upper: np.ndarray


class Extents(msgspec.Struct):
    """Of the histories whose outcome is known."""

    items: dict[str, int]
    columns: list[Extent]

    @classmethod
    def join(cls, parts: Iterable["Extents"], levels: int) -> "Extents":
        items, columns = Counter[str](), dict[Column, Extent]()
        for part in parts:
            items.update(part.items)
            for own in part.columns:
                if (known := columns.setdefault(own.column, own)) is not own:
                    known.count += own.count
                    known.lower = np.union1d(known.lower, own.lower)[:levels]
                    known.upper = np.union1d(known.upper, own.upper)[:levels]
        return cls(dict(items), list(columns.values()))


class SendExtents(Question[Extents]):
    target: int
    levels: int  # for each side
    schema = Extents

    def answer(self, partition: Partition) -> Iterator[Extents]:
        def measure(labels: Labels) -> Extents:
            key = ("extents", labels.key, self.levels)
            return partition.remember(key, Extents, partial(self._measure, labels))

        yield Extents.join(partition.map(measure, partition.labels[self.target]), self.levels)

    def _measure(self, labels: Labels) -> Extents:
        histories, (_, known) = labels.piece.read(), labels.unpack()
        items = {item: int(known[histories.rows_with(item)].sum()) for item in histories.items}
        extents, is_all_known = [], known.all()
        for column in (column for own in histories.items.values() for column in own):
            rows, low, high = histories.column(column)
            if not is_all_known:
                low, high = low[known[rows]], high[known[rows]]
            extents.append(
                Extent(column, len(high), self._find_first(high), self._find_first(0.0 - low))
            )
        return Extents(items, extents)

    def _find_first(self, values: Floats) -> Floats:
        """The least distinct values. Any few that are distinct bound them, which spares a sort."""
        some = np.unique(values[: 32 * self.levels])
        if len(some) >= self.levels:
            values = values[values <= some[self.levels - 1]]
        return np.unique(values)[: self.levels]


class CodedPiece(msgspec.Struct):
    key: str
    coded: Coded | None  # None if the leader has it


class SendCodes(Question[CodedPiece]):
    target: int
    grid: Grid
    at_hand: frozenset[str]
    schema = CodedPiece

    def answer(self, partition: Partition) -> Iterator[CodedPiece]:
        of_grid, items = make_key(self.grid), set(self.grid.items)

        def code(labels: Labels) -> CodedPiece:
            if (key := make_key("codes", of_grid, labels.key)) in self.at_hand:
                return CodedPiece(key, None)
            histories = labels.piece.read(lambda column: column.item in items)
            return CodedPiece(key, code_histories(histories, *labels.unpack(), self.grid))

        return partition.map(code, partition.labels[self.target])
