"""Turns records, a NumPy array or a pandas DataFrame into a table."""

import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.errors import InputError
from qarma.core.base.kernels import kernel
from qarma.core.events.tables import Coded, Table

_EXACT_IN_FLOAT = 2**53  # a larger whole number would lose digits
_MANY_ROWS = 50_000  # fewer are not worth the compiling of a kernel
_RECENT = 2**16  # objects remembered: a table that stays in the processor's cache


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


def _read_array(values: np.ndarray) -> Floats | Coded:
    if values.dtype == np.float32:  # 0.1 as it was written, not 0.10000000149
        distinct, codes = np.unique(values, return_inverse=True)
        return distinct.astype(str).astype(np.float64)[codes]
    fits = values.dtype.kind in "iu" and (np.abs(values) < _EXACT_IN_FLOAT).all()
    if fits or values.dtype.kind in "fb":
        return values.astype(np.float64)
    if values.dtype.kind == "M":
        values = values.astype("datetime64[us]")
    return _number_values(values)


def _number_values(values: np.ndarray) -> Coded:
    seen: dict[Any, int] = defaultdict(count().__next__)  # so that no row runs any Python
    try:
        codes = np.fromiter(map(seen.__getitem__, values.tolist()), np.int32, len(values))
    except TypeError:
        raise InputError("a column holds lists or objects; pass the rows as records") from None
    return Coded(list(seen), codes)


def _read_series(pandas: Any, series: Any) -> Floats | Coded:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb":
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
