"""The hour that local clocks show twice each autumn. Only the order of events tells which it is."""

import math
from collections.abc import Iterable

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, pair_up
from qarma.core.events.mapped import Events
from qarma.core.events.times import FIRST_TIMESTAMP, time_json
from qarma.core.events.zones import Repeated

_HOUR, _DAY = 3600, 86400
_SUNDAY, _CHANGE_BEFORE = 3, 4 * _HOUR  # the days since a Thursday, as 1 January 1970 was
_MONTHS_OF_CHANGE = (3, 4, 10, 11)  # autumn, in the south and in the north


class RepeatedHours:
    """Gives each event the first reading of its time that lies after its fields' last one."""

    def __init__(self) -> None:
        self._last: dict[tuple[str, str], float] = {}  # by entity and field
        self.doubtful = 0  # events for which neither did

    def place(self, events: Events, repeated: Iterable[tuple[int, Repeated]]) -> None:
        """`repeated` has the events' numbers, in the order in which they were measured."""
        fields: dict[int, list[str]] = {}
        repeated = list(repeated)
        cells = np.flatnonzero(np.isin(events.cell_event, [number for number, _ in repeated]))
        for number, column in zip(events.cell_event[cells], events.cell_column[cells], strict=True):
            fields.setdefault(number, []).append(events.columns[column].item.partition("=")[0])
        for number, time in repeated:
            entity = events.entities[events.entity[number]]
            series = [(entity, field) for field in fields.get(number, ())]
            last = max((self._last.get(key, -math.inf) for key in series), default=-math.inf)
            chosen = time.later if time <= last < time.later else float(time)
            self.doubtful += chosen <= last
            events.time[number] = chosen
            self._last |= dict.fromkeys(series, chosen)


def find_repeated_hour(events: Events) -> str | None:
    """For times that were read as UTC: the first that seems to come twice as the clocks go back."""
    time = np.nan_to_num(events.time)
    is_near: Flags = (time >= FIRST_TIMESTAMP) & (time // _DAY % 7 == _SUNDAY)
    is_near &= time % _DAY < _CHANGE_BEFORE
    months = time[is_near].astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    is_near[is_near] = np.isin(months, _MONTHS_OF_CHANGE)
    if not is_near.any():
        return None
    twice, columns = _find_repeats(events, np.flatnonzero(is_near[events.cell_event]))
    if not len(twice):
        return None
    # A log of alarms, or an export that repeats its rows, does so at all hours.
    twice, _ = _find_repeats(events, np.flatnonzero(events.cell_column == columns[0]))
    days = twice // _DAY
    if not np.isin(twice, time[is_near]).all() or any(
        np.ptp(twice[days == day]) >= _HOUR for day in np.unique(days)
    ):
        return None
    return str(time_json(float(twice[0]))).removesuffix("Z")


def _find_repeats(events: Events, cells: Ints) -> tuple[Floats, Ints]:
    """The times at which an entity has a column twice among these cells, and those columns."""
    event, width = events.cell_event[cells], len(events.columns)
    series = events.entity[event].astype(np.int64) * width + events.cell_column[cells]
    moments, counts = np.unique(pair_up(series, events.time[event]), return_counts=True)
    repeated = moments[counts > 1]
    return np.unique(repeated.imag), repeated.real.astype(np.int64) % width
