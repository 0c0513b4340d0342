"""Finds the sensors that alert rules need and that have gone silent: a rule is blind without them.

Histories are read a block at a time, and only a few numbers are kept for each entity and sensor.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from qarma.core.alerts.model import Model
from qarma.core.base.arrays import Flags, Floats, Ints, renumber
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.events.values import fold
from qarma.core.histories.derived.evaluation import is_fixed
from qarma.core.histories.derived.expressions import Field, list_inputs
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.derived.slots import name_field
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import has_evidence
from qarma.core.histories.table import Histories
from qarma.core.rules.firing import list_columns

MISSED_READINGS = 5
# A field that most histories lack may be a code that comes by chance, so it takes more to tell.
_MISSED_IF_RARE, _LEAST_IF_RARE = 10, 10


@dataclass(frozen=True)
class Silences:
    """Each silent entity has the time of its last reading, or NaN. The latest comes first."""

    sensors: dict[str, dict[str, float]] = field(default_factory=dict)  # of entities that go on
    entities: dict[str, float] = field(default_factory=dict)  # that send nothing, while others do
    never_seen: list[str] = field(default_factory=list)
    last_arrival: float = 0.0
    usual_gap: float | None = None  # in seconds, if the histories have timestamps


def list_sensors(model: Model) -> list[str]:
    """The fields that the alert rules read, directly or through derived items."""
    options, names = model.options, []
    derived = define_items(options, model.derivation)
    for alert_set in model.alert_sets:
        for column in list_columns(alert_set.rules):
            if column.item in derived:
                inputs = list_inputs(derived[column.item])
                names += [read.name for read in inputs if isinstance(read, Field)]
            else:
                names.append(name_field(column))
    return list({fold(name): name for name in names if not is_fixed(name, options)}.values())


def find_silences(
    blocks: Iterable[Histories], sensors: Sequence[str], options: HistoryOptions, now: float
) -> Silences:
    """The histories must be raw: a held value would hide that its sensor has stopped."""
    numbers = {fold(name): number for number, name in enumerate(sensors, 1)}
    # Without times, the order of the events is the clock.
    timed, untimed = _Pulses(len(sensors) + 1), _Pulses(len(sensors) + 1)
    codes: dict[str, int] = {}
    last_arrival = 0.0
    for block in blocks:
        keys, present = block.keys, np.zeros((len(sensors) + 1, len(block)), np.bool_)
        present[0] = has_evidence(block, options)
        for column in block.columns:
            if column.item and (number := numbers.get(fold(name_field(column)))):
                present[number, block.column(column).rows] = True
        entity, is_timed = renumber(keys.entities, codes)[keys.entity], ~np.isnan(keys.time)
        timed.add(present & is_timed, entity, keys.time, len(codes))
        untimed.add(present & ~is_timed, entity, keys.position.astype(np.float64), len(codes))
        last_arrival = max(last_arrival, block.column(ARRIVED).high.max(initial=0))
    pulses = max(timed, untimed, key=lambda each: each.count[0].sum())
    if not pulses.count[0].any():
        return Silences()
    names, last_times = list(codes), np.where(timed.count > 0, timed.last, np.nan)

    def name_entities(row: int, is_silent: Flags) -> dict[str, float]:
        silent = np.flatnonzero(is_silent)
        silent = silent[np.argsort(-last_times[row, silent], kind="stable")]
        return {names[code]: float(last_times[row, code]) for code in silent}

    is_seen = (timed.count + untimed.count).sum(axis=1) > 0
    silent = {
        name: name_entities(row, pulses.find_silent(row))
        for row, name in enumerate(sensors, 1)
        if is_seen[row]
    }
    # Cycles are each entity's own, so only timestamps tell that one has fallen behind the others.
    gaps, usual_gap, stopped = pulses.measure_gaps(0), None, {}
    if pulses is timed and timed.last[0].max() >= FIRST_TIMESTAMP and not np.isnan(gaps).all():
        usual_gap, clock = float(np.nanmedian(gaps)), min(timed.last[0].max(), now)
        is_behind = clock - last_times[0] > MISSED_READINGS * np.nan_to_num(gaps, nan=usual_gap)
        stopped = name_entities(0, is_behind)
    return Silences(
        {name: entities for name, entities in silent.items() if entities},
        stopped,
        [name for name in sensors if name not in silent],
        float(last_arrival),
        usual_gap,
    )


class _Pulses:
    """How often, from when and until when each entity sent each sensor. Row 0 is any reading."""

    def __init__(self, rows: int) -> None:
        self.count, self.first, self.last = (np.zeros((rows, 0)) for _ in range(3))

    def add(self, present: Flags, entity: Ints, clock: Floats, entities: int) -> None:
        if (lacking := entities - self.count.shape[1]) > 0:
            room = ((0, 0), (0, max(lacking, entities // 2)))
            self.count = np.pad(self.count, room)
            self.first = np.pad(self.first, room, constant_values=np.inf)
            self.last = np.pad(self.last, room, constant_values=-np.inf)
        for row, having in enumerate(present):
            np.add.at(self.count[row], entity[having], 1.0)
            np.minimum.at(self.first[row], entity[having], clock[having])
            np.maximum.at(self.last[row], entity[having], clock[having])

    def measure_gaps(self, row: int) -> Floats:
        """Each entity's mean time between two readings; NaN with fewer than two."""
        span = np.where(self.last[row] > self.first[row], self.last[row] - self.first[row], np.nan)
        gaps: Floats = span / np.maximum(self.count[row] - 1, 1)
        return gaps

    def find_silent(self, row: int) -> Flags:
        """The entities that have gone on sending other readings, long after this sensor's last."""
        count, gaps, any_gaps = self.count[row], self.measure_gaps(row), self.measure_gaps(0)
        if 2 * count.sum() >= self.count[0].sum():  # then it is expected of a new entity too
            gaps = np.where(count < 2, any_gaps, gaps)
        quiet = self.last[0] - np.where(count > 0, self.last[row], self.first[0])
        is_silent: Flags = np.where(
            gaps <= 2 * any_gaps,
            quiet > MISSED_READINGS * gaps,
            (count >= _LEAST_IF_RARE) & (quiet > _MISSED_IF_RARE * gaps),
        )
        return is_silent
