"""Splits delimited text into columns of strings.

Polars reads a regular file. One that it might misread goes to the standard library's reader,
which is slower but knows the line of every row.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role
from qarma.core.files.header import Row, filled, find_header
from qarma.core.files.options import SPACES, FileOptions
from qarma.core.files.quoting import blank_quoted, detect_quoting, requote, unquote_lines
from qarma.core.files.source import InputFile

_CANDIDATES = ("\t", ";", "::", "|", ",", SPACES)  # on a tie, a comma is likelier to be decimal
_SAMPLE_BYTES, _SAMPLE_ROWS = 1 << 20, 60  # enough to reach past a preamble, even in a wide file
_UNIT = "\x1f"  # stands in for `::`, since both readers split at one character

csv.field_size_limit(1 << 30)


class Grid(NamedTuple):
    names: list[str]
    columns: list[pl.Series]
    lines: Ints
    delimiter: str
    decimal: str | None = None  # the decimal mark, where the format has settled it


def standardize(
    data: bytes, options: FileOptions, detect: Callable[[bytes], str]
) -> tuple[bytes, str, str]:
    """Return the text in standard quoting, its delimiter, and the sign that now stands for that."""
    delimiter = options.delimiter
    if hint := re.match(rb'"?sep=(.)"?\n', data):  # Excel's own mark
        delimiter, data = delimiter or hint[1].decode(), data[hint.end() - 1 :]
    if not (options.quoting or options.delimiter):
        data = unquote_lines(data)
    quoting = options.quoting or detect_quoting(data)
    delimiter = delimiter or detect(blank_quoted(_cut_head(data, 1 << 16), quoting))
    data, separator = with_single_separator(data, delimiter)
    return data if separator == _UNIT else requote(data, quoting, separator), delimiter, separator


def read_delimited(data: bytes, file: InputFile) -> Grid:
    data, delimiter, separator = standardize(data, file.layout, detect_delimiter)
    head = rows_of(_cut_head(data), separator, file.name, strict=False)
    sample = list(islice(head, _SAMPLE_ROWS + (file.layout.header_line or 0)))
    names, skipped = find_header(sample, file)
    last_skipped = sample[skipped - 1][0] if skipped else 0
    body = data.split(b"\n", last_skipped)[last_skipped:]
    body_bytes = body[0].rstrip(b"\n") + b"\n" if body else b"\n"
    columns = _read_regular(body_bytes, separator, len(names))
    if columns is not None:
        return Grid(names, columns, last_skipped + 1 + np.arange(len(columns[0])), delimiter)
    rows = islice(rows_of(data, separator, file.name), skipped, None)
    return grid_of_rows(names, rows, delimiter, file)


def keep_layout(first: Grid, file: InputFile) -> Grid:
    """What `read_more` needs of a text's first part: no rows, and floats where it has fractions."""

    def has_fractions(name: str, cells: pl.Series) -> bool:
        is_plain = first.delimiter == "," and file.layout.decimal != "comma"
        if not is_plain or file.roles.of(name) is not Role.DATA:
            return False
        is_numeric = cells.cast(pl.Float64, strict=False).null_count() == cells.null_count()
        return is_numeric and cells.str.contains(".", literal=True).any()

    floats = map(has_fractions, first.names, first.columns)
    return first._replace(columns=[pl.Series(dtype=pl.Float64 if f else pl.String) for f in floats])


def read_more(data: bytes, first: Grid, lines_before: int, file: InputFile) -> Grid:
    """Read a later part of the text that began with `first`."""
    data, delimiter, separator = standardize(data, file.layout, lambda _: first.delimiter)
    read = partial(_read_regular, data.removesuffix(b"\n") + b"\n", separator, len(first.names))
    # Reading numbers at once is several times as fast as by way of strings.
    columns = None if b'"' in data else read([column.dtype for column in first.columns])
    columns = columns or read()
    if columns is not None:
        return Grid(first.names, columns, lines_before + 1 + np.arange(len(columns[0])), delimiter)
    rows = ((lines_before + line, cells) for line, cells in rows_of(data, separator, file.name))
    return grid_of_rows(first.names, rows, delimiter, file)


def detect_delimiter(data: bytes) -> str:
    """Pick the one that splits the most of the first rows into the same number of cells."""

    def regularity(delimiter: str) -> float:
        sample, separator = with_single_separator(_cut_head(data, 1 << 16), delimiter)
        rows = islice(rows_of(sample, separator, "", strict=False), _SAMPLE_ROWS)
        widths = [len(cells) for _, cells in rows if filled(cells)]
        counts = Counter(width for width in widths if width > 1)
        if not counts:
            return 0.0
        # Rows that split unevenly still speak for a delimiter more than those that do not split.
        score = (max(counts.values()) + counts.total()) / len(widths)
        return score * (0.6 if delimiter == SPACES else 0.9 if delimiter == "," else 1)

    best = max(_CANDIDATES, key=regularity)
    return best if regularity(best) > 0.5 else ","


def with_single_separator(data: bytes, delimiter: str) -> tuple[bytes, str]:
    if delimiter == "::":
        return data.replace(b"::", _UNIT.encode()), _UNIT
    if delimiter != SPACES:
        return data, delimiter
    if b'"' in data:
        data = re.sub(rb'("[^"]*")|[ \t]+', lambda m: m[1] or b" ", data)
        return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" "), SPACES
    return b"\n".join(b" ".join(line.split()) for line in data.split(b"\n")), SPACES


def _cut_head(data: bytes, size: int = _SAMPLE_BYTES) -> bytes:
    end = data.find(b"\n", size)
    return data if end < 0 else data[:end]


def rows_of(data: bytes, separator: str, name: str, strict: bool = True) -> Iterator[Row]:
    quoting: Any = csv.QUOTE_NONE if separator == _UNIT else csv.QUOTE_MINIMAL
    lines = io.StringIO(data.decode(), newline="\n")
    reader = csv.reader(
        lines, delimiter=separator, quoting=quoting, skipinitialspace=separator != " "
    )
    start = 1
    for cells in reader:
        # The reader takes the rest of the file for the last cell, if a quote is never closed.
        is_last = strict and reader.line_num > start and lines.tell() == len(lines.getvalue())
        if is_last and data.count(b'"') % 2:
            raise InputError(
                f"{name}, line {start}: a quote is opened and never closed; if quotes are plain "
                "signs here, pass --quoting none"
            )
        start = reader.line_num + 1
        yield reader.line_num, cells


def _read_regular(
    body: bytes, separator: str, width: int, kinds: Sequence[pl.DataType] = ()
) -> list[pl.Series] | None:
    """Return nothing unless each line is a row of exactly `width` cells."""
    has_quotes = separator != _UNIT and b'"' in body
    if has_quotes and f'{separator} "'.encode() in body:
        return None
    try:
        frame = pl.read_csv(
            body,
            has_header=False,
            separator=separator,
            quote_char='"' if has_quotes else None,
            infer_schema=False,
            schema_overrides=kinds or None,
        )
    except pl.exceptions.PolarsError:
        return None
    columns = frame.get_columns()
    separators = body.count(separator.encode())
    if has_quotes:
        separators -= sum(int(c.str.count_matches(separator, literal=True).sum()) for c in columns)
    lines = body.count(b"\n")
    is_regular = frame.shape == (lines, width) and separators == lines * (width - 1)
    return columns if is_regular else None


def grid_of_rows(names: list[str], rows: Iterable[Row], delimiter: str, file: InputFile) -> Grid:
    name, width = file.name, len(names)
    table, lines, short = [], [], []
    for line, cells in rows:
        if len(cells) > width and filled(cells) > width:
            raise InputError(
                f"{name}, line {line} has {filled(cells)} cells, but there are {width} columns; "
                "quote text that holds the delimiter, or check --delimiter and --quoting"
            )
        if not any(map(str.strip, cells)) or (cells[0].startswith("#") and len(cells) < width):
            continue
        if len(cells) < filled(names):
            short.append(line)
        table.append(cells[:width] + [""] * (width - len(cells)))
        lines.append(line)
    if short and delimiter == SPACES:
        raise InputError(f"{name}, line {short[0]} has too few cells, and spaces do not show which")
    if short:
        file.notify(
            f"{name}, line {short[0]}: too few cells ({len(short):,} such rows); the rest count as "
            "missing"
        )
    columns = [pl.Series([row[n] for row in table], dtype=pl.String) for n in range(width)]
    return Grid(names, columns, np.array(lines, np.int64), delimiter)
