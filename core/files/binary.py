"""Reads Parquet, Avro and xlsx."""

import io
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.options import MissingExtra
from qarma.core.events.tables import Table
from qarma.core.events.values import brief, number_text
from qarma.core.files import numbers
from qarma.core.files.delimited import Grid, grid_of_rows
from qarma.core.files.header import Row, find_header
from qarma.core.files.source import InputFile
from qarma.core.files.time_ranges import fits_python

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def read_parquet(data: bytes, name: str) -> Grid | Table:
    try:
        frame = pl.read_parquet(io.BytesIO(data))
    except (OSError, *POLARS_ERRORS) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from None
    return make_parquet_grid(frame, name)


def make_parquet_grid(frame: pl.DataFrame, name: str, first_row: int = 0) -> Grid | Table:
    rows = first_row + np.arange(len(frame))
    frame = frame.drop("__index_level_0__", strict=False)  # pandas' row numbers
    for column in frame:
        if not fits_python(column):
            raise InputError(
                f"{name}: {brief(column.name)} holds a time outside the years 1 to 9999, or a "
                "duration of millions of years; is it written in the wrong unit?"
            )
    if any(kind.is_nested() for kind in frame.dtypes):
        return Table(name, len(frame), records=frame.to_dicts(), rows=rows)
    frame = frame.with_columns(
        # By way of text, so that 0.1 stays 0.1 and not 0.10000000149.
        pl.col(pl.Float32).cast(pl.String).cast(pl.Float64),
        pl.col(pl.Categorical, pl.Enum, pl.Time, pl.Null, pl.Boolean).cast(pl.String),
    )
    names = [column.strip() for column in frame.columns]
    return Grid(names, frame.get_columns(), rows + 1, ",")


def read_avro(data: bytes, name: str) -> Table:
    try:
        from qarma.core.events.wrapping.avro import read_container

        records = list(read_container(data))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return Table(name, len(records), records=records)


def make_sheet_grid(cells: list[list[Any]], file: InputFile) -> Grid:
    """Only text cells say what the decimal mark is. The numbers are then written with it."""
    texts = pl.Series([cell for row in cells for cell in row if type(cell) is str], dtype=pl.String)
    marks = numbers.proven_marks(numbers.tidied(texts.unique()))
    mark = file.layout.decimal or ("comma" if marks == {"comma"} else None)
    rows = format_rows(cells, mark)
    head = rows[: 60 + (file.layout.header_line or 0)]
    names, skipped = find_header(head, file)
    return grid_of_rows(names, rows[skipped:], ",", file)._replace(decimal=mark)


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
        if not isinstance(cell, float):
            return str(cell)
        return number_text(cell).replace(".", ",") if mark == "comma" else number_text(cell)

    return [(line, list(map(format_cell, row))) for line, row in enumerate(cells, 1)]
