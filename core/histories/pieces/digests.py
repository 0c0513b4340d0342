"""Digests of histories. They stand in for random numbers, and never depend on the cut of pieces."""

from hashlib import blake2b

import numpy as np

from qarma.core.base.arrays import Ints, Words
from qarma.core.base.kernels import kernel, step
from qarma.core.histories.pieces.stacking import list_arrays
from qarma.core.histories.table import Histories, Keys


def digest_names(names: list[str]) -> Words:
    digests = b"".join(blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(digests, "<u8").copy()


def digest_keys(keys: Keys, of_entities: Words) -> Words:
    time = np.nan_to_num(keys.time, nan=np.inf).view(np.uint64)
    return _mix_keys(of_entities[keys.entity], time, keys.position.astype(np.uint64))


def digest_contents(histories: Histories, of_keys: Words) -> Words:
    """Of each history's key and items; our own notes on it do not count."""
    columns = histories.columns
    of_columns = digest_names([repr(tuple(column)) for column in columns])
    of_columns *= np.array([bool(column.item) for column in columns], np.bool_)
    starts, rows, low, high = list_arrays(histories)
    digests = of_keys.copy()
    _add_cells(digests, of_columns, starts, rows, low.view(np.uint64), high.view(np.uint64))
    return digests


@step
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return word ^ (word >> np.uint64(32))


@kernel
def _mix_keys(entity: Words, time: Words, position: Words) -> Words:
    digests = np.empty(len(entity), np.uint64)
    for row in range(len(entity)):
        digests[row] = _mix(_mix(entity[row] ^ time[row]) + position[row])
    return digests


@kernel
def _add_cells(
    digests: Words, of_columns: Words, starts: Ints, rows: Ints, low: Words, high: Words
) -> None:
    for column in range(len(of_columns)):
        if of_columns[column]:
            for cell in range(starts[column], starts[column + 1]):
                digests[rows[cell]] += _mix(_mix(of_columns[column] ^ low[cell]) + high[cell])
