"""Reads Protobuf messages as records."""

from collections.abc import Callable
from datetime import date
from functools import lru_cache, partial
from itertools import filterfalse
from operator import attrgetter
from typing import Any

from google.protobuf import json_format, message_factory
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from qarma.core.base.errors import InputError
from qarma.core.events.flat_runs import Columns
from qarma.core.events.mapping import MAX_NESTING, refuse_nesting
from qarma.core.events.wrapping.logical_types import (
    is_variable_decimal,
    make_decimal,
    make_time_of_day,
    make_timestamp,
    shorten_floats,
)
from qarma.stream.intake.registry.proto_files import (
    describe_file,
    is_printed_map_entry,
    name_message,
)

_NANOS = 10**9
_DEEPEST = MAX_NESTING + 4  # an envelope and a batch may lie around an event
_TYPES_REMEMBERED = 4096  # of messages: more than the schemas of one topic have
_FIRST_TYPE = (0,), 1  # its indexes, and their length
_MISFITS = DecodeError, ValueError, TypeError, OverflowError, json_format.Error
_NESTED = (FieldDescriptor.TYPE_MESSAGE, FieldDescriptor.TYPE_GROUP)
_CONVERTED = (*_NESTED, FieldDescriptor.TYPE_ENUM, FieldDescriptor.TYPE_BYTES)
_WRAPPED = ("Double", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String")
_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    "google.protobuf.Timestamp": lambda m: make_timestamp(m.seconds * _NANOS + m.nanos, _NANOS),
    "google.protobuf.Duration": lambda m: (m.seconds * _NANOS + m.nanos) / _NANOS,
    "google.protobuf.FloatValue": lambda m: shorten_floats([m.value])[0],
    "google.protobuf.BytesValue": lambda _: None,
    "google.protobuf.Any": lambda _: None,
    **{f"google.protobuf.{kind}Value": lambda m: m.value for kind in _WRAPPED},
    **{f"google.protobuf.{k}": json_format.MessageToDict for k in ("Struct", "Value", "ListValue")},
    "google.type.Date": lambda m: date(m.year, m.month, m.day) if m.year and m.day else None,
    "google.type.TimeOfDay": lambda m: make_time_of_day(
        (m.hours * 3600 + m.minutes * 60 + m.seconds) * _NANOS + m.nanos, _NANOS
    ),
    "google.type.Decimal": lambda m: m.value,
    "confluent.type.Decimal": lambda m: make_decimal(m.value, m.scale),
}


class ProtobufReader:
    def __init__(self, text: str, references: dict[str, str]) -> None:
        self._file, self._pool = describe_file(text, references)
        self._parsers: dict[tuple[int, ...], tuple[Callable[[bytes], Any], _MessageType]] = {}

    def read_message(self, body: bytes) -> Any:
        """The bytes start with the place of the message's type among those of its file."""
        indexes, start = _FIRST_TYPE if body[:1] == b"\0" else _read_indexes(body)
        parse, kind = self._parsers.get(indexes) or self._add_parser(indexes)
        try:
            return kind.read(parse(body[start:]), 0)
        except InputError:
            raise
        except _MISFITS as error:
            raise _refuse_misfit(error) from None

    def read_columns(self, bodies: list[bytes]) -> Columns | None:
        """Returns nothing unless they are sound messages of one flat type."""
        try:
            indexes, start = _read_indexes(bodies[0])
            parse, kind = self._parsers.get(indexes) or self._add_parser(indexes)
            if not kind.is_flat or len({body[:start] for body in bodies}) > 1:
                return None
            messages = [parse(body[start:]) for body in bodies]
        except (InputError, *_MISFITS):
            return None
        return Columns(frozenset(kind.names), partial(kind.read_column, messages))

    def _add_parser(self, indexes: tuple[int, ...]) -> tuple[Any, "_MessageType"]:
        if (name := name_message(self._file, indexes)) is None:
            raise InputError(f"the Protobuf schema has no message at {list(indexes)}")
        kind = self._pool.FindMessageTypeByName(name)
        self._parsers[indexes] = message_factory.GetMessageClass(kind).FromString, _study_type(kind)
        return self._parsers[indexes]


def _refuse_misfit(error: Exception) -> InputError:
    return InputError(f"the Protobuf does not fit its schema: {error}")


def _read_indexes(body: bytes) -> tuple[tuple[int, ...], int]:
    """A count and that many indexes, as zigzag varints. A count of 0 means the first message."""
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(body[:256], 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(number >> 1 ^ -(number & 1))
            number = shift = 0
            if len(numbers) == numbers[0] + 1:
                return tuple(numbers[1:]) or (0,), at
    raise InputError("the Protobuf does not start with the indexes of its message type")


class _MessageType:
    """Sorts a type's fields once by what they need, since asking a descriptor is slow."""

    def __init__(self, kind: Any) -> None:
        self._read_whole = _WELL_KNOWN.get(kind.full_name)
        self._is_decimal = is_variable_decimal(kind.name, kind.fields_by_name)
        self.names = [field.name for field in kind.fields]
        # With fewer than two names, it would not return a tuple.
        self._get_values = attrgetter(*self.names, "DESCRIPTOR", "DESCRIPTOR")
        self._optional = [field.name for field in kind.fields if field.has_presence]
        self._floats: list[str] = []
        self._others: dict[str, Callable[[Any, int], Any]] = {}
        for field in kind.fields:
            if field.is_repeated:
                self._others[field.name] = partial(_read_repeated, field)
            elif field.type == FieldDescriptor.TYPE_FLOAT:
                self._floats.append(field.name)
            elif field.type in _CONVERTED:
                self._others[field.name] = partial(_read_value, field)
        self.is_flat = not self._read_whole and all(map(_holds_one_value, kind.fields))

    def read(self, message: Any, depth: int) -> Any:
        """A plain proto3 field that is not sent is zero, and not missing."""
        if self._read_whole:
            return self._read_whole(message)
        if depth and self._is_decimal:
            return make_decimal(message.value, message.scale)
        if depth > _DEEPEST:
            raise refuse_nesting()
        record = dict(zip(self.names, self._get_values(message)))  # noqa: B905 (slower)
        if self._floats:
            floats = shorten_floats([record[name] for name in self._floats])
            record.update(zip(self._floats, floats, strict=True))
        if self._optional:
            for name in filterfalse(message.HasField, self._optional):
                del record[name]
        for name, read in self._others.items():
            if name in record:
                record[name] = read(record[name], depth)
        return record

    def read_column(self, messages: list[Any], name: str) -> list[Any]:
        """What `read` gives for one field of each message."""
        column = list(map(attrgetter(name), messages))
        if name in self._floats:
            column = shorten_floats(column)
        if name in self._optional:
            pairs = zip(messages, column, strict=True)
            column = [value if message.HasField(name) else None for message, value in pairs]
        if not (read := self._others.get(name)):
            return column
        try:
            return [None if value is None else read(value, 0) for value in column]
        except _MISFITS as error:
            raise _refuse_misfit(error) from None


_study_type = lru_cache(_TYPES_REMEMBERED)(_MessageType)


def _holds_one_value(field: Any) -> bool:
    nested = field.message_type
    return not field.is_repeated and (nested is None or nested.full_name in _WELL_KNOWN)


def _read_repeated(field: Any, values: Any, depth: int) -> Any:
    if field.type == FieldDescriptor.TYPE_FLOAT:
        return shorten_floats(list(values))
    if field.type not in _CONVERTED:
        return list(values)
    entry = field.message_type
    if entry and (options := entry.GetOptions()).map_entry:
        of_values = entry.fields_by_name["value"]
        return {str(key): _read_value(of_values, values[key], depth) for key in sorted(values)}
    read = [_read_value(field, each, depth) for each in values]
    if entry and is_printed_map_entry(options):
        return {str(pair.get("key", "")): pair.get("value") for pair in read}
    return read


def _read_value(field: Any, value: Any, depth: int) -> Any:
    kind = field.type
    if kind in _NESTED:
        return _study_type(value.DESCRIPTOR).read(value, depth + 1)
    if kind == FieldDescriptor.TYPE_FLOAT:
        return shorten_floats([value])[0]
    if kind == FieldDescriptor.TYPE_ENUM:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else value
    return None if kind == FieldDescriptor.TYPE_BYTES else value
