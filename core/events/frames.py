"""Turns records, a NumPy array or a pandas DataFrame into a table."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import count
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats, Ints, compact
from qarma.core.base.errors import InputError, Notify
from qarma.core.base.kernels import kernel
from qarma.core.events.fields import Role, Roles
from qarma.core.events.tables import Coded, Table
from qarma.core.events.values import brief, fold

_EXACT_IN_FLOAT = 2**53  # a larger whole number would lose digits
_MANY_ROWS = 50_000  # fewer are not worth the compiling of a kernel
_RECENT = 2**16  # objects remembered: a table that stays in the processor's cache


def make_event_table(data: Any, names: Sequence[str] | None, roles: Roles, notify: Notify) -> Table:
    """Also take the time from a DataFrame's unnamed index, and leave out columns of bytes."""
    table, pandas = make_table(data, names), sys.modules.get("pandas")
    columns = dict(table.columns)
    for name, column in table.columns.items():
        if isinstance(column, Coded) and _holds_bytes(column):
            columns[name] = Coded([None], np.zeros(table.length, np.int32))
            if roles.of(name) is not Role.IGNORE:
                notify(f"{table.source}: {brief(name)} holds bytes, and is left out")
    index = data.index if pandas and isinstance(data, pandas.DataFrame) else None
    has_times = pandas and isinstance(index, pandas.DatetimeIndex) and not index.name
    if has_times and (time := name_time_index(list(columns), roles, table.source, notify)):
        columns[time] = _read_series(pandas, data.index.to_series())
    return replace(table, columns=columns)


def name_time_index(fields: Sequence[str], roles: Roles, source: str, notify: Notify) -> str | None:
    """The name for pandas' unnamed index of times, unless another field gives the time."""
    if roles.of("time") is Role.TIME and "time" not in map(fold, fields):
        return "time"
    if not any(roles.of(field.strip()) is Role.TIME for field in fields):
        notify(f"{source}: pandas' index of times has no name, and is left out")
    return None


def _holds_bytes(column: Coded) -> bool:
    """Bytes that spell a number are read as one."""
    if not isinstance(next((each for each in column.distinct if each is not None), None), bytes):
        return False
    try:
        np.array([each for each in column.distinct if each is not None], np.float64)
    except (ValueError, TypeError):
        return True
    return False


def make_table(data: Any, names: Sequence[str] | None) -> Table:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        if any(data.index.names) and not set(data.index.names) & set(data.columns):
            data = data.reset_index()
        series = [_read_series(pandas, column) for _, column in data.items()]
        return _name_columns(len(data), names or list(data.columns), series)
    if isinstance(data, np.ndarray) and data.dtype.names:
        arrays = [_read_array(data[name]) for name in data.dtype.names]
        return _name_columns(len(data), names or data.dtype.names, arrays)
    if isinstance(data, np.ndarray):
        if data.ndim != 2:
            raise InputError(f"an array of events needs 2 dimensions, not {data.ndim}")
        names = names or [f"x{number}" for number in range(data.shape[1])]
        return _name_columns(len(data), names, [_read_array(column) for column in data.T])
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise InputError(
            "data must be the path of a file, records, a NumPy array or a pandas DataFrame"
        )
    records = [data] if isinstance(data, Mapping) else list(data)
    return Table("the data", len(records), records=records)


def _name_columns(length: int, names: Sequence[Any], columns: list[Floats | Coded]) -> Table:
    stripped = [str(name).strip() for name in names]
    if len(stripped) != len(columns) or len(set(stripped)) != len(stripped):
        raise InputError(f"the data has {len(columns)} columns, and each needs a name of its own")
    return Table("the data", length, dict(zip(stripped, columns, strict=True)))


def widen_floats(values: np.ndarray) -> Floats:
    """Read short floats as they were written: 0.1, not 0.10000000149."""
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(np.float64)[codes]


def _read_array(values: np.ndarray) -> Floats | Coded:
    if values.dtype in (np.float16, np.float32):
        return widen_floats(values)
    fits = values.dtype.kind in "iu" and (np.abs(values) < _EXACT_IN_FLOAT).all()
    if fits or values.dtype.kind in "fb":
        return values.astype(np.float64)
    if values.dtype.kind in "Mm":  # in finer units, Python's values would be bare numbers
        values = values.astype(f"{values.dtype.kind}8[us]")
    return _number_values(values)


def _number_values(values: np.ndarray) -> Coded:
    seen: dict[Any, int] = defaultdict(count().__next__)  # so that no row runs any Python
    try:
        codes = np.fromiter(map(seen.__getitem__, values.tolist()), np.int32, len(values))
    except TypeError:
        raise InputError("a column holds lists or objects; pass the rows as records") from None
    distinct = list(seen)
    if values.dtype == object and datetime in map(type, distinct):
        # The two hours of an autumn night compare equal, so the later one is numbered apart.
        later = np.flatnonzero([getattr(value, "fold", 0) for value in values.tolist()])
        if len(later):
            distinct = [v.replace(fold=0) if type(v) is datetime else v for v in distinct]
            codes[later] = len(distinct) + np.arange(len(later))
            distinct, codes = compact(distinct + values[later].tolist(), codes)
    return Coded(distinct, codes)


def _read_series(pandas: Any, series: Any) -> Floats | Coded:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufbm":
        return _read_array(series.to_numpy())
    is_text = isinstance(series.dtype, pandas.StringDtype)
    if series.dtype == object or (is_text and series.dtype.storage == "python"):
        distinct, codes = _number_objects(np.asarray(series))
    elif is_text or isinstance(series.dtype, pandas.CategoricalDtype):
        codes, uniques = series.factorize(use_na_sentinel=False)
        distinct, codes = uniques.astype(object).tolist(), codes.astype(np.int32)
    else:
        distinct, codes = _number_values(series.astype(object).to_numpy())
    for number in np.flatnonzero(pandas.isna(np.fromiter(distinct, object, len(distinct)))):
        distinct[number] = None
    return Coded(distinct, codes)


def _number_objects(values: np.ndarray) -> Coded:
    """Rows with one text often share its object, so look at each object only once."""
    if len(values) < _MANY_ROWS:
        return _number_values(values)
    first_rows, object_of_row = _find_repeats(np.frombuffer(values.tobytes(), np.intp))
    distinct, codes = _number_values(values[first_rows])
    return Coded(distinct, codes.take(object_of_row))


@kernel
def _find_repeats(addresses: Ints) -> tuple[Ints, Ints]:
    """Number the addresses as they first occur. One that it has forgotten gets a second number."""
    recent, found = np.zeros((_RECENT, 2), np.int64), 0
    first_rows, numbers = np.empty(len(addresses), np.int64), np.empty(len(addresses), np.int32)
    for row, address in enumerate(addresses):
        slot = ((address >> 4) ^ (address >> 20)) & (_RECENT - 1)
        if recent[slot, 0] != address:
            recent[slot, 0], recent[slot, 1], first_rows[found] = address, found, row
            found += 1
        numbers[row] = recent[slot, 1]
    return first_rows[:found], numbers
