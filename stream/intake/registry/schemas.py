"""Finds a message's schema id, and keeps a reader for each schema."""

import json
import re
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from qarma.core.base.errors import InputError
from qarma.core.events.flat_runs import Columns
from qarma.core.events.options import MissingExtra
from qarma.stream.intake.decoding import parse_json, read_text
from qarma.stream.intake.registry.client import (
    LeadingGuid,
    RegistryClient,
    RegistryDown,
    Schema,
    SchemaId,
)
from qarma.stream.intake.registry.json_schema import make_json_reader
from qarma.stream.kafka.options import RegistryOptions

_LENGTH_BEFORE_JSON = re.compile(rb"([\x80-\xff]{0,4}[\x00-\x7f])[{\[]")


class Reader(NamedTuple):
    """Of one schema. Its methods take messages whose values are all led by that schema's id."""

    read: Callable[[bytes], Any]
    read_columns: Callable[[list[bytes]], Columns | None] | None = None

    def to_columns(self, messages: Sequence[Any]) -> Columns | None:
        """If the format gives columns, and no message is bad."""
        if not self.read_columns:
            return None
        return self.read_columns([message.value[5:] for message in messages])

    def to_records(self, messages: Sequence[Any]) -> list[dict[str, Any]]:
        """Their values, up to the first that is bad or no object."""
        records, read = [], self.read
        with suppress(InputError):
            for message in messages:
                if type(value := read(message.value[5:])) is not dict:
                    break
                records.append(value)
        return records


def find_frame(message: Any, part: str) -> tuple[SchemaId, bytes] | None:
    """The schema id of the message's key or value, and the bytes that it describes.

    The id leads those bytes, or else it is in a header. A message that was passed on may have
    several, of which the last is its own.
    """
    data: bytes | None = getattr(message, part)
    if data is None:
        return None
    make_guid: type[uuid.UUID] = LeadingGuid
    if message.headers and (header := dict(message.headers).get(f"__{part}_schema_id")):
        data, make_guid = header + data, uuid.UUID
    if len(data) >= 5 and data[0] == 0:
        return int.from_bytes(data[1:5]), data[5:]
    if len(data) >= 17 and data[0] == 1:
        return make_guid(bytes=data[1:17]), data[17:]
    return None


def _find_shared_id(messages: Sequence[Any], part: str) -> int | None:
    """The id that leads this part of them all. It is much quicker than finding each frame."""
    heads = {b"" if own.headers else (getattr(own, part) or b"")[:5] for own in messages}
    head = heads.pop() if len(heads) == 1 else b""
    return int.from_bytes(head) if len(head) == 5 and head[0] == 0 else None


class Schemas:
    """Each message is read by the schema that it was written with, so schemas may evolve."""

    def __init__(self, options: RegistryOptions) -> None:
        self._client = RegistryClient(options)
        self._readers: dict[SchemaId, Reader] = {}
        self._unusable: dict[SchemaId, str] = {}

    def find_missing(self, messages: Sequence[Any], parts: Iterable[str]) -> set[SchemaId]:
        """The schemas to `fetch` before these are read. Those that were not there get a new try."""
        self._unusable.clear()
        frames = (
            find_frame(message, part)
            for part in parts
            for message in (messages[:1] if _find_shared_id(messages, part) else messages)
        )
        return {frame[0] for frame in frames if frame} - self._readers.keys()

    def fetch(self, schema_id: SchemaId) -> None:
        """This blocks, and raises `RegistryDown` if a later try may succeed."""
        try:
            self._readers[schema_id] = _make_reader(self._client.fetch_schema(schema_id))
        except RegistryDown:
            raise
        except MissingExtra as error:
            raise RegistryDown(f"{error}, and start again") from None
        except InputError as error:
            self._unusable[schema_id] = str(error)

    def read(self, message: Any, part: str) -> list[Any]:
        """The message's key or value, alone in a list; or an empty list if it is not framed."""
        if (frame := find_frame(message, part)) is None:
            return []
        schema_id, body = frame
        if reader := self._readers.get(schema_id):
            return [reader.read(body)]
        raise InputError(self._unusable[schema_id])

    def find_shared_reader(self, messages: Sequence[Any]) -> Reader | None:
        """That of their values, if one id leads them all."""
        shared = _find_shared_id(messages, "value")
        return self._readers.get(shared) if shared else None


def _make_reader(schema: Schema) -> Reader:
    if schema.kind == "PROTOBUF":
        try:
            from qarma.stream.intake.registry.protobuf import ProtobufReader
        except ImportError:
            raise MissingExtra("Protobuf", "protobuf") from None

        protobuf = ProtobufReader(schema.text, schema.references)
        return Reader(protobuf.read_message, protobuf.read_columns)
    try:
        parsed = json.loads(schema.text)
        references = {name: json.loads(text) for name, text in schema.references.items()}
    except (ValueError, RecursionError) as error:
        raise InputError(f"the {schema.kind} schema is not valid JSON: {error}") from None
    if schema.kind == "AVRO":
        return Reader(_make_avro_reader(parsed, references))
    if schema.kind == "JSON":
        finish = make_json_reader(parsed, references)
        return Reader(lambda body: finish(parse_json(body)))
    raise InputError(f"a schema of the type {schema.kind!r} is not Avro, Protobuf or JSON Schema")


def _make_avro_reader(schema: Any, references: dict[str, Any]) -> Callable[[bytes], Any]:
    """A bridge passes on what a device sent as one value of bytes or text, most often JSON."""
    from qarma.core.events.wrapping.avro import AvroReader

    read = AvroReader(schema, references.values()).read_message
    is_plain = type(schema) is dict and "logicalType" not in schema
    kind = schema["type"] if is_plain else schema
    if kind == "bytes":
        return lambda body: _read_passed_on(read_text(_strip_length(body)))
    return (lambda body: _read_passed_on(read(body))) if kind == "string" else read


def _strip_length(body: bytes) -> bytes:
    """Confluent's Java client writes such bytes as they are. Others put Avro's length first."""
    length = found[1] if (found := _LENGTH_BEFORE_JSON.match(body)) else b""
    doubled = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(length))
    return body[len(length) :] if doubled == 2 * (len(body) - len(length)) else body


def _read_passed_on(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        with suppress(InputError):  # an id may be written in braces
            return parse_json(value.encode())
    return value
