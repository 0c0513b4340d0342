"""Gathers the cells of events, and gives each column its code."""

from array import array
from collections.abc import Callable

import numpy as np

from qarma.core.base.arrays import Floats, Ints, number_distinct
from qarma.core.base.errors import InputError
from qarma.core.events.mapped import Column
from qarma.core.events.values import brief, checked_name, fold_cached

Cell = tuple[tuple[str, str | None], float]


class CellBuffer:
    """Remembers the columns from one batch to the next, so that a small batch costs little.

    `admit` sees each column before its first use, and may refuse it with an `InputError`. Of the
    `exact` items, which may be "all", it also sees each value.
    """

    def __init__(
        self, admit: Callable[[list[Column]], None] | None, exact: list[str] | str | None
    ) -> None:
        self._admit, self._exact = admit, exact if admit else None
        self._columns: list[Column] = []
        self.codes: dict[tuple[str, str | None], int] = {}
        self.is_exact: list[bool] = []  # by the code of a column
        self.admitted: set[Cell] = set()  # of the exact items
        self._last_codes, self._exact_places = list[int](), list[int]()
        self.column, self.value = array("i"), array("d")  # per cell; `finish` drops a NaN

    def append(self, cells: list[Cell]) -> None:
        """Takes all of them, or none."""
        known = self.codes
        try:
            codes = [known[column] for column, _ in cells]
        except KeyError:
            codes = self._add_columns(cells)
        if self._exact:
            if codes != self._last_codes:  # events in a row mostly have the same fields
                self._last_codes = codes
                self._exact_places = [n for n, code in enumerate(codes) if self.is_exact[code]]
            for place in self._exact_places:
                if cells[place] not in self.admitted:
                    self._admit_values([cells[place]])
        self.column.fromlist(codes)
        self.value.fromlist([value for _, value in cells])

    def drop_from(self, first: int) -> None:
        del self.column[first:], self.value[first:]

    def finish(self, widths: Ints) -> tuple[list[Column], Ints, Ints, Floats]:
        """Hand over the columns in use, and each finite cell's event, column and value."""
        event = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        column, value = np.array(self.column), np.array(self.value)
        self.drop_from(0)
        if not (is_finite := np.isfinite(value)).all():
            (kept,) = is_finite.nonzero()
            event, column, value = event.take(kept), column.take(kept), value.take(kept)
        used, codes = number_distinct(column) if len(column) else (column, column)
        return [self._columns[code] for code in used.tolist()], event, codes, value

    def _add_columns(self, cells: list[Cell]) -> list[int]:
        """Return the codes of all these cells."""
        new = list(dict.fromkeys(column for column, _ in cells if column not in self.codes))
        for item, attr in new:
            check_field(item.partition("=")[0], item)
            check_field(attr or "", attr or "")
        columns = [Column(*column) for column in new]
        if self._exact:
            self._admit_values([cell for cell in cells if self._has_exact_values(*cell[0])])
        if self._admit:
            self._admit(columns)
        self._columns += columns
        for column in new:
            self.codes[column] = len(self.codes)
            self.is_exact.append(self._has_exact_values(*column))
        return [self.codes[column] for column, _ in cells]

    def _has_exact_values(self, item: str, attr: str | None) -> bool:
        exact = self._exact
        return bool(exact and item and attr and (exact == "all" or fold_cached(item) in exact))

    def _admit_values(self, cells: list[Cell]) -> None:
        if self._admit and cells:
            self._admit([Column(item, attr, value) for (item, attr), value in cells])
            self.admitted.update(cells)


def check_field(field: str, name: str) -> None:
    try:
        checked_name(name)
    except InputError as error:
        raise InputError(f"the field {brief(field)} {error}; drop it with --ignore") from None
