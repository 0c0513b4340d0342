"""History records: one for each history, to merge events into and to fire rules on.

A record is a CRC-32 of the rest, the number of its block, and its cells, ascending by column.
Each cell is its column's number, its least value and its greatest. Since version 7 of the data
folder, a record whose two values are all equal, as a single reading's are, is *narrow*. It has the
bits of its block's number inverted, then all its columns, and then one value for each.
"""

import struct
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from rocksdict import WriteBatch
from zlib_ng.zlib_ng import crc32

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.kernels import kernel
from qarma.core.base.packing import Format, FormatError
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Cells, Histories, Keys
from qarma.state import keys
from qarma.state.database import Database

NEW = -1
_HEAD = struct.Struct("<Ii")
_HEAD_WORDS, _CELL_WORDS, _NARROW_CELL_WORDS = 2, 5, 3  # of four bytes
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
        if len(record) >= _HEAD.size:
            checksum, block = _HEAD.unpack_from(record)
            cell_bytes = 4 * (_NARROW_CELL_WORDS if block < 0 else _CELL_WORDS)
            if checksum == crc32(record[4:]) and len(record) % cell_bytes == _HEAD.size:
                return int(max(block, ~block))
        raise FormatError(f"the {_RECORD.name} is damaged: its checksum is wrong")

    def decode(self, records: list[bytes | None]) -> tuple[Rows, Ints]:
        if records.count(None) == len(records):  # as for most readings, which are new
            starts = np.zeros(len(records) + 1, np.int64)
            return Rows(starts, *Histories.empty().cells), np.full(len(records), NEW)
        blocks = [NEW if record is None else self.block_of(record) for record in records]
        lengths = np.array([len(record) // 4 if record else 0 for record in records])
        words = np.frombuffer(bytearray().join(filter(None, records)), np.int32)
        *rows, is_inside = _unpack(words, lengths, len(self.columns))
        _RECORD.require(is_inside, "an index is out of range")
        return Rows._make(rows), np.array(blocks)

    def write(
        self, stored_keys: list[bytes], rows: Rows, blocks: Ints, which: Ints, batch: WriteBatch
    ) -> None:
        """RocksDB is much quicker with keys that come in their order."""
        order = sorted(which.tolist(), key=stored_keys.__getitem__)
        words, ends = _pack(rows, blocks, np.array(order, np.int64))
        put, packed, start = batch.put, words.tobytes(), 0
        for row, end in zip(order, (4 * ends).tolist(), strict=True):
            rest, start = packed[start:end], end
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
def _pack(rows: Rows, blocks: Ints, order: Ints) -> tuple[Ints, Ints]:
    """The records of these rows, without their checksums; and where each ends."""
    words = np.empty(len(order) + _CELL_WORDS * len(rows.column), np.int32)
    ends, at = np.empty(len(order), np.int64), 0
    low, high = rows.low.view(np.int32), rows.high.view(np.int32)
    for number, row in enumerate(order):
        first, end, is_narrow = rows.starts[row], rows.starts[row + 1], True
        for word in range(2 * first, 2 * end):
            is_narrow &= low[word] == high[word]
        words[at] = ~blocks[row] if is_narrow else blocks[row]
        at += 1
        for cell in range(first, end):
            words[at] = rows.column[cell]
            if not is_narrow:
                words[at + 1], words[at + 2] = low[2 * cell], low[2 * cell + 1]
                words[at + 3], words[at + 4] = high[2 * cell], high[2 * cell + 1]
            at += 1 if is_narrow else _CELL_WORDS
        for word in range(2 * first, 2 * end if is_narrow else 0):
            words[at] = low[word]
            at += 1
        ends[number] = at
    return words[:at], ends


@kernel
def _unpack(words: Ints, lengths: Ints, columns: int) -> tuple[Ints, Ints, Floats, Floats, bool]:
    """The fields of `Rows`, of records whose lengths fit; and whether all columns are known."""
    room = len(words) // _NARROW_CELL_WORDS
    starts, column = np.zeros(len(lengths) + 1, np.int64), np.empty(room, np.int32)
    lows, highs = np.empty(room), np.empty(room)
    low, high, at, cell, is_inside = lows.view(np.int32), highs.view(np.int32), 0, 0, True
    for row, length in enumerate(lengths):
        is_narrow, body = length > 0 and words[at + 1] < 0, at + _HEAD_WORDS
        count = (length - _HEAD_WORDS) // (_NARROW_CELL_WORDS if is_narrow else _CELL_WORDS)
        for own in range(count):
            name = body + own * (1 if is_narrow else _CELL_WORDS)
            least = body + count + 2 * own if is_narrow else name + 1
            greatest = least if is_narrow else name + 3
            column[cell] = words[name]
            low[2 * cell], low[2 * cell + 1] = words[least], words[least + 1]
            high[2 * cell], high[2 * cell + 1] = words[greatest], words[greatest + 1]
            is_inside &= 0 <= words[name] < columns
            cell += 1
        starts[row + 1], at = cell, at + length
    return starts, column[:cell], lows[:cell], highs[:cell], is_inside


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


def compile_record_kernels(histories: Histories) -> None:
    rows = transposed(histories, np.arange(len(histories.columns), dtype=np.int32))
    none = np.zeros(0, np.int64)
    _pack(absorb(rows, rows)[0], none, none)
    _unpack(np.zeros(0, np.int32), none, 0)
