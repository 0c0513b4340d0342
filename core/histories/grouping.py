"""Groups events into histories, as `--history` says."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import Duration
from qarma.core.events.mapped import FAILURE_END, Column, Events
from qarma.core.events.values import fold
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import NO_POSITION, Cells, Histories, Keys
from qarma.core.histories.targets import Target

# Columns without an item are our own notes on a history, and never reach a rule.
EVENT_TIMES = Column("", " time")  # a horizon and retention need more than a window's end
ARRIVED = Column("", " arrived")  # when the service took in its events

_Extra = tuple[Column, Ints, Floats]  # a derived column, the events that have it, their values


def target_times(target: Target) -> Column:
    """The column of the times at which a window met the target."""
    return Column("", str(target))


def find_first_arrivals(histories: Histories) -> Floats:
    """When the service first took in each history; 0 for those from a file."""
    arrived, (rows, first, _) = np.zeros(len(histories)), histories.column(ARRIVED)
    arrived[rows] = first
    return arrived


def group(events: Events, options: HistoryOptions, arrived: float | None = None) -> Histories:
    """Merge events into histories, which stand in the order of their first events."""
    events = _drop_misleading_cells(events, options)
    keys = make_history_keys(events, options)
    first, history = keys.distinct()
    columns = list(events.columns)
    event, column, value = events.cell_event, events.cell_column, events.cell_value
    extras = [*_mark_exact_values(events, options), *_mark_target_times(events, options)]
    if arrived is not None or (options.window and options.horizon):
        timed = np.flatnonzero(~np.isnan(events.time) & (events.time != keys.time))
        extras.append((EVENT_TIMES, timed, events.time[timed]))
    if arrived is not None:
        extras.append((ARRIVED, first, np.full(len(first), arrived)))
    if extras:
        codes = np.repeat(len(columns) + np.arange(len(extras)), [len(e[1]) for e in extras])
        columns += [extra[0] for extra in extras]
        column = np.concatenate([column, codes], dtype=np.int32)
        event = np.concatenate([event, *(extra[1] for extra in extras)])
        value = np.concatenate([value, *(extra[2] for extra in extras)])
    cells = Cells(history.take(event), value, value)
    return Histories.from_cells(keys.take(first), columns, column, cells)


def make_history_keys(events: Events, options: HistoryOptions) -> Keys:
    """For each event, the key of the history that it belongs to."""
    untimed = np.isnan(events.time)
    lifelong = np.full(len(events), options.history == "entity")
    time = events.time
    if options.window:
        if untimed.any() and (lacking := untimed & ~_find_facts(events, options)).any():
            raise InputError(
                f"--history {options.window} needs a time in every event, and it is missing in "
                f"{lacking.sum():,}; name the field with --time, or facts that have none "
                "with --fixed"
            )
        time = _find_window_ends(time, options.window)
    elif options.history is None:
        lifelong = events.is_transaction
    position = np.where(untimed & ~lifelong, events.position, NO_POSITION)
    return Keys(events.entities, events.entity, np.where(lifelong, np.nan, time + 0.0), position)


def find_windowless(events: Events, options: HistoryOptions) -> Flags:
    """The events that `group` would refuse, since they have neither a time nor a fixed fact."""
    untimed: Flags = np.isnan(events.time) & bool(options.window)
    if untimed.any():
        untimed &= ~_find_facts(_drop_misleading_cells(events, options), options)
    return untimed


def _find_window_ends(time: Floats, window: Duration) -> Floats:
    """Each edge is rounded once, as a time is, so a time on an edge starts the next window."""
    numerator, denominator = map(float, window.exact.as_integer_ratio())
    count = np.floor(time / window)
    count += (count + 1) * numerator / denominator <= time
    count -= count * numerator / denominator > time
    ends: Floats = (count + 1) * numerator / denominator
    return ends


def _find_facts(events: Events, options: HistoryOptions) -> Flags:
    """The events that hold a fixed field."""
    fixed = set(map(fold, options.fixed))
    is_fixed = [fold(column.item.partition("=")[0]) in fixed for column in events.columns]
    found = np.zeros(len(events), np.bool_)
    found[events.cell_event[_flag_cells(events, is_fixed)]] = True
    return found


def _flag_cells(events: Events, wanted: list[bool]) -> Flags:
    chosen: Flags = np.array(wanted, np.bool_)[events.cell_column]
    return chosen


def _drop_misleading_cells(events: Events, options: HistoryOptions) -> Events:
    """Those that could not be told from the others, once events are merged.

    They are the invalid values in a window, and the ends of a log's entries that are neither
    failures nor repairs.
    """
    has_ends, ranges = FAILURE_END in events.columns, options.valid if options.window else ()
    if not (has_ends or ranges):
        return events
    kept = np.ones(len(events.cell_value), np.bool_)
    for valid in ranges:
        is_own = _flag_cells(events, [valid.covers(column) for column in events.columns])
        kept &= ~is_own | valid.admits(events.cell_value)
    if has_ends:
        is_other = np.zeros(len(events), np.bool_)
        labels = [bool(c.item) and options.reveals_target(c.item) for c in events.columns]
        is_other[events.cell_event[_flag_cells(events, labels)]] = True
        for target in (*options.target, *options.reset_on):
            is_other[events.cell_event[_find_meeting_cells(events, target, options.attr)]] = False
        is_end = events.cell_column == events.columns.index(FAILURE_END)
        kept &= ~(is_end & is_other[events.cell_event])
    if kept.all():
        return events
    cells = events.cell_event[kept], events.cell_column[kept], events.cell_value[kept]
    return replace(events, cell_event=cells[0], cell_column=cells[1], cell_value=cells[2])


def _mark_exact_values(events: Events, options: HistoryOptions) -> Iterator[_Extra]:
    items = options.marked_items()
    if not items:
        return
    wanted = [
        bool(c.item and c.attr) and (items == "all" or fold(c.item) in items)
        for c in events.columns
    ]
    cells = np.flatnonzero(_flag_cells(events, wanted))
    cells = cells[np.lexsort((events.cell_value[cells], events.cell_column[cells]))]
    column, value = events.cell_column[cells], events.cell_value[cells]
    breaks = np.flatnonzero((column[1:] != column[:-1]) | (value[1:] != value[:-1])) + 1
    for run in np.split(cells, breaks) if len(cells) else []:
        values = events.cell_value[run]
        marked = events.columns[events.cell_column[run[0]]]._replace(equals=float(values[0]) + 0.0)
        yield marked, events.cell_event[run], values


def _mark_target_times(events: Events, options: HistoryOptions) -> Iterator[_Extra]:
    if not (options.window and options.horizon):
        return
    for target in options.target:
        met = events.cell_event[_find_meeting_cells(events, target, options.attr)]
        met = met[~np.isnan(events.time[met])]
        yield target_times(target), met, events.time[met]


def _find_meeting_cells(events: Events, target: Target, attr: str | None) -> Flags:
    met = np.zeros(len(events.cell_value), np.bool_)
    for column in target.columns(events.columns, attr):
        cells = events.cell_column == events.columns.index(column)
        values = events.cell_value[cells]
        met[cells] = target.met(column, values, values)
    return met
