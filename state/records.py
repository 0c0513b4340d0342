"""History records: one for each history, to merge events into and to fire rules on.

A record is a CRC-32 of the rest, the number of its block, and its cells, ascending by column.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from rocksdict import WriteBatch
from zlib_ng.zlib_ng import crc32

from qarma.core.base.arrays import Flags, Floats, Ints, offsets
from qarma.core.base.kernels import kernel
from qarma.core.base.packing import Format, FormatError
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Cells, Histories, Keys
from qarma.state import keys
from qarma.state.database import Database

NEW = -1
_HEAD = struct.Struct("<Ii")
_CELL = np.dtype([("column", "<i4"), ("low", "<f8"), ("high", "<f8")])
_COLUMNS = Format("list of columns", b"C", 1, list[Column])


class Rows(NamedTuple):
    """Histories by row: row `r` has the cells from `starts[r]` up to `starts[r + 1]`."""

    starts: Ints
    column: Ints
    low: Floats
    high: Floats

    def row_numbers(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


class Records:
    """One shard's records, and the numbers by which they refer to columns."""

    def __init__(self, database: Database, shard: int) -> None:
        self._database, self._shard = database, shard
        stored = database.scan(keys.prefix(shard, keys.COLUMN))
        self.columns = [column for _, packed in stored for column in _COLUMNS.unpack(packed)]
        self._numbers = {column: number for number, column in enumerate(self.columns)}

    def by_row(self, histories: Histories, batch: WriteBatch) -> Rows:
        """Turn a table on its side, and number the columns that are new."""
        if new := [column for column in histories.columns if column not in self._numbers]:
            batch.put(
                keys.numbered(self._shard, keys.COLUMN, len(self.columns)), _COLUMNS.pack(new)
            )
            self._numbers.update((column, n) for n, column in enumerate(new, len(self.columns)))
            self.columns += new
        numbers = np.array([self._numbers[column] for column in histories.columns], np.int32)
        return transposed(histories, numbers)

    def by_column(self, history_keys: Keys, rows: Rows) -> Histories:
        """Make a table of the rows."""
        order = np.arange(len(rows.starts) - 1)
        starts, *cells = _transpose(len(self.columns), order.astype(np.int32), order, *rows)
        (used,) = (starts[1:] != starts[:-1]).nonzero()
        starts[: len(used)], starts[len(used)] = starts[used], starts[-1]
        columns = [self.columns[number] for number in used.tolist()]
        return Histories(history_keys, columns, starts[: len(used) + 1], Cells._make(cells))

    def to_table(self, records: Mapping[bytes, bytes]) -> Histories:
        """Of records by their keys."""
        rows, _ = self.decode(list(records.values()))
        return self.by_column(keys.to_histories(records), rows)

    def read(self, stored_keys: list[bytes]) -> tuple[Rows, Ints]:
        """Return the rows, empty where there is no record, and their blocks or `NEW`."""
        return self.decode(self._database.get_many(stored_keys))

    @staticmethod
    def block_of(record: bytes) -> int:
        if len(record) % _CELL.itemsize == _HEAD.size:
            checksum, block = _HEAD.unpack_from(record)
            if checksum == crc32(record[4:]) and block >= 0:
                return int(block)
        raise FormatError(f"the {_RECORD.name} is damaged: its checksum is wrong")

    def decode(self, records: list[bytes | None]) -> tuple[Rows, Ints]:
        if not any(records) and b"" not in records:  # as for most readings, which are new
            starts = np.zeros(len(records) + 1, np.int64)
            return Rows(starts, *Histories.empty().cells), np.full(len(records), NEW)
        blocks = [NEW if record is None else self.block_of(record) for record in records]
        lengths = [len(record) // _CELL.itemsize if record else 0 for record in records]
        bodies = [record[_HEAD.size :] for record in records if record]
        cells = np.frombuffer(b"".join(bodies), _CELL)
        column = cells["column"].copy()
        # As unsigned numbers, those below 0 are out of range too.
        is_inside = not len(column) or column.view("<u4").max() < len(self.columns)
        _RECORD.require(is_inside, "an index is out of range")
        rows = Rows(offsets(np.array(lengths)), column, cells["low"].copy(), cells["high"].copy())
        return rows, np.array(blocks)

    def write(
        self, stored_keys: list[bytes], rows: Rows, blocks: Ints, which: Ints, batch: WriteBatch
    ) -> None:
        """RocksDB is much quicker with keys that come in their order."""
        cells = np.empty(len(rows.column), _CELL)
        cells["column"], cells["low"], cells["high"] = rows[1:]
        packed, starts = cells.tobytes(), (rows.starts * _CELL.itemsize).tolist()
        put, numbers = batch.put, blocks.astype("<i4").view("V4").tolist()
        for row in sorted(which.tolist(), key=stored_keys.__getitem__):
            rest = numbers[row] + packed[starts[row] : starts[row + 1]]
            put(stored_keys[row], crc32(rest).to_bytes(4, "little") + rest)


_RECORD = Format("history record", b"H", 1, bytes)  # for its checks; records have their own head


def transposed(histories: Histories, numbers: Ints) -> Rows:
    """`numbers` gives each column the number by which the rows are to know it."""
    order = np.argsort(numbers)
    return Rows(*_transpose(len(histories), numbers, order, histories.starts, *histories.cells))


@kernel
def _transpose(
    count: int, numbers: Ints, order: Ints, starts: Ints, rows: Ints, low: Floats, high: Floats
) -> tuple[Ints, Ints, Floats, Floats]:
    row_starts = np.zeros(count + 1, np.int64)
    for row in rows:
        row_starts[row + 1] += 1
    row_starts = np.cumsum(row_starts)
    slots = row_starts.copy()
    columns, lows, highs = np.empty(len(rows), np.int32), np.empty_like(low), np.empty_like(high)
    for column in order:
        for cell in range(starts[column], starts[column + 1]):
            slot = slots[rows[cell]]
            columns[slot], lows[slot], highs[slot] = numbers[column], low[cell], high[cell]
            slots[rows[cell]] += 1
    return row_starts, columns, lows, highs


@kernel
def absorb(old: Rows, new: Rows) -> tuple[Rows, Flags]:
    """Merge two versions of the same rows. Also flags the merged cells that differ from `old`."""
    room = len(old.column) + len(new.column)
    merged = Rows(
        np.zeros_like(old.starts), np.empty(room, np.int32), np.empty(room), np.empty(room)
    )
    changed, at = np.zeros(room, np.bool_), 0
    for row in range(len(old.starts) - 1):
        a, a_end = old.starts[row], old.starts[row + 1]
        b, b_end = new.starts[row], new.starts[row + 1]
        while a < a_end or b < b_end:
            from_old = b == b_end or (a < a_end and old.column[a] <= new.column[b])
            from_new = a == a_end or (b < b_end and new.column[b] <= old.column[a])
            low, high = np.inf, -np.inf
            if from_old:
                merged.column[at], low, high = old.column[a], old.low[a], old.high[a]
                a += 1
            if from_new:
                changed[at] = new.low[b] < low or new.high[b] > high
                merged.column[at] = new.column[b]
                low, high = min(low, new.low[b]), max(high, new.high[b])
                b += 1
            merged.low[at], merged.high[at] = low, high
            at += 1
        merged.starts[row + 1] = at
    return Rows(merged.starts, merged.column[:at], merged.low[:at], merged.high[:at]), changed[:at]
