"""Reads Parquet and xlsx."""

import io
from collections.abc import Callable
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.tables import Table
from qarma.core.events.values import number_text
from qarma.core.files.delimited import Grid, grid_of_rows
from qarma.core.files.header import find_header
from qarma.core.files.options import FileOptions


def read_parquet(data: bytes, name: str) -> Grid | Table:
    try:
        frame = pl.read_parquet(io.BytesIO(data))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file: {error}") from None
    frame = frame.drop("__index_level_0__", strict=False)  # pandas' row numbers
    if any(kind.is_nested() for kind in frame.dtypes):
        return Table(name, len(frame), records=frame.to_dicts())
    frame = frame.with_columns(
        # By way of text, so that 0.1 stays 0.1 and not 0.10000000149.
        pl.col(pl.Float32).cast(pl.String).cast(pl.Float64),
        pl.col(pl.Categorical, pl.Enum, pl.Time, pl.Null, pl.Boolean).cast(pl.String),
    )
    names = [column.strip() for column in frame.columns]
    return Grid(names, frame.get_columns(), np.arange(1, len(frame) + 1), ",")


def read_xlsx(data: bytes, name: str, options: FileOptions, notify: Callable[[str], None]) -> Grid:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        raise InputError(
            f"{name}: xlsx needs the excel extra: install 'qarma-stream[excel]'"
        ) from None
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [sheet for sheet in book.sheet_names if book.get_sheet_by_name(sheet).height]
        chosen = options.sheet or next(iter(sheets), None)
        if chosen not in sheets:
            hint = suggestion(chosen, sheets) if chosen else ""
            raise InputError(
                f"{name} has no sheet with data{f' called {chosen!r}' * bool(chosen)}{hint}"
            )
        cells = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(f"{name} is a zip file, but no xlsx that can be read: {error}") from None
    if len(sheets) > 1 and not options.sheet:
        notify(
            f"{name}: reading the sheet {chosen!r} of {len(sheets)}; choose another with --sheet"
        )
    rows = [(line, [_format_cell(cell) for cell in row]) for line, row in enumerate(cells, 1)]
    names, skipped = find_header(rows[: 60 + (options.header_line or 0)], name, options, notify)
    return grid_of_rows(names, rows[skipped:], name, ",", notify)


def _format_cell(cell: Any) -> str:
    if isinstance(cell, date):
        return cell.isoformat()
    return number_text(cell) if isinstance(cell, float) else str(cell)
