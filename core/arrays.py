"""Names for the array types that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Words = NDArray[np.uint64]


def offsets(lengths: Ints) -> Ints:
    """Return where each of the runs with these lengths starts, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def spans(starts: Ints, lengths: Ints) -> Ints:
    """Return the indices `start, start + 1, ...` of every run, one run after the other."""
    packed = offsets(lengths)
    return np.repeat(starts - packed[:-1], lengths) + np.arange(packed[-1])
