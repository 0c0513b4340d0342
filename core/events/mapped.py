"""Mapped events, held as arrays: what readers and intake hand on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, compact, offsets, renumber

VALUE = "value"


class Column(NamedTuple):
    """An item's attribute; or, without `attr`, the item's bare presence.

    With `equals`, the column marks the histories in which the attribute took that very value.
    The empty item name is reserved for our own notes on a history, such as times.
    """

    item: str
    attr: str | None = None
    equals: float | None = None


FAILURE_END = Column("", " end")  # what the field of `--failure-end` says


@dataclass(frozen=True, eq=False)
class Events:
    """Events in the order of their arrival, and their cells: one for each value in an event."""

    entities: list[str]  # distinct names
    entity: Ints  # per event: index into `entities`
    time: Floats  # per event: epoch seconds or a plain number; NaN if it has none
    position: Ints  # per event: its row number or Kafka position; unique, at least 0
    is_transaction: Flags  # per event

    columns: list[Column]  # distinct, none with `equals`
    cell_event: Ints
    cell_column: Ints
    cell_value: Floats  # finite; 0 in a column without an attribute

    def __len__(self) -> int:
        return len(self.entity)

    @classmethod
    def from_runs(
        cls,
        entities: list[str],
        entity: Ints,
        time: Floats,
        position: Ints,
        is_transaction: Flags,
        runs: Iterable[tuple[list[Column], Ints, Ints, Floats]],
    ) -> Self:
        """Join runs of cells, each with a list of columns of its own."""
        columns: dict[Column, int] = {}
        event, column, value = [np.zeros(0, np.int32)], [np.zeros(0, np.int32)], [np.zeros(0)]
        for own_columns, cell_event, cell_column, cell_value in runs:
            column.append(renumber(own_columns, columns)[cell_column])
            event.append(cell_event.astype(np.int32, copy=False))
            value.append(cell_value)
        cells = np.concatenate(event), np.concatenate(column), np.concatenate(value)
        return cls(entities, entity, time, position, is_transaction, list(columns), *cells)

    @classmethod
    def concat(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        entities: dict[str, int] = {}
        entity = np.concatenate([renumber(part.entities, entities)[part.entity] for part in parts])
        firsts = offsets(np.array([len(part) for part in parts]))
        return cls.from_runs(
            list(entities),
            entity,
            np.concatenate([part.time for part in parts]),
            np.concatenate([part.position for part in parts]),
            np.concatenate([part.is_transaction for part in parts]),
            (
                (part.columns, part.cell_event + first, part.cell_column, part.cell_value)
                for part, first in zip(parts, firsts, strict=False)
            ),
        )

    def take(self, chosen: Flags) -> "Events":
        """Keep the chosen events, and only the entities and columns that they use."""
        (kept,) = chosen.take(self.cell_event).nonzero()
        entities, entity = compact(self.entities, self.entity[chosen])
        columns, cell_column = compact(self.columns, self.cell_column.take(kept))
        return Events(
            entities,
            entity,
            self.time[chosen],
            self.position[chosen],
            self.is_transaction[chosen],
            columns,
            (np.cumsum(chosen) - 1).take(self.cell_event.take(kept)),
            cell_column,
            self.cell_value.take(kept),
        )
