"""Reads Avro by its writer's schema, within the limits that hold for every event."""

import io
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import orjson

from qarma.core.base.errors import InputError
from qarma.core.events.mapping import MAX_NESTING, refuse_nesting
from qarma.core.events.options import MissingExtra
from qarma.core.events.wrapping import logical_types

try:
    import fastavro
    from fastavro.read import LOGICAL_READERS
except ImportError:
    raise MissingExtra("Avro", "avro") from None

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_PLAIN_FLOATS = ("float", ["null", "float"], ["float", "null"])
_OURS = "qarma"  # the logical type through which fastavro hands us a value to finish
_PER_SECOND = {"millis": 10**3, "micros": 10**6, "nanos": 10**9}
_DEEPEST = MAX_NESTING + 4  # an envelope and a batch may lie around an event
_PACKED = (("big-decimal", "bytes", None), ("duration", "fixed", 12))  # with the type and its size
_VARIABLE_DECIMAL = {"connect.name": logical_types.VARIABLE_DECIMAL}
_DECIMAL_PARTS = [{"name": "value", "type": "bytes"}, {"name": "scale", "type": "int"}]
_BIG_DECIMAL = fastavro.parse_schema({"type": "record", "name": "big", "fields": _DECIMAL_PARTS})


def _finish_value(value: Any, schema: Any, _: Any) -> Any:
    kind, parameter = schema["finish"], schema.get("parameter")
    if kind == "timestamp":
        return logical_types.make_timestamp(value, parameter or 1)
    if kind == "float":
        return logical_types.shorten_floats([value])[0]
    if kind == "time":
        return logical_types.make_time_of_day(value, parameter or 1)
    if kind in logical_types.CONVERTERS:
        return logical_types.convert(kind, value, parameter)
    if kind == "too deep":
        raise refuse_nesting()
    if kind == "big-decimal":
        parts: Any = fastavro.schemaless_reader(io.BytesIO(value), _BIG_DECIMAL)
        return logical_types.make_decimal(parts["value"], parts["scale"])
    if kind == "duration":
        months, days, millis = struct.unpack("<III", value)
        return None if months else days * 86400 + millis / 1000  # a month has no one length
    return None


for _kind in (*_PRIMITIVES, "fixed", "record"):
    LOGICAL_READERS[f"{_kind}-{_OURS}"] = _finish_value


class AvroReader:
    def __init__(self, schema: Any, references: Iterable[Any] = ()) -> None:
        """`references` define the named types that `schema` uses, each after those it uses."""
        self._named: dict[str, Any] = {}
        self._defined: set[str] = set()
        self._floats: list[str] = []
        self.left_out: dict[str, None] = {}  # the fields that hold plain bytes, in their order
        try:
            for each in references:
                self._collect(each, "")
            schema = self._collect(schema, "")
            self._is_union_at_top = isinstance(schema, list)
            self._schema = fastavro.parse_schema(self._rewrite(schema, 0))
        except InputError:
            raise
        except Exception as error:  # fastavro has no one class of errors
            raise InputError(f"the Avro schema cannot be used: {error!r}") from None

    def read(self, source: io.BytesIO) -> Any:
        try:
            value: Any = fastavro.schemaless_reader(source, self._schema)
        except InputError:
            raise
        except EOFError:
            raise InputError("the Avro does not fit its schema: it ends too early") from None
        except Exception as error:
            raise InputError(f"the Avro does not fit its schema: {error!r}") from None
        if self._floats:
            floats = logical_types.shorten_floats([value[name] for name in self._floats])
            value.update(zip(self._floats, floats, strict=True))
        return value

    def read_message(self, body: bytes) -> Any:
        value = self.read(source := io.BytesIO(body))
        if extra := len(body) - source.tell():
            raise InputError(f"the Avro does not fit its schema: {extra:,} bytes are left over")
        return value

    def _collect(self, schema: Any, namespace: str) -> Any:
        """Note each named type, and leave its full name in its place."""
        if isinstance(schema, list):
            return [self._collect(each, namespace) for each in schema]
        if isinstance(schema, str):
            nearby = f"{namespace}.{schema}"
            return nearby if nearby in self._named and schema not in _PRIMITIVES else schema
        kind = schema["type"]
        if kind in ("array", "map"):
            part = "items" if kind == "array" else "values"
            return {"type": kind, part: self._collect(schema[part], namespace)}
        if kind not in ("record", "error", "enum", "fixed"):
            return schema if kind in _PRIMITIVES else self._collect(kind, namespace)
        name, namespace = schema["name"], schema.get("namespace", namespace)
        name = name if "." in name or not namespace else f"{namespace}.{name}"
        self._named[name] = own = dict(schema)
        if "fields" in schema:
            inner = name.rpartition(".")[0]
            own["fields"] = [(f["name"], self._collect(f["type"], inner)) for f in schema["fields"]]
        return name

    def _rewrite(self, schema: Any, depth: int) -> Any:
        """Copy a type for each depth: fastavro would follow a recursive one until it crashed."""
        if isinstance(schema, list):
            return [self._rewrite(each, depth) for each in schema]
        if isinstance(schema, str) and schema in _PRIMITIVES:
            return _mark({"type": schema}, {"type": schema})
        if depth > _DEEPEST:
            return {"type": "null", "logicalType": _OURS, "finish": "too deep"}
        if isinstance(schema, str):
            return self._rewrite_named(schema, depth)
        if schema["type"] == "array":
            if self._is_empty(schema["items"], set()):
                raise InputError("the Avro schema has an array whose elements take no bytes")
            return {"type": "array", "items": self._rewrite(schema["items"], depth + 1)}
        if schema["type"] == "map":
            return {"type": "map", "values": self._rewrite(schema["values"], depth + 1)}
        return _mark({"type": schema["type"]}, schema)

    def _rewrite_named(self, full_name: str, depth: int) -> Any:
        if full_name not in self._named:
            raise InputError(f"the Avro schema uses the type {full_name!r}, which is not defined")
        schema, name = self._named[full_name], f"type{list(self._named).index(full_name)}at{depth}"
        if name in self._defined:
            return name
        self._defined.add(name)
        if "fields" not in schema:
            parts = {key: schema[key] for key in ("type", "symbols", "size") if key in schema}
            return _mark(parts | {"name": name}, schema)
        if logical_types.is_variable_decimal(full_name.rpartition(".")[2], dict(schema["fields"])):
            return _mark(_keep_decimal_parts(name, schema), _VARIABLE_DECIMAL)
        fields = []
        for field, kind in schema["fields"]:
            # One call shortens all the floats of the outermost record, which is much faster.
            if depth == 0 and not self._is_union_at_top and kind in _PLAIN_FLOATS:
                self._floats.append(field)
                fields.append({"name": field, "type": kind})
            else:
                fields.append({"name": field, "type": self._rewrite(kind, depth + 1)})
                if _holds_plain_bytes(fields[-1]["type"]):
                    self.left_out[field] = None
        return _mark({"type": "record", "name": name, "fields": fields}, schema)

    def _is_empty(self, schema: Any, seen: set[str]) -> bool:
        """A few bytes could ask for billions of such elements."""
        if isinstance(schema, list):
            return False
        if isinstance(schema, dict):
            return bool(schema["type"] == "null")
        named = self._named.get(schema, {})
        if "fields" not in named or schema in seen:
            return bool(schema == "null" or named.get("size") == 0)
        return all(self._is_empty(kind, seen | {schema}) for _, kind in named["fields"])


def _keep_decimal_parts(name: str, schema: Mapping[str, Any]) -> dict[str, Any]:
    """Its bytes are digits, and must not be dropped as other bytes are."""
    kinds = {part["name"]: part["type"] for part in _DECIMAL_PARTS}
    fields = [{"name": field, "type": kinds[field]} for field, _ in schema["fields"]]
    return {"type": "record", "name": name, "fields": fields}


def _holds_plain_bytes(schema: Any) -> bool:
    if isinstance(schema, list):
        return any(map(_holds_plain_bytes, schema))
    if not isinstance(schema, dict):
        return False
    inner = schema.get("items") or schema.get("values")
    return schema.get("finish") == "bytes" or _holds_plain_bytes(inner)


def _mark(plain: dict[str, Any], schema: Mapping[str, Any]) -> Any:
    """Say how a value is to be finished, by its logical type or Kafka Connect's name for it."""
    logical, connect = str(schema.get("logicalType", "")), schema.get("connect.name")
    unit, kind = _PER_SECOND.get(logical.rpartition("-")[2]), plain["type"]
    finish: tuple[str, Any]
    if logical == "decimal" and kind in ("bytes", "fixed"):
        finish = logical_types.DECIMAL, {"scale": schema.get("scale", 0)}
    elif (logical, kind, plain.get("size")) in _PACKED:
        finish = logical, None
    elif unit and kind in ("int", "long"):
        finish = "timestamp" if "timestamp" in logical else "time", unit
    elif logical == "date" and kind == "int":
        finish = logical_types.DATE, None
    elif logical == "uuid" and kind == "fixed":
        finish = logical_types.UUID, None
    elif connect in logical_types.CONVERTERS:
        finish = str(connect), schema.get("connect.parameters")
    elif kind in ("float", "bytes", "fixed"):
        finish = "float" if kind == "float" else "bytes", None
    else:
        return plain if len(plain) > 1 else kind
    return plain | {"logicalType": _OURS, "finish": finish[0], "parameter": finish[1]}


def read_container(data: bytes, name: str) -> tuple[list[Any], list[str]]:
    """Return the records of an Avro file, and the fields that are left out."""
    records: list[Any] = []
    place = name
    try:
        blocks: Any = fastavro.block_reader(io.BytesIO(data))
        reader = AvroReader(orjson.loads(blocks.metadata["avro.schema"]))
        place = ""
        for block in blocks:
            records.extend(reader.read(block.bytes_) for _ in range(block.num_records))
    except Exception as error:
        cause = error if isinstance(error, InputError) else f"the Avro file is damaged: {error!r}"
        raise InputError(f"{place or f'{name}, row {len(records) + 1}'}: {cause}") from None
    return records, list(reader.left_out)
