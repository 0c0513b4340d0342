"""Sets of histories as dense rows of 64-bit words."""

import numpy as np

from qarma.core.base.arrays import Flags, Ints, Words
from qarma.core.base.kernels import kernel


def word_count(histories: int) -> int:
    """Words in a row; long rows are padded so that vector loops have no remainder."""
    words = -(-histories // 64)
    return -(-words // 32) * 32 if words > 64 else max(words, 1)


def empty_rows(count: int, words: int) -> Words:
    """Rows of zeros that start on a cache line, so that no vector load straddles two."""
    buffer = np.zeros(count * words + 8, np.uint64)
    skip = -buffer.ctypes.data // 8 % 8
    return buffer[skip : skip + count * words].reshape(count, words)


def pack(flags: Flags) -> Words:
    words = np.zeros(word_count(len(flags)), np.uint64)
    packed = np.packbits(flags, bitorder="little")
    words.view(np.uint8)[: len(packed)] = packed
    return words


def unpack(words: Words, histories: int) -> Flags:
    """Turn a row, or each of several rows, into a flag for each history."""
    flags = np.unpackbits(words.view(np.uint8), axis=-1, count=histories, bitorder="little")
    return flags.view(np.bool_)


@kernel
def fill_nested(bits: Words, rows: Ints, reached: Ints) -> None:
    """Make `bits[level]` the rows that reach that level; `reached` counts a row's levels."""
    for index in range(len(rows)):
        if reached[index]:
            row = rows[index]
            bits[reached[index] - 1, row >> 6] |= np.uint64(1) << np.uint64(row & 63)
    for level in range(len(bits) - 1, 0, -1):
        for word in range(bits.shape[1]):
            bits[level - 1, word] |= bits[level, word]
