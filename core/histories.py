"""Histories, held by column: for each item's attribute, its least and greatest value."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qarma.core.arrays import Flags, Floats, Ints, compact, offsets, renumber
from qarma.core.compiled import kernel
from qarma.core.errors import InputError
from qarma.core.events import Column
from qarma.core.values import as_name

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


class Cells(NamedTuple):
    """One column: the histories that have it, ascending, and their least and greatest values."""

    rows: Ints
    low: Floats
    high: Floats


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
        rows = np.asarray(cells.rows, np.int32)
        column = np.asarray(column, np.int32)
        for indices, limit in ((rows, len(keys.entity)), (column, len(columns))):
            if len(indices) and not 0 <= indices.min() <= indices.max() < limit:
                raise ValueError("a cell lies outside the table")
        if not len(rows) == len(column) == len(cells.low) == len(cells.high):
            raise ValueError("the arrays of the cells differ in length")
        rows, column, low, high = (
            np.require(array, dtype, ["C", "W", "A"])  # one layout, so one compiled version
            for array, dtype in zip((rows, column, *cells[1:]), "iidd", strict=True)
        )
        by_row = _counting_sort(rows, len(keys.entity), np.arange(len(rows), dtype=np.uint32))
        order = _counting_sort(column, len(columns), by_row)
        del by_row
        lengths, rows, low, high = _merge(order, column, len(columns), rows, low, high)
        return cls(keys, columns, offsets(lengths), Cells(rows, low, high))

    @classmethod
    def concat(cls, parts: Sequence["Histories"]) -> Self:
        """Stack one or more tables that have no history in common, such as shards."""
        entities: dict[str, int] = {}
        columns: dict[Column, int] = {}
        entity, column, rows, first = [], [], [], 0
        for part in parts:
            entity.append(renumber(part.keys.entities, entities)[part.keys.entity])
            column.append(np.repeat(renumber(part.columns, columns), np.diff(part.starts)))
            rows.append(part.cells.rows + np.int32(first))
            first += len(part)
        keys = Keys(
            list(entities),
            np.concatenate(entity),
            np.concatenate([part.keys.time for part in parts]),
            np.concatenate([part.keys.position for part in parts]),
        )
        cells = Cells(
            np.concatenate(rows),
            np.concatenate([part.cells.low for part in parts]),
            np.concatenate([part.cells.high for part in parts]),
        )
        return cls.from_cells(keys, list(columns), np.concatenate(column), cells)

    def take(self, chosen: Flags) -> "Histories":
        """Keep the chosen histories, in their order, and the columns that they have."""
        kept = chosen[self.cells.rows]
        renumbered = (np.cumsum(chosen) - 1).astype(np.int32)
        rows, low, high = self.cells.rows[kept], self.cells.low[kept], self.cells.high[kept]
        starts = np.searchsorted(np.flatnonzero(kept), self.starts)
        keys = self.keys.take(np.flatnonzero(chosen))
        used = np.flatnonzero(np.diff(starts))
        columns = [self.columns[index] for index in used.tolist()]
        return Histories(keys, columns, np.append(starts[used], len(rows)), Cells(renumbered[rows], low, high))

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


@kernel
def _counting_sort(key: Ints, limit: int, order: np.ndarray) -> np.ndarray:
    """Reorder the indices in `order` by their key, keeping the order of equal keys."""
    next_slot = np.zeros(limit + 1, np.int64)
    for value in key:
        next_slot[value + 1] += 1
    next_slot = np.cumsum(next_slot)
    result = np.empty_like(order)
    for index in order:
        result[next_slot[key[index]]] = index
        next_slot[key[index]] += 1
    return result


@kernel
def _merge(
    order: np.ndarray, column: Ints, width: int, row: Ints, low: Floats, high: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    """Fold cells that `order` sorts by column and row into one for each column and row."""
    lengths = np.zeros(width, np.int64)
    rows, lows, highs = np.empty_like(row), np.empty_like(low), np.empty_like(high)
    last, last_column = -1, -1
    for cell in order:
        # Adding 0.0 turns -0.0 into 0.0, which min and max would keep by order of arrival.
        least, greatest = low[cell] + 0.0, high[cell] + 0.0
        if column[cell] == last_column and row[cell] == rows[last]:
            lows[last], highs[last] = min(lows[last], least), max(highs[last], greatest)
        else:
            last, last_column = last + 1, column[cell]
            rows[last], lows[last], highs[last] = row[cell], least, greatest
            lengths[last_column] += 1
    return lengths, rows[: last + 1], lows[: last + 1], highs[: last + 1]
