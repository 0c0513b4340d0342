"""How old histories are, by three clocks: timestamps, plain numbers such as cycles, and arrival."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import msgspec
import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.grouping import ARRIVED, EVENT_TIMES
from qarma.core.histories.table import Histories


class Ages(NamedTuple):
    """Each history's last time on each clock; infinite on a clock that does not apply to it."""

    timestamp: Floats
    number: Floats
    arrival: Floats

    @classmethod
    def of(cls, histories: Histories) -> Self:
        time, arrival = histories.keys.time.copy(), np.full(len(histories), np.inf)
        for into, column in ((time, EVENT_TIMES), (arrival, ARRIVED)):
            rows, _, latest = histories.column(column)
            into[rows] = latest
        is_timestamp = time >= FIRST_TIMESTAMP
        return cls(
            np.where(is_timestamp, time, np.inf),
            np.where(time < FIRST_TIMESTAMP, time, np.inf),
            np.where(is_timestamp, np.inf, arrival),
        )


class Oldest(msgspec.Struct, array_like=True):
    """No history of a block is older than this."""

    timestamp: float = math.inf
    number: float = math.inf
    arrival: float = math.inf

    def lowered(self, histories: Histories) -> "Oldest":
        known = msgspec.structs.astuple(self)
        ages = Ages.of(histories)
        return Oldest(*(float(age.min(initial=old)) for age, old in zip(ages, known, strict=True)))


def two_latest(times: Iterable[float]) -> list[float]:
    return sorted(set(times))[-2:]


def clock(times: Iterable[float], retain: float) -> float:
    """The time up to which events have come. One that leaps ahead counts once another follows."""
    latest = [-math.inf, -math.inf, *two_latest(times)]
    return latest[-1] if latest[-1] - latest[-2] <= retain / 4 else latest[-2]
