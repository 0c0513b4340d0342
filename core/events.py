"""Mapped events, held as arrays: what readers and intake hand on."""

from dataclasses import dataclass
from typing import NamedTuple

from qarma.core.arrays import Flags, Floats, Ints

VALUE = "value"


class Column(NamedTuple):
    """An item's attribute; or, without `attr`, the item's bare presence.

    With `equals`, the column marks the histories in which the attribute took that very value.
    The empty item name is reserved for the times that windows keep.
    """

    item: str
    attr: str | None = None
    equals: float | None = None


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
