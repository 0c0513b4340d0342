"""What a backtest learned from and tested on. Folds and walks do that several times."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_readings
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.table import Histories


class Extent(NamedTuple):
    """How far some readings reach. A log of failures may cover other years and other machines."""

    readings: int
    entities: frozenset[str]
    first: float  # NaN without times
    last: float

    @classmethod
    def of(
        cls, data: Histories | ChunkedHistories, options: DataOptions, until: float | None = None
    ) -> Self:
        if isinstance(data, ChunkedHistories):
            return cls.join(cls.of(piece.read(), options, until) for piece in data.pieces)
        chosen = find_readings(data, options)
        if until is not None:
            chosen &= data.keys.time < until
        keys = data.keys.take(np.flatnonzero(chosen))
        first, last = (float(end.reduce(keys.time, initial=math.nan)) for end in (np.fmin, np.fmax))
        return cls(len(keys.time), frozenset(keys.entities), first, last)

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        """Of parts that have no reading in common."""
        readings, entities, first, last = 0, set[str](), math.nan, math.nan
        for part in parts:
            readings += part.readings
            entities |= part.entities
            first, last = float(np.fmin(first, part.first)), float(np.fmax(last, part.last))
        return cls(readings, frozenset(entities), first, last)


class Round(NamedTuple):
    """One set of rules, from its training to its test."""

    trained: Extent
    tested: Extent
    targets: list[TargetResult]
    read_entity: Callable[[str], Histories]  # a tested one's histories, with their derived items
