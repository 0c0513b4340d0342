"""Reads Parquet. A column of a type that holds no readings is left out, and the rest goes on."""

import io
import os
import re

import numpy as np
import polars as pl

from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role
from qarma.core.events.frames import name_time_index
from qarma.core.events.tables import Table
from qarma.core.events.values import brief
from qarma.core.files.binary import notify_left_out
from qarma.core.files.delimited import Grid
from qarma.core.files.parquet_types import (
    Simplifier,
    as_list,
    make_empty,
    name_unloadable,
    settle_zones,
)
from qarma.core.files.source import InputFile
from qarma.core.files.time_ranges import fits_python

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)

# Without these, polars panics at a zone such as +05:30 and at an interval. It has no arguments
# for them.
_LENIENCIES = ("POLARS_IGNORE_TIMEZONE_PARSE_ERROR", "POLARS_IMPORT_INTERVAL_AS_STRUCT")
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # as pandas writes it
# In Thrift, the head of a field that holds logical type 16. Adding 16 makes it the next field,
# which no reader knows, and so passes over.
_VARIANT_MARK = re.compile(rb"[\x1c\x5c](?=\x0c\x20(\x13\x01)?\x00\x00)")


def scan_parquet(source: str | bytes, file: InputFile) -> pl.LazyFrame:
    if unset := [name for name in _LENIENCIES if name not in os.environ]:
        os.environ.update(dict.fromkeys(unset, "1"))
        pl.Config.reload_env_vars()
    opened = io.BytesIO(source) if isinstance(source, bytes) else source
    scan = pl.scan_parquet(opened, glob=False, hive_partitioning=False)
    for name, kind in scan.collect_schema().items():
        if held := name_unloadable(kind):
            notify_left_out(file, name, held)
            scan = scan.with_columns(pl.lit(None).alias(name))
    return scan


def read_parquet(data: bytes, file: InputFile) -> Grid | Table:
    try:
        try:
            frame = scan_parquet(data, file).collect()
        except POLARS_ERRORS:
            frame = scan_parquet(_hide_new_types(data), file).collect()
    except (OSError, *POLARS_ERRORS) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{file.name} is a damaged Parquet file: {cause}") from None
    return make_parquet_grid(frame, file)


def _hide_new_types(data: bytes) -> bytes:
    """Take the marks of variants and of Arrow's own types out of the footer.

    One type that polars lacks keeps it from the whole file. Unmarked, a column is read as stored.
    """
    start = max(len(data) - 8 - int.from_bytes(data[-8:-4], "little"), 0)
    footer = data[start:].replace(b"ARROW:schema", b"ARROW:hidden")
    return data[:start] + _VARIANT_MARK.sub(lambda head: bytes([head[0][0] + 16]), footer)


def make_parquet_grid(frame: pl.DataFrame, file: InputFile, first_row: int = 0) -> Grid | Table:
    rows, simplifier = first_row + np.arange(len(frame)), Simplifier(file.roles)
    columns = {}
    for column in map(settle_zones, _settle_index(frame, file)):
        name = column.name
        if not fits_python(column):
            if file.roles.of(name.strip()) is not Role.IGNORE:
                raise InputError(
                    f"{file.name}: {brief(name)} holds a time outside the years 1 to 9999, or a "
                    "duration of millions of years; correct its unit, or drop it with --ignore"
                )
            column = make_empty(column)
        columns[name] = simplifier.simplify(column, name.strip())
    for name, held in simplifier.left_out.items():
        notify_left_out(file, name, held)
    flat = [column for column in columns.values() if isinstance(column, pl.Series)]
    if len(flat) == len(columns):
        flat = [each.cast(pl.String) if each.dtype == pl.Boolean else each for each in flat]
        return Grid([name.strip() for name in columns], flat, rows + 1, ",")
    lists = map(as_list, columns.values())
    records = [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
    return Table(file.name, len(frame), records=records, rows=rows)


def _settle_index(frame: pl.DataFrame, file: InputFile) -> pl.DataFrame:
    for level in filter(_UNNAMED_INDEX.fullmatch, frame.columns):
        kind, name = frame[level].dtype, None
        if file.roles.of(level) is not Role.DATA:
            continue
        if kind in (pl.Datetime, pl.Date):
            name = name_time_index(frame.columns, file.roles, file.name, file.notify)
        elif not kind.is_integer():  # row numbers are no loss
            file.notify(f"{file.name}: pandas' index has no name, and is left out")
        frame = frame.rename({level: name}) if name else frame.drop(level)
    return frame
