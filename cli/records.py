"""Turns tables back into records, for sending."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.options import EventOptions
from qarma.core.events.tables import Coded, Table, read_times
from qarma.core.events.times import as_time, time_json
from qarma.core.events.values import as_name, as_value
from qarma.core.rules.conditions import plain


def records(tables: Sequence[Table], options: EventOptions) -> Iterator[tuple[str | None, Any]]:
    """Yield each row's entity and record. Several files are merged in the order of time."""
    roles = Roles(options)
    sources = [_Source(table, roles, options.date_order) for table in tables]
    source = np.repeat(np.arange(len(tables)), [table.length for table in tables])
    row = np.concatenate([np.arange(table.length) for table in tables])
    order = np.arange(len(row))
    if len(tables) > 1:
        order = np.argsort(
            np.nan_to_num(np.concatenate([s.times() for s in sources]), nan=-np.inf), kind="stable"
        )
    for number, own_row in zip(source[order].tolist(), row[order].tolist(), strict=True):
        record = sources[number].record(own_row)
        yield _read_first(record, roles, Role.ENTITY, as_name), record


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
    def __init__(self, table: Table, roles: Roles, date_order: str | None) -> None:
        self._table, self._roles, self._date_order = table, roles, date_order
        self._times = np.full(table.length, np.nan)
        self._columns = {
            name: self._prepare_column(name, column) for name, column in table.columns.items()
        }
        # An empty item tells the service that the row is a faulty transaction, and no reading.
        self._nullable = {name for name in table.columns if roles.of(name) is Role.ITEM}

    def _prepare_column(self, name: str, column: Floats | Coded) -> Floats | Coded:
        is_time = self._roles.of(name) is Role.TIME
        if is_time:
            times = read_times(self._table, name, self._date_order)
            self._times = np.where(np.isnan(self._times), times, self._times)
        if not isinstance(column, Coded):
            return column
        distinct: list[Any] = [
            None if as_value(value) is None else value for value in column.distinct
        ]
        if is_time:  # the whole file tells day from month, which the service cannot from one event
            for code, time in dict(zip(column.codes.tolist(), times.tolist(), strict=True)).items():
                if isinstance(distinct[code], str) and not distinct[code][:4].isdigit():
                    distinct[code] = time_json(time)
        return Coded(distinct, column.codes)

    def times(self) -> Floats:
        if self._table.records is None:
            return self._times
        found = [
            _read_first(
                record, self._roles, Role.TIME, lambda value: as_time(value, self._date_order)
            )
            for record in self._table.records
        ]
        return np.array(found, np.float64)

    def record(self, row: int) -> Any:
        if self._table.records is not None:
            return self._table.records[row]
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
