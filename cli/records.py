"""Turns tables back into records, for sending."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats, renumber
from qarma.core.base.errors import InputError, Notify
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.table_mapping import map_tables
from qarma.core.events.tables import (
    Coded,
    Table,
    as_coded,
    check_fields,
    explain_mixed_zones,
    list_hidden_fields,
    read_times,
)
from qarma.core.events.times import as_time, lacks_zone, time_json
from qarma.core.events.values import as_name, as_value, fold, plain
from qarma.core.events.wrapping.plain import Plain
from qarma.core.events.wrapping.tables import unwrap_table
from qarma.core.events.wrapping.unwrapper import Unwrapper
from qarma.core.files.joining import join_files
from qarma.core.files.json_lines import drop_strays
from qarma.core.files.reader import require_events
from qarma.core.files.renaming import unify_spelling
from qarma.core.histories.options import DataOptions
from qarma.core.histories.run_to_failure import find_last_events, make_failure, refuse_own_failures
from qarma.core.histories.targets import Target
from qarma.core.inspection.samples import hush

Keyed = tuple[str | None, Any]  # a record's entity, and the record

_MOST_IN_MESSAGE = 500  # elements of a batch; a whole file's would pass Kafka's limit


def prepare_tables(wrapped: Sequence[Table], options: DataOptions, notify: Notify) -> list[Table]:
    """Clean and join flat files as a backtest does. Wrapped records stay as they were written."""
    require_events(wrapped, notify)
    roles, tables = Roles(options), [table for table in wrapped if table.length]
    if options.baskets:
        return [unwrap_table(t, options, notify) if t.records is None else t for t in tables]
    is_wrapped = bool(options.envelope or options.events_in)
    for table in () if options.tag else tables:
        if table.is_plain:
            drop_strays(table, roles, notify)
    if not is_wrapped and len(tables) > 1:
        tables = list(unify_spelling(tables))
    if not is_wrapped or any(table.is_plain for table in tables):
        tables = _join(tables, options, notify)
    if mixed := explain_mixed_zones(tables, options):
        notify(mixed)
    names = [name for t in tables for name in (*t.fields(), *list_hidden_fields(t, roles))]
    for role in (Role.ENTITY, Role.TIME):  # their other names are those of other files
        if all(role in map(roles.of, table.fields()) for table in tables):
            names += roles.given[role]
    try:
        check_fields([] if is_wrapped else names, roles, [table.source for table in tables])
    except InputError as error:  # the options may be the service's, meant for other files too
        notify(str(error))
    return tables


def _join(tables: list[Table], options: DataOptions, notify: Notify) -> list[Table]:
    """Wrapped files are opened only to learn their machines, and never change."""
    opened = [t if t.is_plain else unwrap_table(t, options, hush, advises=False) for t in tables]
    joined = join_files(opened, options, notify, options.fixed, options.needs_time)
    return [new if old.is_plain else old for old, new in zip(tables, joined, strict=True)]


def records(tables: Sequence[Table], options: EventOptions) -> Iterator[Keyed]:
    """Yield each row's entity and record. Several files are merged in the order of time."""
    roles, look_inside = Roles(options), _make_opener(options)
    sources = [_Source(table, roles, table.adapt(options)) for table in tables]
    source = np.repeat(np.arange(len(tables)), [table.length for table in tables])
    row = np.concatenate([np.arange(table.length) for table in tables])
    order = np.arange(len(row))
    if len(tables) > 1:
        times = np.concatenate([each.times() for each in sources])
        order = np.argsort(np.nan_to_num(times, nan=-np.inf), kind="stable")
    is_wrapped = options.envelope or options.events_in
    for number, own_row in zip(source[order].tolist(), row[order].tolist(), strict=True):
        record = sources[number].record(own_row)
        if not is_wrapped or tables[number].is_plain:
            entity = _read_first(record, roles, Role.ENTITY, as_name)
            yield entity, Plain(record) if is_wrapped else record
            continue
        for part in _split_batch(record, options.events_in or "metrics"):
            # The key would stand in for an event's missing entity, so it must be that of all.
            names = {_read_first(each, roles, Role.ENTITY, as_name) for each in look_inside(part)}
            key = names.pop() if len(names) == 1 else None
            yield key, part.encode() if options.envelope == "influx" and type(part) is str else part


def add_failures(keyed: list[Keyed], options: EventOptions, target: Target) -> Iterator[Keyed]:
    """Let each entity's last record meet the target, as `--fails-at-end` does for a file."""
    roles, look_inside = Roles(options), _make_opener(options)
    events = [look_inside(record) for _, record in keyed]
    if options.envelope or options.events_in or any(len(inside) > 1 for inside in events):
        raise InputError("produce --fails-at-end needs one event in each record, and no --envelope")
    rows = [row for row, inside in enumerate(events) if inside and type(inside[0]) is dict]
    fields = {str(name) for row in rows for name in events[row][0]}
    if any(target.reveals(name) and roles.of(name) is not Role.IGNORE for name in fields):
        raise refuse_own_failures()
    entities = (keyed[row][0] or (ONLY_ENTITY if options.tag else "") for row in rows)
    times = _read_times([events[row] for row in rows], roles, options)
    column, value = make_failure(target)
    name, _, text = (column.item, "", "") if column.attr else column.item.partition("=")
    for last in find_last_events(renumber(entities, {}), times).tolist():
        key, record = keyed[rows[last]]
        keyed[rows[last]] = key, record | {name: text or plain(value)}
    return iter(keyed)


def _make_opener(options: EventOptions) -> Callable[[Any], list[Any]]:
    """Plain records skip the unwrapper, which would cost several calls for each."""
    unwrapper = Unwrapper(options)
    return unwrapper.unwrap if unwrapper.is_needed else lambda record: [record]


def _split_batch(record: Any, field: str) -> list[Any]:
    for name, batch in record.items() if type(record) is dict else ():
        if type(batch) is list and len(batch) > _MOST_IN_MESSAGE and fold(name) == fold(field):
            starts = range(0, len(batch), _MOST_IN_MESSAGE)
            return [record | {name: batch[first : first + _MOST_IN_MESSAGE]} for first in starts]
    return [record]


def _read_times(events: Iterable[list[Any]], roles: Roles, options: EventOptions) -> Floats:
    """The time of the first event in each record."""
    read = partial(as_time, date_order=options.date_order, zone=options.zone)
    firsts = (next(iter(inside), None) for inside in events)
    return np.array([_read_first(first, roles, Role.TIME, read) for first in firsts], np.float64)


def _read_first(record: Any, roles: Roles, role: Role, read: Any) -> Any:
    """A field that cannot be read is left for the service to reject, with its cause."""
    for name, value in record.items() if isinstance(record, dict) else ():
        if roles.of(name) is role and value is not None:
            try:
                return read(value)
            except InputError:
                return None
    return None


class _Source:
    def __init__(self, table: Table, roles: Roles, options: EventOptions) -> None:
        self._table, self._roles, self._options = table, roles, options
        self._times = np.full(table.length, np.nan)
        self._has_own_times = bool(table.date_order or table.timezone)  # which the service lacks
        self._columns = {
            name: self._prepare_column(name, column) for name, column in table.columns.items()
        }
        # An empty item tells the service that the row is a faulty transaction, and no reading.
        # So do an empty tag and entity in the long form, where an empty value is merely missing.
        told = [Role.ITEM, Role.TAG, Role.VALUE] + [Role.ENTITY] * bool(roles.given[Role.TAG])
        self._nullable = {name for name in table.columns if roles.of(name) in told}

    def _prepare_column(self, name: str, column: Floats | Coded) -> Floats | Coded:
        role = self._roles.of(name)
        if is_time := role in (Role.TIME, Role.FAILURE_END):
            times, repeated = read_times(self._table, name, self._options)
        if role is Role.TIME and repeated:  # only the order of the rows tells the two hours apart
            events = map_tables([self._table], self._options, hush, strict=False)
            times[events.position] = events.time
        if is_time and (self._has_own_times or repeated):
            self._times = np.fmin(self._times, times) if role is Role.TIME else self._times
            distinct, codes = as_coded(times)
            return Coded(list(map(time_json, distinct)), codes)
        if role is Role.TIME:
            self._times = np.where(np.isnan(self._times), times, self._times)
        if not isinstance(column, Coded):
            return column
        distinct = [None if as_value(value) is None else value for value in column.distinct]
        if is_time:
            by_code = dict(zip(column.codes.tolist(), times.tolist(), strict=True))
            for code, time in by_code.items():
                if isinstance(distinct[code], str):
                    distinct[code] = self._spell_time(distinct[code], time)
        return Coded(distinct, column.codes)

    def _spell_time(self, written: str, time: float) -> Any:
        """The whole file tells day from month, which the service cannot from one event.

        A time stays local if its zone is not known here.
        """
        zone = self._options.zone
        if written[:4].isdigit() and not (zone and lacks_zone(written, None)):
            return written
        if lacks_zone(written, self._options.date_order) and not zone:
            return datetime.fromtimestamp(time, UTC).replace(tzinfo=None).isoformat()
        return time_json(time)

    def times(self) -> Floats:
        if self._table.records is None:
            return self._times
        events = map(_make_opener(self._options), self._table.records)
        return _read_times(events, self._roles, self._options)

    def _spell_own_times(self, record: Any) -> Any:
        spelled = dict(record)
        for name, value in record.items():
            if self._roles.of(name) in (Role.TIME, Role.FAILURE_END):
                with suppress(InputError):  # the service rejects it, with its cause
                    time = as_time(value, self._options.date_order, self._options.zone)
                    spelled[name] = time_json(time)
        return spelled

    def record(self, row: int) -> Any:
        if self._table.records is not None:
            found = self._table.records[row]
            is_changed = self._has_own_times and type(found) is dict
            return self._spell_own_times(found) if is_changed else found
        record = {}
        for name, column in self._columns.items():
            value = (
                column.distinct[column.codes[row]]
                if isinstance(column, Coded)
                else plain(float(column[row]))
            )
            if (value is not None and value == value) or name in self._nullable:
                record[name] = value
        return record
