"""Finds the times in Parquet that Python cannot hold, since polars panics in converting them."""

from datetime import date, timedelta

import polars as pl

_FIRST_DAY, _LAST_DAY = ((day - date(1970, 1, 1)).days for day in (date.min, date.max))
_PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def fits_python(column: pl.Series) -> bool:
    kind = column.dtype
    if isinstance(kind, pl.Struct):
        return all(map(fits_python, column.struct.unnest()))
    if isinstance(kind, pl.Map):
        return fits_python(column.cast(pl.List(pl.Struct({"key": kind.key, "value": kind.value}))))
    if isinstance(kind, pl.List | pl.Array):
        return fits_python(column.explode())
    if isinstance(kind, pl.Date):
        return _lies_within(column, 1, _FIRST_DAY, _LAST_DAY)
    if isinstance(kind, pl.Duration):
        days = 1 + timedelta.min.days, timedelta.max.days
        return _lies_within(column, _PER_DAY[kind.time_unit], *days)
    if not isinstance(kind, pl.Datetime):
        return True
    limits = _PER_DAY[kind.time_unit], _FIRST_DAY, _LAST_DAY
    # Its zone may carry a time over the edge.
    return _lies_within(column, *limits) and (
        kind.time_zone is None or _lies_within(column.dt.replace_time_zone(None), *limits)
    )


def _lies_within(column: pl.Series, per_day: int, first: int, last: int) -> bool:
    ticks = column.to_physical()
    ends = (ticks.min(), ticks.max())
    return all(first <= end // per_day <= last for end in ends if isinstance(end, int))
