"""Turns records, a NumPy array or a pandas DataFrame into a table."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.base.errors import InputError
from qarma.core.events.tables import Coded, Table

_EXACT_IN_FLOAT = 2**53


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
    seen: dict[Any, int] = {}
    try:
        numbered = [seen.setdefault(value, len(seen)) for value in values.tolist()]
    except TypeError:
        raise InputError("a column holds lists or objects; pass the rows as records") from None
    return Coded(list(seen), np.array(numbered, np.int32))


def _read_series(pandas: Any, series: Any) -> Floats | Coded:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb":
        return _read_array(series.to_numpy())
    return _read_array(series.astype(object).where(pandas.notna(series), None).to_numpy())
