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
from qarma.core.events.times import looks_like_time
from qarma.core.files.header import ROWS_SAMPLED, Row, filled, find_header, holds_data
from qarma.core.files.options import SPACES, FileOptions
from qarma.core.files.quoting import blank_quoted, detect_quoting, requote, unquote_lines
from qarma.core.files.source import InputFile, Uneven

_CANDIDATES = ("\t", ";", "::", "|", ",", SPACES)  # on a tie, a comma is likelier to be decimal
_SAMPLE_BYTES = 1 << 20  # enough to reach past a preamble, even in a wide file
_MOST_REPEATS = 100  # of a column's name in the text, which may also be a value
_NEARLY = 0.88  # as regular as the best delimiter
_UNIT = "\x1f"  # stands in for `::`, since both readers split at one character

csv.field_size_limit(1 << 30)


class Grid(NamedTuple):
    names: list[str]
    columns: list[pl.Series]
    lines: Ints
    delimiter: str
    decimal: str | None = None  # the decimal mark, where the format has settled it
    notes: Sequence[list[str]] = ()  # the rows that came before the data
    is_rearranged: bool = False  # a later header had other columns
    is_bare: bool = False  # no cell has blanks to strip, and the empty ones are null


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
    sample = list(islice(head, ROWS_SAMPLED + (file.layout.header_line or 0)))
    names, skipped = find_header(sample, file)
    last_skipped = sample[skipped - 1][0] if skipped else 0
    body = b"".join(data.split(b"\n", last_skipped)[last_skipped:])
    if body.endswith(b"\n\n") or not body.endswith(b"\n"):
        body = body.rstrip(b"\n") + b"\n"
    notes = [cells for _, cells in sample[:skipped] if filled(cells)]
    is_one = not _starts_again(body, separator, names, notes)
    if is_one and (columns := _read_regular(body, separator, len(names))) is not None:
        lines = last_skipped + 1 + np.arange(len(columns[0]))
        return Grid(
            names, columns, lines, delimiter, notes=notes, is_bare=_is_bare(body, separator)
        )
    rows = islice(rows_of(data, separator, file.name), skipped, None)
    return grid_of_rows(names, rows, delimiter, file, notes)


def _is_bare(body: bytes, separator: str) -> bool:
    """A quoted cell may hold a line break, and Unicode has more blanks."""
    return body.isascii() and not any(
        sign.encode() in body for sign in set(' \t\v\f\r"') - {separator}
    )


def _starts_again(
    body: bytes, separator: str, names: list[str], notes: Sequence[list[str]]
) -> bool:
    """Whether a header comes again, with notes or other columns. A plain repeat does no harm."""
    mark, at = max(names, key=len).encode(), -1
    for _ in range(_MOST_REPEATS if mark else 0):
        if (at := body.find(mark, at + 1)) < 0:
            break
        line = body[body.rfind(b"\n", 0, at) + 1 : body.find(b"\n", at)]
        cells = [c.strip() for _, row in rows_of(line, separator, "", strict=False) for c in row]
        if _is_header(cells, names) and (len(notes) > 1 or cells != names):
            return True
    return False


def _is_header(cells: list[str], names: list[str]) -> bool:
    known = set(filter(None, names)).intersection(map(str.strip, cells))
    return len(known) > max(len(names) / 2, 1)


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
    if not _starts_again(data, separator, first.names, first.notes):
        columns = None if b'"' in data else read([column.dtype for column in first.columns])
        if columns := columns or read():
            lines = lines_before + 1 + np.arange(len(columns[0]))
            return first._replace(columns=columns, lines=lines, is_bare=_is_bare(data, separator))
    rows = ((lines_before + line, cells) for line, cells in rows_of(data, separator, file.name))
    grid = grid_of_rows(first.names, rows, delimiter, file, first.notes)
    if grid.is_rearranged or first.is_rearranged:
        raise Uneven(f"{file.name} changes its columns")
    return grid


def detect_delimiter(data: bytes) -> str:
    """Pick the one that splits the most of the first rows into the same number of cells."""

    def rate(delimiter: str) -> tuple[float, int]:
        sample, separator = with_single_separator(_cut_head(data, 1 << 16), delimiter)
        rows = islice(rows_of(sample, separator, "", strict=False), ROWS_SAMPLED)
        widths = [_count_cells(cells, delimiter) for _, cells in rows if filled(cells)]
        if not (counts := Counter(width for width in widths if width > 1)):
            return 0.0, 0
        # Rows that split unevenly still speak for a delimiter more than those that do not split.
        ((width, count),) = counts.most_common(1)
        score = (count + counts.total()) / len(widths)
        return score * (0.6 if delimiter == SPACES else 0.9 if delimiter == "," else 1), width

    rated = {delimiter: rate(delimiter) for delimiter in _CANDIDATES}
    score, width = rated[best := max(rated, key=lambda delimiter: rated[delimiter][0])]
    if score <= 0.5:
        return ","
    # A stray sign in each line splits it evenly too, but only in two.
    rivals = [d for d in rated if d != SPACES and rated[d][0] >= _NEARLY * score and width == 2]
    rivals = [d for d in rivals if best == "\t" or d != ","]
    return max([best, *rivals], key=lambda delimiter: rated[delimiter][1])


def _count_cells(cells: list[str], delimiter: str) -> int:
    """A list of times has one column, though each has a space in it."""
    line = " ".join(cells)
    return 1 if delimiter == SPACES and ":" in line and looks_like_time(line) else len(cells)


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


def grid_of_rows(
    names: list[str],
    rows: Iterable[Row],
    delimiter: str,
    file: InputFile,
    notes: Sequence[list[str]] = (),
) -> Grid:
    """Exports that were joined end to end have their `notes` again, and perhaps other columns."""
    name, header, names, places = file.name, names, list(names), None
    known_notes = {tuple(cells[: filled(cells)]) for cells in notes}
    has_comments = any(cells[0].startswith("#") for cells in notes)
    table, lines, short, is_rearranged = [], [], [], False
    for line, cells in rows:
        if not any(map(str.strip, cells)):
            continue
        if _is_header(cells, names) and not any(map(holds_data, cells)):
            header = [cell.strip() for cell in cells]
            names += [each for each in dict.fromkeys(header) if each not in names and each]
            is_same = header == names[: len(header)]
            places = None if is_same else [header.index(n) if n in header else -1 for n in names]
            is_rearranged |= not is_same
            continue
        if cells[0].startswith("#") and (
            len(cells) < len(header) or (has_comments and not any(map(holds_data, cells)))
        ):
            continue
        if len(notes) > 1 and tuple(cells[: filled(cells)]) in known_notes:
            continue
        if len(cells) > len(header) and filled(cells) > len(header):
            raise InputError(
                f"{name}, line {line} has {filled(cells)} cells, but there are {len(header)} "
                "columns; quote text that holds the delimiter, or check --delimiter and --quoting"
            )
        if len(cells) < len(header) and len(cells) < filled(header):
            short.append(line)
        table.append([cells[n] if 0 <= n < len(cells) else "" for n in places] if places else cells)
        lines.append(line)
    if short and delimiter == SPACES:
        raise InputError(f"{name}, line {short[0]} has too few cells, and spaces do not show which")
    if short:
        file.notify(
            f"{name}, line {short[0]}: too few cells ({len(short):,} such rows); the rest count as "
            "missing"
        )
    columns = [
        pl.Series([row[n] if n < len(row) else "" for row in table], dtype=pl.String)
        for n in range(len(names))
    ]
    return Grid(names, columns, np.array(lines, np.int64), delimiter, None, notes, is_rearranged)
