"""Tails as bytes, which cost little memory and no work for the garbage collector.

A packed tail is a table of floats. Its first row, the head, holds the cutoff and the number of
spare rows. The others are those of a `SlotTable`, in order.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, sort_rows
from qarma.core.base.kernels import kernel
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.tails import SlotTable, advance_cutoffs
from qarma.core.histories.options import HistoryOptions

_ABSENT = np.array([np.nan, 0]).tobytes()


class Heads(NamedTuple):
    cutoffs: Floats  # NaN where there is no tail
    spare: Ints

    @classmethod
    def read(cls, tails: dict[str, bytes], names: list[str]) -> "Heads":
        get, size = tails.get, len(_ABSENT)
        heads = np.frombuffer(b"".join([get(name, _ABSENT)[:size] for name in names]))
        return cls(heads[::2].copy(), heads[1::2].astype(np.int64))


def unpack(tails: list[bytes], new: SlotTable) -> tuple[SlotTable, Ints]:
    """One table in order, where new rows replace old ones. Also says where each new one is."""
    packed = np.frombuffer(b"".join(tails)).reshape(-1, new.rows.shape[1])
    sizes, order = np.array(list(map(len, tails))), sort_rows(new.entity, new.rows[:, 0])
    new_entity = new.entity.astype(np.int32, copy=False)
    entity, columns, places = _unpack(packed, sizes, new_entity, new.rows, order)
    return SlotTable(entity, columns[:, : len(entity)].T), places


def pack(table: SlotTable, kept: Flags, heads: Heads) -> list[bytes]:
    if not kept.any():  # as for a long tail, whose columns are then not copied
        table, kept = SlotTable(table.entity[:0], table.rows[:0]), kept[:0]
    entity, columns = table.entity.astype(np.int32, copy=False), np.ascontiguousarray(table.rows.T)
    packed, starts = _pack(entity, columns, kept, *heads)
    whole = packed.tobytes()
    return [whole[start:end] for start, end in pairwise(starts.tolist())]


def compile_tail_kernels() -> None:
    plan, one = Plan(HistoryOptions(), {}, {}, []), np.ones(1)
    table, heads = SlotTable(np.zeros(1, np.int32), np.ones((1, 2))), Heads.read({}, [""])
    unpack(pack(table, one > 0, heads), table)
    advance_cutoffs(Series(table.entity, one, lambda _: one), plan, one, one, heads.spare)


@kernel
def _unpack(
    packed: Floats, sizes: Ints, new_entity: Ints, new_rows: Floats, order: Ints
) -> tuple[Ints, Floats, Ints]:
    width, most = packed.shape[1], len(packed) - len(sizes) + len(order)
    entity, columns = np.empty(most, np.int32), np.empty((width, most))
    places, at, new, end = np.empty(len(order), np.int64), 0, 0, 0
    for number in range(len(sizes)):
        old, end = end + 1, end + sizes[number] // (8 * width)
        while True:
            has_new = new < len(order) and new_entity[order[new]] == number
            time = new_rows[order[new], 0] if has_new else np.nan
            # Those without a time come first, and replace nothing.
            while old < end and (not has_new or packed[old, 0] < time or np.isnan(packed[old, 0])):
                for column in range(width):
                    columns[column, at] = packed[old, column]
                entity[at], at, old = number, at + 1, old + 1
            if not has_new:
                break
            old += old < end and packed[old, 0] == time
            for column in range(width):
                columns[column, at] = new_rows[order[new], column]
            entity[at], places[order[new]] = number, at
            at, new = at + 1, new + 1
    return entity[:at], columns, places


@kernel
def _pack(
    entity: Ints, columns: Floats, kept: Flags, cutoffs: Floats, spare: Ints
) -> tuple[Floats, Ints]:
    """Also returns the byte at which each tail starts."""
    width, count, at, row = len(columns), len(cutoffs), 0, 0
    for is_kept in kept:
        count += is_kept
    packed, starts = np.zeros((count, width)), np.zeros(len(cutoffs) + 1, np.int64)
    for number in range(len(cutoffs)):
        packed[at, 0], packed[at, 1] = cutoffs[number], spare[number]
        at += 1
        while row < len(entity) and entity[row] == number:
            if kept[row]:
                for column in range(width):
                    packed[at, column] = columns[column, row]
                at += 1
            row += 1
        starts[number + 1] = at * 8 * width
    return packed, starts
