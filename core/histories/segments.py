"""Histories as bytes: on the shards topic, in the store, and between workers.

One Roaring bitmap says which history has which column: bit `column * histories + history`. So
each column's bitmap is a run of it, and the values follow in the order of the bits.
"""

import math
from array import array
from functools import lru_cache

import msgspec
import numpy as np
from pyroaring import BitMap

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.base.packing import Format, raw
from qarma.core.events.mapped import Column
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys

MAX_BITS = 2**32  # all that a Roaring bitmap holds


class _Segment(msgspec.Struct, array_like=True):
    entities: list[str]
    entity: bytes
    time: bytes
    position: bytes
    items: tuple[str, ...]
    attrs: tuple[str | None, ...]
    equals: dict[int, float]  # for the few columns that have it
    bitmap: bytes
    high: bytes
    low: bytes | None  # None if it equals `high`, as it does for single readings


_FORMAT = Format("segment", b"S", 1, _Segment)
# By the number that `_check` returns:
_FAULTS = (
    "",
    "a key is out of range",
    "an index is out of range",
    "a value is not finite",
    "a minimum is above its maximum",
    "its bitmap is wrong",
)


def fits(histories: Histories) -> bool:
    return len(histories) * len(histories.columns) <= MAX_BITS


def pack_segment(histories: Histories) -> bytes:
    keys, (_, low, high) = histories.keys, histories.cells
    if not fits(histories):
        raise ValueError("too many histories and columns for one segment")
    bitmap = _make_bitmap(histories)
    items, attrs, equals = zip(*histories.columns, strict=True) if histories.columns else ((),) * 3
    segment = _Segment(
        keys.entities,
        raw(keys.entity, "<i4"),
        raw(keys.time, "<f8"),
        raw(keys.position, "<i8"),
        items,
        attrs,
        {number: value for number, value in enumerate(equals) if value is not None},
        bitmap.serialize(),
        raw(high, "<f8"),
        None if np.array_equal(low, high) else raw(low, "<f8"),
    )
    return _FORMAT.pack(segment)


def _make_bitmap(histories: Histories) -> BitMap:
    """Readings have most columns, so their bits come in a few long runs."""
    rows = np.ascontiguousarray(histories.cells.rows, np.int32)
    bits = _list_bits(len(histories), histories.starts, rows)
    (gaps,) = (bits[1:] - bits[:-1] != 1).nonzero()
    if 100 * (len(gaps) + 1) < len(bits):
        bitmap = BitMap()
        firsts, lasts = bits[np.append(0, gaps + 1)], bits[np.append(gaps, -1)]
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
            bitmap.add_range(first, last + 1)
    else:
        bitmap = BitMap(array("I", bits.tobytes()))
    bitmap.run_optimize()
    return bitmap


def unpack_segment(packed: bytes) -> Histories:
    """Check everything that a kernel or the store would rely on."""
    body, require = _FORMAT.unpack(packed), _FORMAT.require
    entity = _FORMAT.array(body.entity, "<i4")
    time = _FORMAT.array(body.time, "<f8", len(entity))
    position = _FORMAT.array(body.position, "<i8", len(entity))
    require(len(set(body.entities)) == len(body.entities), "an entity is listed twice")
    require(max(map(len, body.entities), default=0) < 2**14, "an entity's name is too long")
    columns = list(_make_columns(body.items, body.attrs, tuple(body.equals.items())))
    high = _FORMAT.array(body.high, "<f8")
    low = high if body.low is None else _FORMAT.array(body.low, "<f8", len(high))
    try:
        bitmap = BitMap.deserialize(body.bitmap)
    except (ValueError, IndexError):
        bitmap = None
    require(bitmap is not None and len(bitmap) == len(high), "its bitmap is wrong")
    bits = np.frombuffer(bitmap.to_array() if bitmap else bytearray(), np.uint32)
    require(len(bits) == len(high), "its bitmap is wrong")
    starts, rows = np.empty(len(columns) + 1, np.int64), np.empty(len(high), np.int32)
    fault = _check(len(body.entities), entity, time, position, low, high, bits, starts, rows)
    require(not fault, _FAULTS[fault])
    keys = Keys(body.entities, entity, time, position)
    return Histories(keys, columns, starts, Cells(rows, low, high))


@lru_cache(maxsize=8)  # one batch of readings mostly has the columns of the last
def _make_columns(
    items: tuple[str, ...], attrs: tuple[str | None, ...], marks: tuple[tuple[int, float], ...]
) -> list[Column]:
    _FORMAT.require(len(items) == len(attrs), "the columns do not add up")
    equals = map(dict(marks).get, range(len(items)))
    # tuple.__new__ spares a call to Column's own for each of thousands of columns.
    columns = [tuple.__new__(Column, c) for c in zip(items, attrs, equals, strict=True)]
    _FORMAT.require(len(set(columns)) == len(columns), "a column is listed twice")
    _FORMAT.require(all(math.isfinite(value) for _, value in marks), "a value is not finite")
    return columns


@kernel
def _list_bits(length: int, starts: Ints, rows: Ints) -> np.ndarray:
    bits = np.empty(len(rows), np.uint32)
    for column in range(len(starts) - 1):
        for cell in range(starts[column], starts[column + 1]):
            bits[cell] = column * length + rows[cell]
    return bits


@kernel
def _check(
    entities: int,
    entity: Ints,
    time: Floats,
    position: Ints,
    low: Floats,
    high: Floats,
    bits: np.ndarray,
    starts: Ints,
    rows: Ints,
) -> int:
    """Fill `starts` and `rows` from the bits. Returns a number in `_FAULTS`, or 0."""
    for row in range(len(entity)):
        if math.isinf(time[row]) or position[row] < NO_POSITION:
            return 1
        if not 0 <= entity[row] < entities:
            return 2
    for cell in range(len(high)):
        if not (math.isfinite(low[cell]) and math.isfinite(high[cell])):
            return 3
        if low[cell] > high[cell]:
            return 4
    cell, previous = 0, -1
    for column in range(len(starts) - 1):
        starts[column], first = cell, column * len(entity)
        while cell < len(bits) and previous < bits[cell] < first + len(entity):
            rows[cell], previous = bits[cell] - first, bits[cell]
            cell += 1
    starts[-1] = cell
    return 0 if cell == len(bits) else 5
