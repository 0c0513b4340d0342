"""Cuts a small file out of a large one, which the reader then reads as it does any other."""

import codecs
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from qarma.core.base.arrays import Ints
from qarma.core.files.json_lines import looks_like_json
from qarma.core.files.parts import GZIP, PARQUET, PART_BYTES, is_plain_text, slice_parquet
from qarma.core.files.source import InputFile, as_utf8

_BLOCKS = 16  # from all over the file, since it may be sorted by machine
_LEAST_BLOCK = 1 << 15  # bytes; a smaller one might hold only a logger's settings


class Excerpt(NamedTuple):
    data: bytes
    lines: Ints | None = None  # the number that each line, or row of Parquet, had


def can_excerpt(file: InputFile) -> bool:
    """Parquet, or text with a line for each record."""
    try:
        if _is_parquet(file):
            return True
        with _open(file) as content:
            head = content.read(1 << 16)
    except (OSError, EOFError):
        return False
    if looks_like_json(head := head.removeprefix(codecs.BOM_UTF8)):
        return head.partition(b"\n")[0].rstrip().endswith(b"}")
    return is_plain_text(head[:200], file.layout) and b"\n" in head


def glimpse(file: InputFile, share: float, size: int, *, only_head: bool) -> Excerpt:
    """About this share of a file of this size. Its lines lose their numbers, but for the first."""
    if _is_parquet(file):
        frames = (frame.head(int(share * len(frame)) + 1) for frame, _, _ in slice_parquet(file))
        return Excerpt(_write_parquet(pl.concat(frames)))
    wanted = int(share * size / 2)
    step = max(wanted // _BLOCKS, _LEAST_BLOCK)
    with _open(file) as content:
        blocks = [content.read(max(wanted, _LEAST_BLOCK)) + content.readline()]
        while (
            blocks[0].count(b'"') % 2
            and len(blocks[0]) < PART_BYTES
            and (rest := content.readline())
        ):
            blocks[0] += rest
        for _ in range(count := 0 if only_head else min(wanted // step, _BLOCKS)):
            content.seek(size // (count + 1), io.SEEK_CUR)
            content.readline()
            block = content.read(step) + content.readline()
            # It may begin within a cell that has line breaks.
            blocks += [] if any(line.count(b'"') % 2 for line in block.split(b"\n")) else [block]
    return Excerpt(b"".join(blocks))


def pick_lines(file: InputFile, lines: Ints) -> Excerpt:
    """`lines` ascend from 1."""
    if _is_parquet(file):
        frames = (
            frame[
                lines[slice(*np.searchsorted(lines, [first + 1, first + len(frame) + 1]))]
                - first
                - 1
            ]
            for frame, first, _ in slice_parquet(file)
        )
        return Excerpt(_write_parquet(pl.concat(frames)), lines)
    picked, first = [codecs.BOM_UTF8], 1
    for data in _read_chunks(file):
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        own = lines[slice(*np.searchsorted(lines, [first, first + len(ends)]))] - first
        spans = zip(np.append(0, ends)[own].tolist(), ends[own].tolist(), strict=True)
        picked.append(b"".join(data[start:end] for start, end in spans))
        first += len(ends)
    return Excerpt(b"".join(picked), lines)


def _read_chunks(file: InputFile) -> Iterator[bytes]:
    with _open(file) as content:
        while raw := content.read(PART_BYTES):
            data = as_utf8(
                raw + content.readline(), file.name, file.layout.encoding, lambda _: None
            )
            yield data if data.endswith(b"\n") else data + b"\n"


def _read_start(file: InputFile) -> bytes:
    with Path(file.name).open("rb") as stored:
        return stored.read(len(PARQUET))


def _is_parquet(file: InputFile) -> bool:
    return _read_start(file) == PARQUET


def _open(file: InputFile) -> io.BufferedIOBase:
    is_packed = _read_start(file).startswith(GZIP)
    return gzip.GzipFile(file.name) if is_packed else Path(file.name).open("rb")


def _write_parquet(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(written := io.BytesIO())
    return written.getvalue()
