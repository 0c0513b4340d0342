"""Reads Avro and xlsx."""

import io
from datetime import date, timedelta
from typing import Any

import polars as pl

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.fields import Role
from qarma.core.events.options import MissingExtra
from qarma.core.events.tables import Table
from qarma.core.events.values import brief, number_text
from qarma.core.events.wrapping.logical_types import make_time_of_day
from qarma.core.files import numbers
from qarma.core.files.delimited import Grid, grid_of_rows
from qarma.core.files.header import ROWS_SAMPLED, Row, filled, find_header
from qarma.core.files.source import InputFile


def notify_left_out(file: InputFile, field: str, held: str) -> None:
    if file.roles.of(field.strip()) is not Role.IGNORE:
        file.notify(f"{file.name}: {brief(field)} holds {held}, and is left out")


def read_avro(data: bytes, file: InputFile) -> Table:
    try:
        from qarma.core.events.wrapping.avro import read_container
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    records, left_out = read_container(data, file.name)
    for field in left_out:
        notify_left_out(file, field, "bytes")
    return Table(file.name, len(records), records=records)


def make_sheet_grid(cells: list[list[Any]], file: InputFile) -> Grid:
    """Only text cells say what the decimal mark is. The numbers are then written with it."""
    texts = pl.Series([cell for row in cells for cell in row if type(cell) is str], dtype=pl.String)
    marks = numbers.proven_marks(numbers.tidied(texts.unique()))
    mark = file.layout.decimal or ("comma" if marks == {"comma"} else None)
    rows = format_rows(cells, mark)
    head = rows[: ROWS_SAMPLED + (file.layout.header_line or 0)]
    names, skipped = find_header(head, file)
    for column in [n for n, name in enumerate(names) if file.roles.of(name) is Role.TIME_OF_DAY]:
        _write_as_clock(cells, rows, column)
    notes = [cells for _, cells in rows[:skipped] if filled(cells)]
    return grid_of_rows(names, rows[skipped:], ",", file, notes)._replace(decimal=mark)


def _write_as_clock(cells: list[list[Any]], rows: list[Row], column: int) -> None:
    """A time of day may be formatted as a duration, such as `[h]:mm`."""
    for given, (_, written) in zip(cells, rows, strict=True):
        if column < len(given) and isinstance(given[column], timedelta):
            written[column] = make_time_of_day(given[column] // timedelta.resolution, 10**6)


def read_xlsx(data: bytes, file: InputFile) -> list[list[Any]]:
    name, wanted = file.name, file.layout.sheet
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise MissingExtra(f"{name}: xlsx", "excel") from None
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheet_names if book.get_sheet_by_name(sheet).height]
        chosen = wanted or next(iter(sheets), None)
        if chosen not in sheets:
            hint = suggestion(chosen, sheets) if chosen else ""
            raise InputError(
                f"{name} has no sheet with data{f' called {chosen!r}' * bool(chosen)}{hint}"
            )
        cells = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"{name} is a zip file, but no xlsx that can be read: {error}") from None
    if len(sheets) > 1 and not wanted:
        file.notify(
            f"{name}: reading the sheet {chosen!r} of {len(sheets)}; choose another with --sheet"
        )
    return cells


def format_rows(cells: list[list[Any]], mark: str | None = None) -> list[Row]:
    def format_cell(cell: Any) -> str:
        if isinstance(cell, date):
            return cell.isoformat()
        if isinstance(cell, timedelta):
            cell = cell.total_seconds()
        if not isinstance(cell, float):
            return str(cell)
        return number_text(cell).replace(".", ",") if mark == "comma" else number_text(cell)

    return [(line, list(map(format_cell, row))) for line, row in enumerate(cells, 1)]
