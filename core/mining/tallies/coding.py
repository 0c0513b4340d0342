"""Turns values into codes: the number of levels that each reaches, or 0 if it is missing.

Codes are held in *planes*, a row of words for each of their bits. So a sensor with three levels
costs two bits a history, and the raw values stay where they are.
"""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words, offsets
from qarma.core.base.bits import empty_rows
from qarma.core.base.kernels import kernel
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Histories
from qarma.core.mining.tallies.grid import Grid

Codes = np.ndarray  # of 16 bits


class Coded(NamedTuple):
    """The histories of a piece whose outcome is known."""

    positives: int
    healthy: int
    present: Ints  # per item: how many of them have it
    below: Floats  # per bound: the nearest value that falls short of it and of no wider one
    positive_planes: Words
    healthy_planes: Words

    def fits(self, grid: Grid) -> bool:
        planes, bounds = int(grid.count_planes().sum()), sum(len(s.levels) for s in grid.sides)
        shapes: list[tuple[int, ...]] = [(len(grid.items),), (bounds,)]
        shapes += [(planes, -(-count // 64)) for count in (self.positives, self.healthy)]
        expected = zip(shapes, ("<i8", "<f8", "<u8", "<u8"), strict=True)
        return [(a.shape, a.dtype.str) for a in self[2:]] == list(expected)


class Batch(NamedTuple):
    """Planes as the kernels count them. Each has a row for each term, or for each long axis."""

    reaching: Words  # the histories that reach the term's level
    exactly: Words  # and not the next one
    codes: Codes


def code_histories(histories: Histories, positive: Flags, known: Flags, grid: Grid) -> Coded:
    healthy = known & ~positive
    counts = int(positive.sum()), int(healthy.sum())
    words = [-(-count // 64) for count in counts]
    # Each history's bit. The positives come first, and the healthy start with a new word.
    place = np.where(positive, np.cumsum(positive), 64 * words[0] + np.cumsum(healthy)) - 1
    place[~known] = -1
    firsts = offsets(grid.count_planes())
    planes, codes = np.zeros((firsts[-1], sum(words)), np.uint64), np.zeros(64 * sum(words), "u2")
    below, present = [np.zeros(0)], []
    for axis, side in enumerate(grid.sides):
        rows, low, high = histories.column(Column(side.item, side.attr))
        values, levels = 0.0 - low if side.upper else high, np.array(side.levels, np.float64)
        below.append(_find_codes(values, place[rows], levels, codes))
        _split_into_planes(codes, planes[firsts[axis] : firsts[axis + 1]])
    for plane, item in enumerate(grid.items, firsts[len(grid.sides)]):
        places = place[histories.rows_with(item)]
        places = places[places >= 0]
        codes[:], codes[places] = 0, 1
        present.append(len(places))
        _split_into_planes(codes, planes[plane : plane + 1])
    parts = map(np.ascontiguousarray, np.hsplit(planes, [words[0]]))
    return Coded(*counts, np.array(present, np.int64), np.concatenate(below), *parts)


def make_batch(planes: Words, lengths: Ints, has_codes: bool = True) -> Batch:
    """`lengths` are the levels of each axis."""
    words, long = planes.shape[1], int((lengths > 1).sum()) * has_codes
    terms = int(lengths.sum())
    batch = Batch(
        empty_rows(terms, words), empty_rows(terms, words), np.zeros((long, 64 * words), "u2")
    )
    _decode(np.ascontiguousarray(planes), offsets(lengths), *batch)
    return batch


@kernel
def _find_codes(values: Floats, places: Ints, levels: Floats, codes: Codes) -> Floats:
    codes[:] = 0
    below = np.full(len(levels) + 1, -np.inf)
    for cell in range(len(values)):
        if places[cell] < 0:
            continue
        value, code, width = values[cell], 0, len(levels)
        while width > 1:  # a binary search without a branch to mispredict
            half = width >> 1
            code += half * (levels[code + half - 1] <= value)
            width -= half
        code += levels[code] <= value
        codes[places[cell]], below[code] = code, max(below[code], value)
    return below[:-1]


@kernel
def _split_into_planes(codes: Codes, planes: Words) -> None:
    for plane in range(len(planes)):
        for word in range(planes.shape[1]):
            own, bits = codes[64 * word : 64 * word + 64], np.uint64(0)
            for bit in range(64):
                bits |= np.uint64((own[bit] >> plane) & 1) << np.uint64(bit)
            planes[plane, word] = bits


@kernel
def _decode(planes: Words, axis_terms: Ints, reaching: Words, exactly: Words, codes: Codes) -> None:
    """A code beyond its axis' levels is in no row of bits, so no kernel will use it."""
    first, long, words = 0, 0, planes.shape[1]
    for axis in range(len(axis_terms) - 1):
        levels, width = axis_terms[axis + 1] - axis_terms[axis], 0
        while levels >> width:
            width += 1
        for code in range(levels, 0, -1):
            term = axis_terms[axis] + code - 1
            own = exactly[term]
            own[:] = ~np.uint64(0)
            for plane in range(width):
                flip = np.uint64(0) if (code >> plane) & 1 else ~np.uint64(0)
                for word in range(words):
                    own[word] &= planes[first + plane, word] ^ flip
            narrower = reaching[term + (code < levels)]
            for word in range(words):
                reaching[term, word] = own[word] | narrower[word]
        if levels > 1 and len(codes):
            for plane in range(width):
                for word in range(words):
                    bits, into = (
                        planes[first + plane, word],
                        codes[long, 64 * word : 64 * word + 64],
                    )
                    for bit in range(64):
                        into[bit] |= np.uint16((bits >> np.uint64(bit)) & np.uint64(1)) << plane
            long += 1
        first += width
