"""The band in which a sensor's reading is expected, for charts."""

import numpy as np

from qarma.core.events.mapped import Column
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.table import Cells, Histories

_ROWS_AT_ONCE = 1024
_UNWATCHED = 1e12  # a band that is wider, or missing, is not drawn


def name_band(sensor: str) -> Column:
    """A note, whose least and greatest values are the ends of the band."""
    return Column("", f" band {sensor}")


def name_readings(sensor: str) -> Column:
    """A note too, since a field may have several columns, or be held."""
    return Column("", f" readings {sensor}")


def add_bands(derived: Derived) -> Histories:
    if not (departures := derived.departures):
        return derived.histories
    rows, columns = derived.list_rows(), {}
    parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
    singles = [np.array(departures.detail(part)[:3])[..., 0] for part in parts]
    left, upper, lower = np.concatenate(singles, axis=1).transpose(0, 2, 1)
    for number, sensor in enumerate(departures.fleet.sensors):
        values = departures.readings[number, rows]
        having, expected = np.flatnonzero(~np.isnan(values)), values - left[number]
        columns[name_readings(sensor.name)] = Cells.of(having, values[having])
        ends = expected - lower[number], expected + upper[number]
        band = Cells(np.arange(len(rows), dtype=np.int32), *ends)
        columns[name_band(sensor.name)] = band.take(upper[number] + 0 * expected < _UNWATCHED)
    return derived.histories.with_columns(columns)
