"""Which histories a saved set has learned from, so that they do not flatter its live record."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, find_extremes, renumber
from qarma.core.base.packing import Format
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.grouping import ARRIVED, find_first_arrivals
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import find_readings
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.table import Histories, Keys

_MOST_ENTITIES = 10_000  # each takes 32 bytes in a decision, which is kept for good
_ENTITY = np.dtype([("name", "<u8"), ("first", "<f8"), ("last", "<f8"), ("untimed", "<i8")])


class Training(msgspec.Struct, frozen=True):
    """Each entity's first and last time; or for too many, the first and last timestamp of all."""

    entities: bytes = b""  # sorted by the digests of their names
    period: tuple[float, float] | None = None

    @classmethod
    def of(cls, parts: Iterable[Histories], options: HistoryOptions) -> Self:
        """By the readings alone, since a log of failures may cover other years."""
        codes: dict[str, int] = {}
        entities, times = [np.zeros(0, np.int64)], [np.zeros(0)]
        for part in parts:
            keys = part.keys.take(np.flatnonzero(find_readings(part, options)))
            entities.append(renumber(keys.entities, codes)[keys.entity])
            times.append(keys.time)
        entity, time = np.concatenate(entities), np.concatenate(times)
        if len(codes) > _MOST_ENTITIES:
            time = time[time >= FIRST_TIMESTAMP]
            return cls(period=(float(time.min()), float(time.max())) if len(time) else None)
        table = np.zeros(len(codes), _ENTITY)
        table["name"] = digest_names(list(codes))
        table["first"] = find_extremes(np.fmin, entity, time, len(codes))
        table["last"] = find_extremes(np.fmax, entity, time, len(codes))
        table["untimed"] = np.bincount(entity[np.isnan(time)], minlength=len(codes))
        return cls(table[np.argsort(table["name"])].tobytes())

    @classmethod
    def before(cls, written: float) -> Self:
        """For a file that does not say: it cannot have learned from what came after it."""
        return cls(period=(FIRST_TIMESTAMP, written))

    def check(self, source: Format[Any]) -> None:
        source.require(len(self.entities) % _ENTITY.itemsize == 0, "an array is cut short")


class TrainingFinder:
    """For one pass over the stored histories."""

    def __init__(self, training: Training) -> None:
        self._table = np.frombuffer(training.entities, _ENTITY).copy()
        self._first, self._last = training.period or (math.inf, -math.inf)

    def find(self, keys: Keys) -> Flags:
        """Histories without times cannot be told apart, so an entity's first are taken for them."""
        table, found = self._table, (self._first <= keys.time) & (keys.time <= self._last)
        if not len(table):
            return found
        names = digest_names(keys.entities)
        place = np.searchsorted(table["name"], names).clip(max=len(table) - 1)
        rows = np.flatnonzero((table["name"][place] == names)[keys.entity])
        own, time = place[keys.entity[rows]], keys.time[rows]
        found[rows] = (table["first"][own] <= time) & (time <= table["last"][own])
        left = table["untimed"]
        is_open = np.isnan(time) & (left[own] > 0)
        for row, entity in zip(rows[is_open].tolist(), own[is_open].tolist(), strict=True):
            found[row], left[entity] = left[entity] > 0, left[entity] - 1
        return found


def backdate_training(
    blocks: Iterable[Histories], deployed: Iterable[tuple[Training, float]]
) -> Iterator[Histories]:
    """What a set has learned from is no news, even if it arrives after that set was deployed.

    It loses its time of arrival, as if it came from a file, so that every live count leaves it out.
    """
    finders = [(TrainingFinder(training), since) for training, since in deployed]
    for block in blocks:
        is_old = np.zeros(len(block), np.bool_)
        for finder, since in finders:
            is_old |= finder.find(block.keys) & (find_first_arrivals(block) > since)
        arrivals = block.column(ARRIVED)
        changed = {ARRIVED: arrivals.take(~is_old[arrivals.rows])} if is_old.any() else {}
        yield block.with_columns(changed)
