"""Turns Parquet's many types into numbers, texts and timestamps."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import orjson
import polars as pl

from qarma.core.events.fields import Role, Roles
from qarma.core.events.frames import widen_floats
from qarma.core.events.wrapping.logical_types import make_time_of_day
from qarma.core.events.zones import is_zone_name

_EXACT_IN_FLOAT, _MOST_DIGITS = 2**53, 38
_JSON = "arrow.json"
_AS_STORED = (_JSON, "arrow.uuid", "arrow.bool8", "arrow.fixed_shape_tensor", "pandas.interval")
_INTERVAL = {"months": pl.Int32, "days": pl.Int32, "nanoseconds": pl.Duration("ns")}

Values = pl.Series | list[Any]  # a list, where they are nested


def _list_inner(kind: Any) -> list[Any]:
    if isinstance(kind, pl.Struct):
        return [field.dtype for field in kind.fields]
    if isinstance(kind, pl.Map):
        return [kind.key, kind.value]
    return [kind.inner] if isinstance(kind, pl.List | pl.Array) else []


def name_unloadable(kind: Any) -> str | None:
    """What a column holds, if polars cannot load it."""
    if isinstance(kind, pl.Decimal) and kind.precision > _MOST_DIGITS:
        return f"decimals of over {_MOST_DIGITS} digits"
    if isinstance(kind, pl.Struct) and kind.to_schema() == _INTERVAL:
        return "calendar intervals"
    return next(filter(None, map(name_unloadable, _list_inner(kind))), None)


def _with_known_zones(kind: Any) -> Any:
    if isinstance(kind, pl.Datetime) and kind.time_zone and not is_zone_name(kind.time_zone):
        return pl.Datetime(kind.time_unit, "UTC")
    inner = list(map(_with_known_zones, _list_inner(kind)))
    if isinstance(kind, pl.Struct):
        return pl.Struct(dict(zip(kind.to_schema(), inner, strict=True)))
    if isinstance(kind, pl.Array):
        return pl.Array(inner[0], kind.size)
    return type(kind)(*inner) if inner else kind


def settle_zones(column: pl.Series) -> pl.Series:
    """polars has no zones such as +05:30. The stored instants are in UTC, whatever the zone."""
    known = _with_known_zones(column.dtype)
    return column if known == column.dtype else column.cast(known)


class Simplifier:
    """A nested value follows the same rules as a column of its type."""

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        self.left_out: dict[str, str] = {}  # what each such field holds

    def simplify(self, column: pl.Series, name: str) -> Values:
        kind = column.dtype
        if isinstance(kind, pl.BaseExtension):
            if kind.ext_name() not in _AS_STORED:
                return self._leave_out(column, name, f"values of the type {kind.ext_name()}")
            stored = column.ext.storage()
            return _parse_json(stored) if kind.ext_name() == _JSON else self.simplify(stored, name)
        if isinstance(kind, pl.Struct):
            return self._simplify_struct(column, name)
        if isinstance(kind, pl.Map):
            entries = column.cast(pl.List(pl.Struct({"key": kind.key, "value": kind.value})))
            return [
                {str(pair["key"]): pair["value"] for pair in pairs}
                for pairs in self._simplify_lists(entries, name)
            ]
        if isinstance(kind, pl.List | pl.Array):
            return self._simplify_lists(column.cast(pl.List(kind.inner)), name)
        if kind == pl.Binary:
            return self._simplify_bytes(column, name)
        if kind == pl.Duration and self._roles.of(name) is Role.TIME_OF_DAY:
            micros = column.dt.total_microseconds()
            return _map_distinct(micros, lambda count: make_time_of_day(count, 10**6))
        return _simplify_scalars(column)

    def _simplify_struct(self, column: pl.Series, name: str) -> Values:
        parts = column.struct.unnest()
        if parts.columns[:2] == ["metadata", "value"] and set(parts.dtypes[:2]) == {pl.Binary}:
            return self._leave_out(column, name, "variants")
        lists = [as_list(self.simplify(part, f"{name}.{part.name}")) for part in parts]
        rows = zip(*lists, strict=True) if lists else [()] * len(column)
        return [
            None if is_null else dict(zip(parts.columns, row, strict=True))
            for row, is_null in zip(rows, column.is_null(), strict=True)
        ]

    def _simplify_lists(self, column: pl.Series, name: str) -> list[Any]:
        lengths = column.list.len().fill_null(0)
        elements = as_list(self.simplify(column.filter(lengths > 0).explode(), name))
        ends = zip(lengths.cum_sum(), lengths, strict=True)
        return [elements[end - length : end] for end, length in ends]

    def _simplify_bytes(self, column: pl.Series, name: str) -> Values:
        """polars does not say whether bytes were declared as text, JSON or UUIDs."""
        with suppress(pl.exceptions.PolarsError):
            texts = column.cast(pl.String)
            if not texts.str.contains(r"[\x00-\x08\x0e-\x1f\x7f]").any():
                is_json = texts.str.contains(r'^\s*(\{\s*["}]|\[)').any()
                return _parse_json(texts) if is_json else texts
        if (column.bin.size() == 16).all():
            return _map_distinct(column, lambda packed: str(uuid.UUID(bytes=packed)))
        return self._leave_out(column, name, "bytes")

    def _leave_out(self, column: pl.Series, name: str, held: str) -> pl.Series:
        self.left_out[name] = held
        return make_empty(column)


def make_empty(column: pl.Series) -> pl.Series:
    """The column stays, so that a flag may still name it."""
    return pl.Series(column.name, dtype=pl.String).extend_constant(None, len(column))


def as_list(values: Values) -> list[Any]:
    return values if isinstance(values, list) else values.to_list()


def _simplify_scalars(column: pl.Series) -> pl.Series:
    kind = column.dtype
    if kind == pl.Float32:  # by way of text, so that 0.1 stays 0.1 and not 0.10000000149
        return column.cast(pl.String).cast(pl.Float64)
    if kind == pl.Float16:
        return pl.Series(column.name, widen_floats(column.to_numpy()), nan_to_null=True)
    if kind == pl.Duration:
        return column.dt.total_seconds(fractional=True)
    if kind == pl.Time:
        return column.dt.to_string("%H:%M:%S%.f")
    if kind == pl.Decimal:
        texts = column.cast(pl.String)
        numbers = texts.cast(pl.Float64)
        is_long = (numbers.abs() >= _EXACT_IN_FLOAT).any()  # an id must keep all of its digits
        return texts.str.replace(r"\.0+$", "") if is_long else numbers
    return column.cast(pl.String) if kind in (pl.Categorical, pl.Enum, pl.Null) else column


def _map_distinct(column: pl.Series, write: Callable[[Any], str]) -> pl.Series:
    distinct = column.drop_nulls().unique()
    written = pl.Series(list(map(write, distinct)), dtype=pl.String)
    return column.replace_strict(distinct, written, default=None, return_dtype=pl.String)


def _parse_json(texts: pl.Series) -> list[Any]:
    def parse(text: Any) -> Any:
        try:
            return orjson.loads(text)
        except orjson.JSONDecodeError:
            return text

    return list(map(parse, texts))
