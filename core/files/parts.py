"""Reads a large file a part at a time, each as the reader would read a small one."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

import polars as pl

from qarma.core.events.tables import Table
from qarma.core.files.delimited import Grid, keep_layout, read_more
from qarma.core.files.options import FileOptions
from qarma.core.files.parquet import POLARS_ERRORS, make_parquet_grid, scan_parquet
from qarma.core.files.reader import parse_text, split_file
from qarma.core.files.source import InputFile, Uneven, as_utf8

PART_BYTES = 8 << 20  # enough for polars to be quick, while several parts fit in memory
_BYTES_PER_VALUE = 6  # as text, so that a part of Parquet holds about as many values
_PACKING = 4  # about how much larger a packed file is, unpacked
GZIP, PARQUET = b"\x1f\x8b", b"PAR1"
_DECIMAL_COMMA, _QUOTED_DECIMAL_COMMA = re.compile(rb"\d,\d"), re.compile(rb'"[-+\d.]*\d,\d')

_Read = Callable[[], Grid | Table]


class Part(NamedTuple):
    """The parts of a file may be read at the same time."""

    read: _Read
    share: float  # of the file, up to the end of this part


def estimate_size(path: str) -> int:
    """In bytes of text; 0 unless it is a file that could be read twice."""
    try:
        if path == "-" or not Path(path).is_file():
            return 0
        with Path(path).open("rb") as file:
            is_packed = file.read(4).startswith((GZIP, PARQUET))
        return Path(path).stat().st_size * (_PACKING if is_packed else 1)
    except OSError:
        return 0


def read_parts(file: InputFile) -> Iterator[Part]:
    """Text and Parquet come in parts; other formats in one. The file's name is its path."""
    path = file.name
    try:
        with Path(path).open("rb") as stored:
            head, size = stored.peek(4), Path(path).stat().st_size
            content = gzip.GzipFile(fileobj=stored) if head.startswith(GZIP) else stored
            if head.startswith(PARQUET):
                for frame, first, share in slice_parquet(file):
                    yield Part(partial(make_parquet_grid, frame, file, first), share)
            elif is_plain_text(content.peek(200)[:200], file.layout) and not file.options.baskets:
                for read in _cut_text(content, file):
                    yield Part(read, stored.tell() / max(size, 1))
            else:
                yield Part(partial(split_file, content.read(), file), 1.0)
    except (OSError, EOFError, zlib.error, *POLARS_ERRORS) as error:
        raise Uneven(f"cannot read {path}: {error}") from None


def is_plain_text(head: bytes, files: FileOptions) -> bool:
    """Whether a line feed is the one byte, whatever stands before it."""
    is_wide = codecs.lookup(files.encoding or "ascii").name.startswith(("utf-16", "utf-32"))
    return not (is_wide or b"\0" in head or head.startswith((b"PK\x03\x04", b"Obj\x01", b"PAR1")))


def slice_parquet(file: InputFile) -> Iterator[tuple[pl.DataFrame, int, float]]:
    """Each with the number of its first row, and the share of the file that it reaches."""
    scan = scan_parquet(file.name, file)
    length, width = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
    step = max(PART_BYTES // _BYTES_PER_VALUE // max(width, 1), 1)
    for first in range(0, length, step):
        yield scan.slice(first, step).collect(), first, min((first + step) / length, 1)


def _cut_text(content: BufferedIOBase, file: InputFile) -> Iterator[_Read]:
    name, layout = file.name, file.layout
    first: Grid | Table | None = None
    lines, habits = 0, set[tuple[str, bool]]()

    def read_later(data: bytes, lines: int) -> Grid | Table:
        if isinstance(first, Grid):
            return read_more(data, first, lines, file)
        found = parse_text(data, file)
        if isinstance(found, Grid):
            raise Uneven(f"{name} changes its format after line {lines:,}")
        return found if found.lines is None else replace(found, lines=found.lines + lines)

    while raw := content.read(PART_BYTES):
        raw += content.readline()
        if isinstance(first, Grid | None) and raw.count(b'"') % 2:
            raw += _read_past_quote(
                content, f"{name} has a quote that stays open after line {lines:,}"
            )
        said: list[str] = []
        data = as_utf8(raw, name, layout.encoding, said.append)
        if first is None:
            first = parse_text(data, file)
            yield partial(lambda found: found, first)
            if isinstance(first, Grid):
                first = keep_layout(first, file)
        else:
            yield partial(read_later, data, lines)
        if said and ("legacy", True) not in habits:
            file.notify(re.sub(r"line \d+", "some text", said[0]))
        if not raw.isascii():
            habits.add(("legacy", bool(said)))
        if isinstance(first, Grid) and not layout.decimal and len(raw) >= PART_BYTES:
            habits.add(("comma", _has_decimal_commas(data, first.delimiter)))
        if len(habits) > len(dict(habits)):
            raise Uneven(f"{name} changes its encoding or its decimal mark after line {lines:,}")
        lines += data.count(b"\n")


def _read_past_quote(file: BufferedIOBase, otherwise: str) -> bytes:
    """The rest of a row that has a line break within quotes."""
    more = bytearray()
    while (line := file.readline()) and len(more) < PART_BYTES:
        more += line
        if line.count(b'"') % 2:
            return bytes(more)
    raise Uneven(otherwise)


def _has_decimal_commas(data: bytes, delimiter: str) -> bool:
    sign, pattern = (b'"', _QUOTED_DECIMAL_COMMA) if delimiter == "," else (b",", _DECIMAL_COMMA)
    return sign in data and bool(pattern.search(data))
