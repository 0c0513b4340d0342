"""Groups events into histories, as `--history` says."""

from collections.abc import Iterator

import numpy as np

from qarma.core.arrays import Flags, Floats, Ints
from qarma.core.errors import InputError
from qarma.core.events import Column, Events
from qarma.core.histories import NO_POSITION, Cells, Histories, Keys
from qarma.core.options import Options
from qarma.core.targets import Target
from qarma.core.values import fold

# A window's key holds only its end. A horizon also needs the times of the events inside it.
EVENT_TIMES = Column("", "")

_Extra = tuple[Column, Ints, Floats]  # a derived column, the events that have it, their values


def target_times(target: Target) -> Column:
    """The column of the times at which a window met the target."""
    return Column("", str(target))


def group(events: Events, options: Options) -> Histories:
    """Merge events into histories, which stand in the order of their first events."""
    keys = history_keys(events, options)
    first, history = _distinct(keys)
    columns = list(events.columns)
    event, column, value = events.cell_event, events.cell_column, events.cell_value
    if extras := [*_exact_values(events, options), *_window_times(events, options)]:
        codes = np.repeat(len(columns) + np.arange(len(extras)), [len(e[1]) for e in extras])
        columns += [extra[0] for extra in extras]
        column = np.concatenate([column, codes])
        event = np.concatenate([event, *(extra[1] for extra in extras)])
        value = np.concatenate([value, *(extra[2] for extra in extras)])
    return Histories.from_cells(
        keys.take(first), columns, column, Cells(history[event], value, value)
    )


def history_keys(events: Events, options: Options) -> Keys:
    """For each event, the key of the history that it belongs to."""
    untimed = np.isnan(events.time)
    lifelong = np.full(len(events), options.history == "entity")
    time = events.time
    if options.window:
        if untimed.any():
            raise InputError(
                f"--history {options.window} needs a time in every event, and {untimed.sum():,} "
                "have none; name the field with --time"
            )
        time = (np.floor(time / options.window) + 1) * options.window
    elif options.history is None:
        lifelong = events.is_transaction
    position = np.where(untimed & ~lifelong, events.position, NO_POSITION)
    return Keys(events.entities, events.entity, np.where(lifelong, np.nan, time + 0.0), position)


def _distinct(keys: Keys) -> tuple[Ints, Ints]:
    """Return each history's first event, and each event's history."""
    parts = (keys.position, np.nan_to_num(keys.time, nan=np.inf), keys.entity)
    order = np.lexsort(parts)
    opens = np.zeros(len(order), np.bool_)
    opens[:1] = True
    for part in parts:
        ordered = part[order]
        opens[1:] |= ordered[1:] != ordered[:-1]
    first = order[opens]
    is_first = np.zeros(len(order), np.bool_)
    is_first[first] = True
    history = np.empty(len(order), np.int32)
    history[order] = (np.cumsum(is_first) - 1)[first][np.cumsum(opens) - 1]
    return np.flatnonzero(is_first), history


def _cells_in(events: Events, wanted: list[bool]) -> Flags:
    chosen: Flags = np.array(wanted, np.bool_)[events.cell_column]
    return chosen


def _exact_values(events: Events, options: Options) -> Iterator[_Extra]:
    items = options.exact_items()
    if not items:
        return
    wanted = [c.attr is not None and (items == "all" or fold(c.item) in items) for c in events.columns]
    cells = np.flatnonzero(_cells_in(events, wanted))
    cells = cells[np.lexsort((events.cell_value[cells], events.cell_column[cells]))]
    column, value = events.cell_column[cells], events.cell_value[cells]
    breaks = np.flatnonzero((column[1:] != column[:-1]) | (value[1:] != value[:-1])) + 1
    for run in np.split(cells, breaks) if len(cells) else []:
        values = events.cell_value[run]
        marked = events.columns[events.cell_column[run[0]]]._replace(equals=float(values[0]) + 0.0)
        yield marked, events.cell_event[run], values


def _window_times(events: Events, options: Options) -> Iterator[_Extra]:
    if not (options.window and options.horizon):
        return
    yield EVENT_TIMES, np.arange(len(events)), events.time
    for target in options.target:
        met = events.cell_event[_meets(events, target, options.attr)]
        yield target_times(target), met, events.time[met]


def _meets(events: Events, target: Target, attr: str | None) -> Flags:
    met = np.zeros(len(events.cell_value), np.bool_)
    for column in target.columns(events.columns, attr):
        cells = events.cell_column == events.columns.index(column)
        values = events.cell_value[cells]
        met[cells] = target.met(column, values, values)
    return met
