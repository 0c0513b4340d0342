"""Histories as bytes: on the shards topic, in the store, and between workers.

One Roaring bitmap says which history has which column: bit `column * histories + history`. So
each column's bitmap is a run of it, and the values follow in the order of the bits.
"""

from array import array

import msgspec
import numpy as np
from pyroaring import BitMap

from qarma.core.base.packing import Format, raw
from qarma.core.events.mapped import Column
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys

MAX_BITS = 2**32  # all that a Roaring bitmap holds


class _Segment(msgspec.Struct, array_like=True):
    entities: list[str]
    entity: bytes
    time: bytes
    position: bytes
    items: list[str]
    attrs: list[str | None]
    equals: dict[int, float]  # for the few columns that have it
    bitmap: bytes
    high: bytes
    low: bytes | None  # None if it equals `high`, as it does for single readings


_FORMAT = Format("segment", b"S", 1, _Segment)


def fits(histories: Histories) -> bool:
    return len(histories) * len(histories.columns) <= MAX_BITS


def pack_segment(histories: Histories) -> bytes:
    keys, (rows, low, high) = histories.keys, histories.cells
    if not fits(histories):
        raise ValueError("too many histories and columns for one segment")
    bits = histories.cell_columns().astype(np.int64) * len(histories) + rows
    bitmap = BitMap(array("I", bits.astype(np.uint32).tobytes()))
    bitmap.run_optimize()
    items, attrs, equals = zip(*histories.columns, strict=True) if histories.columns else ((),) * 3
    segment = _Segment(
        keys.entities,
        raw(keys.entity, "<i4"),
        raw(keys.time, "<f8"),
        raw(keys.position, "<i8"),
        list(items),
        list(attrs),
        {number: value for number, value in enumerate(equals) if value is not None},
        bitmap.serialize(),
        raw(high, "<f8"),
        None if np.array_equal(low, high) else raw(low, "<f8"),
    )
    return _FORMAT.pack(segment)


def unpack_segment(packed: bytes) -> Histories:
    """Check everything that a kernel or the store would rely on."""
    body, require = _FORMAT.unpack(packed), _FORMAT.require
    entity = _FORMAT.indices(body.entity, len(body.entities))
    time = _FORMAT.array(body.time, "<f8", len(entity))
    position = _FORMAT.array(body.position, "<i8", len(entity))
    require(not np.isinf(time).any() and (position >= NO_POSITION).all(), "a key is out of range")
    require(len(set(body.entities)) == len(body.entities), "an entity is listed twice")
    require(max(map(len, body.entities), default=0) < 2**14, "an entity's name is too long")

    require(len(body.items) == len(body.attrs), "the columns do not add up")
    equals = map(body.equals.get, range(len(body.items)))
    # tuple.__new__ spares a call to Column's own for each of thousands of columns.
    columns = [tuple.__new__(Column, c) for c in zip(body.items, body.attrs, equals, strict=True)]
    require(len(set(columns)) == len(columns), "a column is listed twice")
    require(np.isfinite(list(body.equals.values())).all(), "a value is not finite")

    high = _FORMAT.array(body.high, "<f8")
    low = high if body.low is None else _FORMAT.array(body.low, "<f8", len(high))
    require(np.isfinite(low).all() and np.isfinite(high).all(), "a value is not finite")
    require((low <= high).all(), "a minimum is above its maximum")
    try:
        bitmap = BitMap.deserialize(body.bitmap)
    except (ValueError, IndexError):
        bitmap = None
    require(bitmap is not None and len(bitmap) == len(high), "its bitmap is wrong")
    bits = np.array(bitmap.to_array() if bitmap else [], np.int64)
    firsts = np.arange(len(columns) + 1) * len(entity)
    starts = np.searchsorted(bits, firsts)
    require(starts[-1] == len(bits) and (np.diff(bits) > 0).all(), "its bitmap is wrong")
    rows = (bits - np.repeat(firsts[:-1], np.diff(starts))).astype(np.int32)
    keys = Keys(body.entities, entity, time, position)
    return Histories(keys, columns, starts, Cells(rows, low, high))
