"""Histories, held by column: for each item's attribute, its least and greatest value."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, compact, offsets, renumber, spans
from qarma.core.base.errors import InputError
from qarma.core.base.kernels import kernel, step
from qarma.core.events.mapped import Column
from qarma.core.events.values import as_name

NO_POSITION = -1


class Keys(NamedTuple):
    """What identifies each history.

    | History                   | time         | position      |
    |---------------------------|--------------|---------------|
    | an entity's whole life    | NaN          | `NO_POSITION` |
    | an event with a time      | that time    | `NO_POSITION` |
    | an event without one      | NaN          | its position  |
    | a window                  | its end      | `NO_POSITION` |
    """

    entities: list[str]  # distinct names
    entity: Ints  # index into `entities`
    time: Floats
    position: Ints

    def take(self, rows: Ints) -> "Keys":
        entities, entity = compact(self.entities, self.entity[rows])
        return Keys(entities, entity, self.time[rows], self.position[rows])

    def distinct(self) -> tuple[Ints, Ints]:
        """Number the distinct keys as they first occur: their first rows, and each row's number."""
        if len(self.entities) == len(self.entity):
            rows = np.arange(len(self.entity))
            if (self.entity == rows).all():  # as in a small batch from many machines
                return rows, rows.astype(np.int32)
        if (self.position == NO_POSITION).all() and np.isnan(self.time).all():
            return self._number_entities()
        parts = (self.position, np.fmin(self.time, np.inf), self.entity)
        order = np.lexsort(parts)
        opens = np.zeros(len(order), np.bool_)
        opens[:1] = True
        for part in parts:
            ordered = part[order]
            opens[1:] |= ordered[1:] != ordered[:-1]
        first = order[opens]
        is_first = np.zeros(len(order), np.bool_)
        is_first[first] = True
        number = np.empty(len(order), np.int32)
        number[order] = (np.cumsum(is_first) - 1)[first][np.cumsum(opens) - 1]
        return np.flatnonzero(is_first), number

    def _number_entities(self) -> tuple[Ints, Ints]:
        """`distinct` for whole lives, as baskets are, which needs no sorting of the rows."""
        length = len(self.entity)
        first = np.full(len(self.entities), length)
        np.minimum.at(first, self.entity, np.arange(length))
        first = np.sort(first[first < length])
        number = np.empty(len(self.entities), np.int32)
        number[self.entity[first]] = np.arange(len(first))
        return first, number.take(self.entity)


class Cells(NamedTuple):
    """One column: the histories that have it, ascending, and their least and greatest values."""

    rows: Ints
    low: Floats
    high: Floats

    @classmethod
    def of(cls, rows: Ints, values: Floats | Ints | float = 0.0) -> Self:
        filled = np.full(len(rows), values, np.float64)
        return cls(rows.astype(np.int32), filled, filled)

    def take(self, chosen: Flags) -> "Cells":
        return Cells(self.rows[chosen], self.low[chosen], self.high[chosen])


@dataclass(frozen=True, eq=False)
class Histories:
    """A sparse table with a row for each history. Column `c` is `cells[starts[c]:starts[c+1]]`."""

    keys: Keys
    columns: list[Column]
    starts: Ints
    cells: Cells

    def __len__(self) -> int:
        return len(self.keys.entity)

    @classmethod
    def from_cells(cls, keys: Keys, columns: list[Column], column: Ints, cells: Cells) -> Self:
        """Merge cells given in any order, and any number of times."""
        column, rows, low, high = (
            np.require(array, dtype, ["C", "W", "A"])  # one layout, so one compiled version
            for array, dtype in zip((column, *cells), "iidd", strict=True)
        )
        for indices, limit in ((rows, len(keys.entity)), (column, len(columns))):
            if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
                raise ValueError("a cell lies outside the table")
        if not len(rows) == len(column) == len(low) == len(high):
            raise ValueError("the arrays of the cells differ in length")
        by_row = _counting_sort(rows, len(keys.entity))
        merged = Cells(np.empty_like(rows), np.zeros(len(rows)), np.zeros(len(rows)))
        has_values = bool(low.any() or high.any())  # plain baskets then never touch their zeros
        cells = Cells(rows, low, high)
        starts = offsets(_merge(by_row, column, len(columns), cells, merged, has_values))
        return cls(keys, columns, starts, Cells._make(array[: starts[-1]] for array in merged))

    @classmethod
    def concat(cls, parts: Iterable["Histories"], *, merge: bool = False) -> "Histories":
        """Stack tables, in their order. With `merge`, they may have histories in common."""
        entities: dict[str, int] = {}
        columns: dict[Column, int] = {}
        stacked: list[list[Any]] = []
        total = 0
        for part in chain([cls.empty()], parts):
            entity = renumber(part.keys.entities, entities)[part.keys.entity]
            column = np.repeat(renumber(part.columns, columns), np.diff(part.starts))
            rows, low, high = part.cells
            stacked.append([entity, *part.keys[2:], column, rows + np.int32(total), low, high])
            total += len(part)
        # One array at a time, and its parts let go, so that a snapshot is never held twice over.
        entity, time, position, column, rows, low, high = (
            np.concatenate([arrays.pop(0) for arrays in stacked]) for _ in range(7)
        )
        keys = Keys(list(entities), entity, time, position)
        if merge:
            first, number = keys.distinct()
            keys, rows = keys.take(first), number[rows]
        return cls.from_cells(keys, list(columns), column, Cells(rows, low, high))

    @classmethod
    def empty(cls) -> "Histories":
        none = np.zeros(0, np.int32)
        keys = Keys([], none, np.zeros(0), np.zeros(0, np.int64))
        return cls(keys, [], np.zeros(1, np.int64), Cells(none, np.zeros(0), np.zeros(0)))

    def select(self, wanted: Callable[[Column], bool]) -> "Histories":
        """Keep all histories, but only some columns."""
        chosen = np.flatnonzero(np.array([wanted(column) for column in self.columns], np.bool_))
        lengths = np.diff(self.starts)[chosen]
        kept, columns = spans(self.starts[chosen], lengths), [self.columns[c] for c in chosen]
        cells = Cells(self.cells.rows[kept], self.cells.low[kept], self.cells.high[kept])
        return Histories(self.keys, columns, offsets(lengths), cells)

    def with_columns(self, changed: Mapping[Column, Cells]) -> "Histories":
        """Add these columns, or put them in the place of its own. An empty column is left out."""
        if not changed:
            return self
        cells = {column: self.column(column) for column in self.columns} | dict(changed)
        filled = {column: own for column, own in cells.items() if len(own.rows)}
        starts = offsets(np.array([len(own.rows) for own in filled.values()], np.int64))
        parts = zip(Histories.empty().cells, *filled.values(), strict=True)
        return Histories(self.keys, list(filled), starts, Cells._make(map(np.concatenate, parts)))

    def take(self, chosen: Flags) -> "Histories":
        """Keep the chosen histories, in their order, and the columns that they have."""
        kept = chosen[self.cells.rows]
        renumbered = (np.cumsum(chosen) - 1).astype(np.int32)
        rows, low, high = self.cells.rows[kept], self.cells.low[kept], self.cells.high[kept]
        starts = np.searchsorted(np.flatnonzero(kept), self.starts)
        keys = self.keys.take(np.flatnonzero(chosen))
        used = np.flatnonzero(np.diff(starts))
        columns = [self.columns[index] for index in used.tolist()]
        cells = Cells(renumbered[rows], low, high)
        return Histories(keys, columns, np.append(starts[used], len(rows)), cells)

    def by_time(self) -> "Histories":
        """The same histories, the earliest first; those without a time last, in their order."""
        order = np.argsort(self.keys.time, kind="stable")
        cells = self.cells._replace(rows=np.argsort(order)[self.cells.rows])
        return Histories.from_cells(self.keys.take(order), self.columns, self.cell_columns(), cells)

    def of_entity(self, entity: str | int) -> "Histories":
        name = as_name(entity)
        if name not in self.keys.entities:
            raise InputError(f"there is no entity {name!r} in the data")
        return self.take(self.keys.entity == self.keys.entities.index(name))

    def cell_columns(self) -> Ints:
        """The column of every cell."""
        return np.repeat(np.arange(len(self.columns), dtype=np.int32), np.diff(self.starts))

    def column(self, column: Column) -> Cells:
        """The cells of a column; none if no history has it."""
        index = self._index.get(column)
        span = slice(0, 0) if index is None else slice(self.starts[index], self.starts[index + 1])
        return Cells(self.cells.rows[span], self.cells.low[span], self.cells.high[span])

    def read_cell(self, column: Column, row: int) -> tuple[float, float] | None:
        """One history's least and greatest value, if it has the column."""
        if (index := self._index.get(column)) is None:
            return None
        (start, end), (rows, low, high) = self.starts[index : index + 2].tolist(), self.cells
        at = start + row if end - start == len(self) else bisect_left(rows, row, start, end)
        return (low.item(at), high.item(at)) if at < end and rows[at] == row else None

    @cached_property
    def items(self) -> dict[str, list[Column]]:
        """Every item that some history has, with its columns, all sorted by name."""
        found: dict[str, list[Column]] = {}
        for column, length in zip(self.columns, np.diff(self.starts).tolist(), strict=True):
            if length and column.item and column.equals is None:
                found.setdefault(column.item, []).append(column)
        return {item: sorted(found[item], key=lambda c: c.attr or "") for item in sorted(found)}

    def rows_with(self, item: str) -> Ints:
        """The histories that have the item, ascending."""
        rows = [self.column(column).rows for column in self.items.get(item, [Column(item)])]
        return rows[0] if len(rows) == 1 else np.unique(np.concatenate(rows))

    @cached_property
    def _index(self) -> dict[Column, int]:
        return {column: index for index, column in enumerate(self.columns)}


@step
def _find_starts(key: Ints, starts: Ints) -> None:
    """Given zeros, fill in where each key's run would start in sorted order."""
    for value in key:
        starts[value + 1] += 1
    for value in range(1, len(starts)):
        starts[value] += starts[value - 1]


@kernel
def _counting_sort(key: Ints, limit: int) -> np.ndarray:
    """The order of the keys; equal ones keep theirs."""
    next_slot, order = np.zeros(limit + 1, np.int64), np.empty(len(key), np.uint32)
    _find_starts(key, next_slot)
    for index in range(len(key)):
        order[next_slot[key[index]]] = index
        next_slot[key[index]] += 1
    return order


@kernel
def _merge(
    by_row: np.ndarray, column: Ints, width: int, cells: Cells, merged: Cells, has_values: bool
) -> Ints:
    """Deal the cells out to their columns in the order `by_row`, and fold those of one row.

    Returns the length of each column in `merged`.
    """
    starts, lengths = np.zeros(width + 1, np.int64), np.zeros(width, np.int64)
    _find_starts(column, starts)
    rows, lows, highs = merged
    for cell in by_row:
        own, row = column[cell], cells.rows[cell]
        is_new = lengths[own] == 0 or rows[starts[own] + lengths[own] - 1] != row
        lengths[own] += is_new
        at = starts[own] + lengths[own] - 1
        rows[at] = row
        if has_values:
            # Adding 0.0 turns -0.0 into 0.0, which min and max would keep by order of arrival.
            least, greatest = cells.low[cell] + 0.0, cells.high[cell] + 0.0
            lows[at] = least if is_new else min(lows[at], least)
            highs[at] = greatest if is_new else max(highs[at], greatest)
    used = 0
    for number in range(width):  # close the gaps that folding left
        for source in range(starts[number], starts[number] + lengths[number]):
            rows[used] = rows[source]
            if has_values:
                lows[used], highs[used] = lows[source], highs[source]
            used += 1
    return lengths
