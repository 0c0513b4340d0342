"""Adds coded pieces to the histograms, on this machine's cores or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Ints, Words
from qarma.core.base.threads import map_ahead
from qarma.core.mining.options import BudgetOptions
from qarma.core.mining.tallies.coding import make_batch
from qarma.core.mining.tallies.cubes import Cubes
from qarma.core.mining.tallies.histograms import CLOSED, add_batch
from qarma.core.mining.workers import count_workers

_BATCH_WORDS = 512  # the rows of a cube's terms then stay in the processor's cache
_WORDS_FOR_DASK = 8 * _BATCH_WORDS


class Pass(NamedTuple):
    """Which cubes to fill, and from which corners on."""

    cubes: Cubes
    chosen: Ints
    corners: Ints


# Adds planes to histograms, with a sign.
Adder = Callable[[Pass, Iterable[Words], Ints, int], None]


@contextmanager
def open_adder(options: BudgetOptions) -> Iterator[Adder]:
    if not options.scheduler:
        yield partial(_add_here, count_workers(options))
        return
    from qarma.core.mining.cluster import open_mapper  # Dask is optional

    with open_mapper(options.scheduler) as map_there:

        def add_there(what: Pass, planes: Iterable[Words], counts: Ints, sign: int) -> None:
            for cells, more in map_there(partial(_tally, what), _join(planes, _WORDS_FOR_DASK)):
                counts[cells] += sign * more

        yield add_there


def _add_here(threads: int, what: Pass, planes: Iterable[Words], counts: Ints, sign: int) -> None:
    """Each thread has cubes of its own."""
    cubes, chosen, corners = what
    chosen = chosen[corners[chosen, 0] != CLOSED]
    if not len(chosen):
        return
    shares = [chosen[first::threads].copy() for first in range(threads)]
    decode = partial(make_batch, lengths=np.diff(cubes.axis_terms))
    with ThreadPoolExecutor(threads) as pool:
        for batch in map_ahead(decode, _join(planes, _BATCH_WORDS), min(threads, 2)):
            add = partial(add_batch, cubes, corners=corners, batch=batch, counts=counts, sign=sign)
            list(pool.map(add, shares))


def _tally(what: Pass, planes: Words) -> tuple[Ints, Ints]:
    """The cells that these planes fill, and their counts."""
    counts = np.zeros(what.cubes.cells[-1], np.int32)
    _add_here(1, what, [planes], counts, 1)
    cells = np.flatnonzero(counts).astype(np.int32)
    return cells, counts[cells]


def _join(planes: Iterable[Words], words: int) -> Iterator[Words]:
    """Cut and join planes to this length. The bits that pad one hold no history."""
    waiting: list[Words] = []
    for each in planes:
        waiting.append(each)
        if sum(part.shape[1] for part in waiting) >= words:
            joined = np.hstack(waiting)
            *full, rest = np.hsplit(joined, range(words, joined.shape[1] + 1, words))
            yield from full
            waiting = [rest]
    if sum(part.shape[1] for part in waiting):
        yield np.hstack(waiting)
