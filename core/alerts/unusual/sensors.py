"""Picks the fields that are sensors, and finds how they follow the operating mode."""

import numpy as np

from qarma.core.alerts.discovery.modes import choose_mode, list_modes
from qarma.core.base.arrays import Floats, Ints
from qarma.core.histories.derived.departures import LARGEST
from qarma.core.histories.derived.evaluation import is_fixed
from qarma.core.histories.derived.expressions import Field
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.normals import Normal, SensorNormal
from qarma.core.histories.derived.slots import SlotReader, name_field
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import is_evidence

MOST_SENSORS = 1000  # choosing their inputs takes time by the square
LEAST_VALUES = 100  # of a sensor in the whole fleet
_ONE_WAY = 0.98  # of a counter's moves
_LEAST_MOVES = 10
_MOST_TEXTS = 200
_LEAST_SWITCHES = 6  # fewer may be a fault that came and went
_MOST_CODES = 8  # more levels that lie side by side are a coarse sensor's, and not modes
_LEAST_IN_A_MODE = 10
_ROUNDS = 3  # of fitting the machines' levels and the modes' means in turn


def list_numeric_fields(reader: SlotReader, options: HistoryOptions) -> list[str]:
    events = options.reset_on
    columns = (
        own[-1] for own in ([c for c in own if c.attr] for own in reader.fields.values()) if own
    )
    return [
        name_field(column)
        for column in columns
        if is_evidence(column, options)
        and not (is_fixed(column.item, options) or any(e.reveals(column.item) for e in events))
    ]


def find_sensors(fitter: Fitter, stretches: list[Ints]) -> tuple[list[SensorNormal], set[str]]:
    """The numbers that vary, and are no counters. Also names those that have only two values."""
    rows, found, flags = np.concatenate(stretches), [], set()
    stretch = np.repeat(np.arange(len(stretches)), list(map(len, stretches)))
    for name in list_numeric_fields(fitter.reader, fitter.options):
        values = fitter.evaluator.evaluate(Field(name))[rows].clip(-LARGEST, LARGEST)
        values, own = values[is_present := ~np.isnan(values)], stretch[is_present]
        steps = np.diff(values)[np.diff(own) == 0]
        moves = steps[steps != 0]
        is_counter = len(moves) >= _LEAST_MOVES and abs(np.sign(moves).mean()) > 2 * _ONE_WAY - 1
        is_counter &= fitter.series.is_timed.any()  # or the rows may just be sorted by it
        if len(values) >= LEAST_VALUES and len(moves) and not is_counter:
            levels = np.unique(values)
            level = float(np.quantile(values, 0.5, method="lower"))
            resolution = max(float(np.diff(levels).min()), 1e-12 * abs(level), 1 / LARGEST)
            found.append((-len(values), SensorNormal(name, level, float(f"{resolution:.3g}"))))
            flags |= {name} if len(levels) == 2 else set()
    best = sorted(found, key=lambda pair: pair[0])[:MOST_SENSORS]
    return sorted((sensor for _, sensor in best), key=lambda sensor: sensor.name), flags


def follow_modes(fitter: Fitter, sensors: list[SensorNormal], stretches: list[Ints]) -> str | None:
    """Gives the sensors that follow it their means. Returns the field that tells the mode."""
    rows = np.concatenate(stretches)
    stretch = np.repeat(np.arange(len(stretches)), list(map(len, stretches)))
    values = {
        own.name: fitter.evaluator.evaluate(Field(own.name))[rows].clip(-LARGEST, LARGEST)
        for own in sensors
    }
    resolutions = {sensor.name: sensor.resolution for sensor in sensors}
    candidates = {
        field: normal
        for field, normal in list_modes(
            fitter, values, fitter.reader.list_texts()[:_MOST_TEXTS]
        ).items()
        if not _is_coarse_sensor(normal, resolutions.get(field, 0.0))
        and _switches(fitter.evaluator.find_modes(Field(field), normal)[rows], stretch)
    }
    centred = {name: own - _average(own, stretch)[stretch] for name, own in values.items()}
    if not (followers := choose_mode(fitter, candidates, centred, rows)):
        return None
    normal = candidates[field := next(iter(followers.values()))]
    mode = fitter.evaluator.find_modes(Field(field), normal)[rows]
    kept = np.flatnonzero(np.bincount(mode[mode >= 0]) >= _LEAST_IN_A_MODE).tolist()
    texts, ranges = ([own[n] for n in kept if own] for own in (normal.texts, normal.ranges))
    for sensor in (own for own in sensors if own.name in (field, *followers)):
        own = np.where(mode >= 0, values[sensor.name] - sensor.level, np.nan)
        means = _average(own, mode + 1)
        for _ in range(_ROUNDS):
            means = _average(own - _average(own - means[mode + 1], stretch)[stretch], mode + 1)
        sensor.modes = Normal(texts, ranges, [float(f"{means[n + 1]:.9g}") for n in kept])  # type: ignore[arg-type]
    return field


def _is_coarse_sensor(normal: Normal, resolution: float) -> bool:
    gaps = np.diff([low for low, _ in normal.ranges])
    return len(normal.ranges) > _MOST_CODES and bool(np.median(gaps) < 2 * resolution)


def _switches(mode: Ints, stretch: Ints) -> bool:
    """Whether the machines go from one to another, as they do not between their models."""
    mode, stretch = mode[mode >= 0], stretch[mode >= 0]
    switching = stretch[1:][(np.diff(mode) != 0) & (np.diff(stretch) == 0)]
    are_most = 2 * len(np.unique(switching)) >= len(np.unique(stretch))
    return len(switching) >= _LEAST_SWITCHES and are_most


def _average(values: Floats, group: Ints) -> Floats:
    """Of each group; 0 where it has no value."""
    counts = np.bincount(group, ~np.isnan(values))
    means: Floats = np.bincount(group, np.nan_to_num(values)) / np.maximum(counts, 1)
    return means
