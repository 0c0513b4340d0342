"""Finds the fields that could be the time, and reads them."""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role
from qarma.core.events.recognition.columns import is_recent
from qarma.core.events.recognition.names import OTHER_TIME, TIME_NAME
from qarma.core.events.times import AmbiguousDate, as_time, may_be_serial_days
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.fields import Field, Source

_MAY_COUNT_TIME = f"{TIME_NAME}|^(day|hour|week|step|tick|epoch|period|seq\\w*)s?$"
_IN_ORDER = 0.8  # of a counter's steps down the file; at the others a new entity starts
_LEAST_ROWS = 30  # fewer tell nothing, so a name must do


class Clock(NamedTuple):
    field: Field
    times: Floats  # of each row, or NaN
    is_certain: bool  # it holds timestamps, or the user has named it
    date_order: str | None = None  # if its dates cannot be read without one
    is_order_guessed: bool = False

    @property
    def is_named(self) -> bool:
        return self.field.is_named(_MAY_COUNT_TIME)


def list_clocks(source: Source, date_order: str | None) -> list[Clock]:
    if given := source.find(Role.TIME):
        return [read_clock(given, date_order)]
    clocks = []
    for field in source.list_data():
        if field.kind == "time" or holds_timestamps(field):
            clocks.append(read_clock(field, date_order))
        elif _holds_serial_days(field):
            guess = None if date_order else "serial"
            clocks.append(Clock(field, _read_times(field, "serial"), True, guess))
        elif field.kind == "number" and _may_count_time(field):
            clocks.append(Clock(field, field.list_numbers(), is_certain=False))
    return clocks


def match_log_clock(source: Source, main: Clock | None, options: DataOptions) -> Clock | None:
    """The time of a file that goes with readings whose time is `main`."""
    if not main:
        return None
    order = source.tables[0].adapt(options).date_order
    clocks = list_clocks(source, order)
    for field in source.list_unclaimed():
        if field.name == main.field.name and field.kind == "number":
            clocks.append(Clock(field, field.list_numbers(), is_certain=False))
        elif field.role is Role.TIME_OF_DAY and field.kind == "time":
            clocks.append(read_clock(field, order))
    alike = [c for c in clocks if c.field.name == main.field.name or c.field.role is Role.TIME]
    alike += [c for c in clocks if c.is_certain == main.is_certain and (c.is_certain or c.is_named)]
    best = min(alike, key=lambda clock: clock.field.is_named(OTHER_TIME), default=None)
    fields = [] if order else [best.field] if best else source.list_unclaimed()
    return next(filter(None, (_match_serial_days(field, main) for field in fields)), best)


def match_readings_clock(
    main: Clock | None, others: list[Source], options: DataOptions
) -> Clock | None:
    """A log's dates may show that the readings count a spreadsheet's days."""
    if not main or main.date_order or options.date_order:
        return main
    dated = (clock for source in others for clock in list_clocks(source, None))
    return next(filter(None, (_match_serial_days(main.field, clock) for clock in dated)), main)


def holds_timestamps(field: Field) -> bool:
    """Whether its numbers are seconds, or finer units, since 1970."""
    return field.kind == "number" and all(map(is_recent, field.levels[[0, -1]].tolist()))


def _holds_serial_days(field: Field) -> bool:
    """A spreadsheet counts days from 1900. Hours of running can be as many, so the name decides."""
    is_named = field.kind == "number" and field.is_named("dat[eu]|stamp")
    return is_named and may_be_serial_days(field.levels[0], field.levels[-1])


def _match_serial_days(field: Field, dated: Clock) -> Clock | None:
    """Whatever its name, it counts a spreadsheet's days if that puts it among these dates."""
    if field.kind != "number" or not may_be_serial_days(field.levels[0], field.levels[-1]):
        return None
    times = _read_times(field, "serial")
    first, last = np.nanmin(dated.times), np.nanmax(dated.times)
    meets = np.nanmin(times) <= last and first <= np.nanmax(times)
    return Clock(field, times, True, "serial") if meets else None


def _may_count_time(field: Field) -> bool:
    """A sensor called `cycle_time` goes up and down, and a row number never comes twice."""
    is_named = field.is_named(_MAY_COUNT_TIME)
    if field.filled < _LEAST_ROWS:
        return is_named
    rises = (np.diff(field.numbers) >= 0).mean() >= _IN_ORDER
    if is_named:
        return bool(rises or field.is_whole)
    return bool(rises and field.is_whole and 5 < field.distinct < field.filled / 2)


def read_clock(field: Field, date_order: str | None) -> Clock:
    try:
        return Clock(field, _read_times(field, date_order), is_certain=True)
    except AmbiguousDate:
        pass
    readings = {}
    for order in ("dmy", "mdy"):
        times = _read_times(field, order)
        # The wrong order fails on some dates, or spreads the days of a month over a year.
        readings[order] = times, (int(np.isnan(times).sum()), float(np.ptp(times[times == times])))
    order = min(readings, key=lambda each: readings[each][1])
    is_guessed = readings["dmy"][1][0] == readings["mdy"][1][0]
    return Clock(field, readings[order][0], True, order, is_guessed)


def _read_times(field: Field, date_order: str | None) -> Floats:
    read = [_read_time(value, date_order) for value in [*field.texts, *field.levels.tolist()]]
    return np.array([*read, np.nan])[field.list_codes()]


def _read_time(value: str | float, date_order: str | None) -> float:
    """What is no time reads as missing here; it is reported when the rows become events."""
    try:
        return as_time(value, date_order)
    except AmbiguousDate:
        raise
    except InputError:
        return np.nan
