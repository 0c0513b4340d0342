"""One history that stands for all: it has every column, with its least and greatest value.

That is enough to spell a target, to explain one that is never seen, and to check what is derived.
"""

from collections.abc import Iterable

import numpy as np

from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys


def outline(histories: Histories) -> Histories:
    used = np.flatnonzero(np.diff(histories.starts))
    starts, (_, low, high) = histories.starts[used], histories.cells
    time = np.array([np.nan if np.isnan(histories.keys.time).all() else 0.0])
    return Histories(
        Keys([""], np.zeros(1, np.int32), time, np.full(1, NO_POSITION)),
        [histories.columns[column] for column in used.tolist()],
        np.arange(len(used) + 1),
        Cells(
            np.zeros(len(used), np.int32),
            np.minimum.reduceat(low, starts),
            np.maximum.reduceat(high, starts),
        ),
    )


def join_outlines(outlines: Iterable[Histories]) -> Histories:
    joined = Histories.concat(outlines)
    return outline(joined) if len(joined) else joined
