"""Reads the types that Kafka Connect and Debezium write as plain numbers or bytes."""

import base64
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import orjson

from qarma.core.base.errors import InputError
from qarma.core.events.mapping import MAX_NESTING, refuse_nesting
from qarma.core.events.values import brief

Convert = Callable[[Any, Mapping[str, Any]], Any]  # a value, and its schema's parameters

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MOST_DECIMAL_BYTES, _MOST_SCALE = 512, 1000  # so that no decimal takes long to work out
_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
DECIMAL, DATE, UUID = f"{_CONNECT}Decimal", f"{_CONNECT}Date", f"{_DEBEZIUM}data.Uuid"
VARIABLE_DECIMAL = f"{_DEBEZIUM}data.VariableScaleDecimal"
UNAVAILABLE = "__debezium_unavailable_value"  # in the place of a value that an update left alone


def make_timestamp(count: int, per_second: int) -> datetime | None:
    """A time beyond the calendar is missing: that is how databases write infinity."""
    try:
        return _EPOCH + timedelta(microseconds=count * 10**6 // per_second)
    except OverflowError:
        return None


def make_time_of_day(count: int, per_second: int) -> str:
    """MySQL's TIME also holds spans, so the hours may pass 24 or be negative."""
    seconds, micros = divmod(abs(count) * 10**6 // per_second, 10**6)
    clock = f"{'-' * (count < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}.{micros:06}" if micros else clock


def make_decimal(unscaled: Any, scale: Any) -> int | float:
    """From a number in two's complement, as bytes or base64. A plain number needs no scaling."""
    if isinstance(unscaled, int | float):
        return unscaled
    packed = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    places = int(scale)
    if len(packed) > _MOST_DECIMAL_BYTES or abs(places) > _MOST_SCALE:
        raise ValueError("the decimal is too long")
    number, power = int.from_bytes(packed, signed=True), int(10 ** abs(places))
    if places <= 0:
        return number * power
    return number / power if number % power else number // power  # a long id keeps its digits


def is_variable_decimal(name: str, fields: Iterable[str]) -> bool:
    """Converters may drop the namespace of Debezium's type, but they keep its name and fields."""
    return name == "VariableScaleDecimal" and sorted(fields) == ["scale", "value"]


def shorten_floats(values: Sequence[float | None]) -> list[float | None]:
    """Give 32-bit floats the decimals that they were written with: 0.1, not 0.10000000149."""
    written = orjson.dumps(np.array(values, np.float32), option=orjson.OPT_SERIALIZE_NUMPY)
    shortened: list[float | None] = orjson.loads(written)
    return shortened


def _make_date(days: int, _: Any) -> date | None:
    moment = make_timestamp(days * 86400, 1)
    return moment and moment.date()


def _make_bits(bits: Any, _: Any) -> int:
    return int.from_bytes(base64.b64decode(bits) if isinstance(bits, str) else bits, "little")


def _count_in(per_second: int, make: Callable[[int, int], Any]) -> Convert:
    def convert(count: Any, _: Any) -> Any:
        if type(count) is not int:
            raise ValueError("it is no whole number")
        return make(count, per_second)

    return convert


CONVERTERS: dict[str, Convert] = {
    DECIMAL: lambda value, parameters: make_decimal(value, parameters["scale"]),
    DATE: _count_in(1, _make_date),
    UUID: lambda value, _: str(uuid.UUID(bytes=value)) if isinstance(value, bytes) else value,
    f"{_CONNECT}Time": _count_in(10**3, make_time_of_day),
    f"{_CONNECT}Timestamp": _count_in(10**3, make_timestamp),
    VARIABLE_DECIMAL: lambda v, _: make_decimal(v["value"], v["scale"]),
    f"{_DEBEZIUM}data.Bits": _make_bits,
    f"{_DEBEZIUM}data.Json": lambda value, _: None if value == UNAVAILABLE else orjson.loads(value),
    f"{_DEBEZIUM}time.Date": _count_in(1, _make_date),
    f"{_DEBEZIUM}time.MicroDuration": _count_in(10**6, lambda count, unit: count / unit),
    f"{_DEBEZIUM}time.NanoDuration": _count_in(10**9, lambda count, unit: count / unit),
    **{
        f"{_DEBEZIUM}time.{prefix}{kind}": _count_in(per_second, make)
        for prefix, per_second in (("", 10**3), ("Micro", 10**6), ("Nano", 10**9))
        for kind, make in (("Time", make_time_of_day), ("Timestamp", make_timestamp))
    },
}


def convert(name: str, value: Any, parameters: Any) -> Any:
    """Read a value of the logical type `name`, which is one of the `CONVERTERS`."""
    try:
        return CONVERTERS[name](value, parameters or {})
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"{brief(value)} is no {name}, as its schema says") from None


def apply_schema(schema: Any, value: Any, depth: int = 0) -> Any:
    """Read a payload of Connect's JSON by its schema. Bytes without a meaning are missing."""
    if value is None or type(schema) is not dict:
        return value
    name, kind = schema.get("name"), schema.get("type")
    if type(name) is str and name in CONVERTERS:
        return convert(name, value, schema.get("parameters"))
    if kind == "bytes":
        return None
    if kind not in ("struct", "array", "map"):
        return value
    if depth > MAX_NESTING:
        raise refuse_nesting()
    if kind == "struct" and type(value) is dict and type(schema.get("fields")) is list:
        parts = {str(each.get("field")): each for each in schema["fields"] if type(each) is dict}
        return {key: apply_schema(parts.get(key), inner, depth + 1) for key, inner in value.items()}
    if kind == "array" and type(value) is list:
        return [apply_schema(schema.get("items"), inner, depth + 1) for inner in value]
    if kind == "map" and (pairs := _list_pairs(value)) is not None:
        return {str(k): apply_schema(schema.get("values"), inner, depth + 1) for k, inner in pairs}
    raise InputError(f"{brief(value)} is no {kind}, as its schema says")


def _list_pairs(value: Any) -> list[Any] | None:
    """A map whose keys are not text is written as an array of pairs."""
    if type(value) is dict:
        return list(value.items())
    is_pairs = type(value) is list and all(type(pair) is list and len(pair) == 2 for pair in value)
    return value if is_pairs else None
