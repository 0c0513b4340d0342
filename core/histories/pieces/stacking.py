"""Stacks tables and splits them, each in one pass over their cells."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qarma.core.base.arrays import Floats, Ints, offsets, renumber
from qarma.core.base.kernels import kernel
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Cells, Histories, Keys


def stack(parts: Sequence[Histories]) -> Histories:
    """`Histories.concat` for large parts. Where no value has a range, each is held once."""
    if len(parts) <= 1:
        return parts[0] if parts else Histories.empty()
    entities: dict[str, int] = {}
    columns: dict[Column, int] = {}
    entity = [renumber(part.keys.entities, entities)[part.keys.entity] for part in parts]
    time = np.concatenate([part.keys.time for part in parts])
    position = np.concatenate([part.keys.position for part in parts])
    keys = Keys(list(entities), np.concatenate(entity), time, position)
    numbers = [renumber(part.columns, columns) for part in parts]
    lengths = np.zeros(len(columns), np.int64)
    for part, number in zip(parts, numbers, strict=True):
        lengths[number] += np.diff(part.starts)
    starts = offsets(lengths)
    cells = _allocate(int(starts[-1]), all(part.cells.low is part.cells.high for part in parts))
    filled, first_row = starts[:-1].copy(), 0
    for part, number in zip(parts, numbers, strict=True):
        _copy_columns(*list_arrays(part), filled[number], first_row, *cells)
        filled[number] += np.diff(part.starts)
        first_row += len(part)
    return Histories(keys, list(columns), starts, cells)


def split(histories: Histories, part: Ints, count: int) -> list[Histories]:
    """Deal the histories out to `count` tables, in their order. Those of part -1 are left out."""
    part, width = part.astype(np.int32), len(histories.columns)
    order = np.argsort(part, kind="stable")
    firsts = np.searchsorted(part[order], np.arange(count + 1))
    new_row = np.empty(len(part), np.int32)
    new_row[order] = np.arange(len(part)) - firsts[part[order]]
    starts, rows, low, high = list_arrays(histories)
    lengths = _count_cells(starts, rows, part, count)
    places = offsets(lengths.ravel())
    cells = _allocate(int(places[-1]), histories.cells.low is histories.cells.high)
    _deal_cells(starts, rows, low, high, part, new_row, places.copy(), *cells)
    tables = []
    for number, own in enumerate(lengths):
        span, used = slice(places[number * width], places[(number + 1) * width]), own.nonzero()[0]
        high = cells.high[span]
        tables.append(
            Histories(
                histories.keys.take(order[firsts[number] : firsts[number + 1]]),
                [histories.columns[column] for column in used.tolist()],
                offsets(own[used]),
                Cells(cells.rows[span], high if cells.low is cells.high else cells.low[span], high),
            )
        )
    return tables


def pick(histories: Histories, chosen: np.ndarray) -> Histories:
    """`Histories.take` for large tables."""
    return split(histories, chosen.astype(np.int32) - 1, 1)[0]


def pad(histories: Histories, columns: Sequence[Column]) -> Histories:
    """Add those of the columns that it lacks, without cells."""
    own = set(histories.columns)
    missing = [column for column in columns if column not in own]
    starts = np.append(histories.starts, np.full(len(missing), histories.starts[-1]))
    return replace(histories, columns=histories.columns + missing, starts=starts)


def list_arrays(histories: Histories) -> tuple[Ints, Ints, Floats, Floats]:
    """The starts and the cells in one layout, so that a kernel has one compiled version."""
    starts, rows, low, high = (
        np.require(array, dtype, ["C", "W", "A"])
        for array, dtype in zip((histories.starts, *histories.cells), "lidd", strict=True)
    )
    return starts, rows, low, high


def _allocate(length: int, is_single: bool) -> Cells:
    high = np.empty(length)
    return Cells(np.empty(length, np.int32), high if is_single else np.empty(length), high)


@kernel
def _copy_columns(
    starts: Ints,
    rows: Ints,
    low: Floats,
    high: Floats,
    places: Ints,
    first_row: int,
    new_rows: Ints,
    new_low: Floats,
    new_high: Floats,
) -> None:
    for column in range(len(places)):
        shift = places[column] - starts[column]
        for cell in range(starts[column], starts[column + 1]):
            new_rows[cell + shift] = rows[cell] + first_row
            new_low[cell + shift], new_high[cell + shift] = low[cell], high[cell]


@kernel
def _count_cells(starts: Ints, rows: Ints, part: Ints, count: int) -> Ints:
    lengths = np.zeros((count, len(starts) - 1), np.int64)
    for column in range(len(starts) - 1):
        for cell in range(starts[column], starts[column + 1]):
            if part[rows[cell]] >= 0:
                lengths[part[rows[cell]], column] += 1
    return lengths


@kernel
def _deal_cells(
    starts: Ints,
    rows: Ints,
    low: Floats,
    high: Floats,
    part: Ints,
    new_row: Ints,
    places: Ints,
    new_rows: Ints,
    new_low: Floats,
    new_high: Floats,
) -> None:
    width = len(starts) - 1
    for column in range(width):
        for cell in range(starts[column], starts[column + 1]):
            if part[rows[cell]] >= 0:
                run = part[rows[cell]] * width + column
                at = places[run]
                new_rows[at], new_low[at], new_high[at] = new_row[rows[cell]], low[cell], high[cell]
                places[run] += 1
