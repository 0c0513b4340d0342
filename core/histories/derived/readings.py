"""The readings behind a derived value, as an alert shows them."""

import numpy as np

from qarma.core.base.arrays import Ints
from qarma.core.events.times import time_json
from qarma.core.events.values import plain
from qarma.core.histories.derived.evaluation import find_hold
from qarma.core.histories.derived.explanations import Readings
from qarma.core.histories.derived.expressions import Call, Event, Field, Node, list_inputs, walk
from qarma.core.histories.derived.plan import measure_span
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Occurrence, Reading
from qarma.core.histories.derived.windows import find_slack
from qarma.core.histories.options import HistoryOptions

_MOST_READINGS = 10  # of each field, spread evenly over the window
_FROM_BEFORE = ("change", "since", "last")  # these also use a reading from before their window


def list_readings(node: Node, options: HistoryOptions, series: Series, row: int) -> Readings:
    found, (series, row) = Readings(), series.find_past(row)
    (first, run_start), now = series.find_starts(row), float(series.time[row])
    span, calls = measure_span(node), [part for part in walk(node) if isinstance(part, Call)]
    edge = now - span + find_slack(now, span)
    start = min(first + int(np.searchsorted(series.time[first : row + 1], edge, "right")), row)
    start = max(start, run_start)
    for read in list_inputs(node):
        slot = Reading(read.name) if isinstance(read, Field) else Occurrence(read.condition)
        values = series.read(slot)
        counts = series.has_evidence[start : row + 1] | isinstance(read, Event)
        rows: Ints = start + np.flatnonzero(np.isfinite(values[start : row + 1]) & counts)
        is_direct = any(c.function in _FROM_BEFORE and read in list_inputs(c) for c in calls)
        is_held = not len(rows) and find_hold(read.name, options) is not None
        if is_held or (is_direct and (span or not len(rows))):
            rows = np.append(first + np.flatnonzero(np.isfinite(values[first:start]))[-1:], rows)
        if len(rows):
            picks = np.unique(np.linspace(0, len(rows) - 1, _MOST_READINGS).round().astype(int))
            found[read.name if isinstance(read, Field) else str(read)] = [
                [time_json(series.time[n]), isinstance(read, Event) or plain(float(values[n]))]
                for n in rows[picks]
            ]
    return found
