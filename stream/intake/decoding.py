"""Decodes the JSON or text of one Kafka message, and holds it to the limits."""

import codecs
import json
from contextlib import suppress
from typing import Any

import msgspec

from qarma.core.base.errors import InputError
from qarma.core.events.wrapping.line_protocol import looks_like_line_protocol
from qarma.state.tally import EVENTS_PER_MESSAGE

MAX_MESSAGE_BYTES = 4 << 20

_decode = msgspec.json.Decoder().decode
_SIGNATURES = {
    b"Obj\x01": "an Avro container file",
    b"\xc3\x01": "Avro in its single-object encoding",
    b"\x00\x00": "Avro or Protobuf with a schema's id; pass --schema-registry",
    b"\x1f\x8b": "gzip; let the producer's compression.type compress instead",
    b"PAR1": "Parquet",
}


def parse_json(message: bytes) -> Any:
    try:
        return _decode(message)
    except (ValueError, RecursionError):
        return _decode_leniently(message)


def read_text(message: bytes) -> str:
    try:
        return message.decode().removeprefix("\ufeff")  # the codec utf-8-sig is far slower
    except UnicodeError:
        raise InputError("the message is not valid UTF-8") from None


def strip_json_frame(data: bytes) -> bytes:
    """JSON needs no schema, so Confluent's five bytes before it can simply be passed over."""
    is_framed = data[:1] == b"\0" and data[5:6] in (b"{", b"[", b'"')
    return data[5:] if is_framed else data


def check_size(message: bytes | None) -> None:
    if message is None:
        raise InputError("the message has a null value")
    if (size := len(message)) > MAX_MESSAGE_BYTES:
        raise InputError(f"the message has {size:,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")


def check_count(records: list[Any]) -> list[Any]:
    if len(records) > EVENTS_PER_MESSAGE:
        raise InputError(
            f"the message has {len(records):,} events; the limit is {EVENTS_PER_MESSAGE:,}"
        )
    return records


def _decode_leniently(message: bytes) -> Any:
    """The standard library also takes NaN, Infinity, a byte-order mark and UTF-16."""
    if (unframed := strip_json_frame(message)) is not message:
        with suppress(ValueError, RecursionError):
            return json.loads(unframed)
    try:
        return json.loads(message)
    except RecursionError:
        raise InputError("the event is nested too deep") from None
    except ValueError as error:
        if not message.strip():
            raise InputError("the message is empty") from None
        if kind := _guess_format(message):
            raise InputError(f"the message is not JSON: it seems to be {kind}") from None
        if isinstance(error, UnicodeError):
            raise InputError("the message is not valid UTF-8, as JSON must be") from None
        raise InputError(f"the message is not valid JSON: {error}") from None


def _guess_format(message: bytes) -> str | None:
    for signature, kind in _SIGNATURES.items():
        if message.startswith(signature):
            return kind
    if message.removeprefix(codecs.BOM_UTF8).lstrip(b" ")[:1] in (b"{", b"["):
        return None
    if looks_like_line_protocol(message[:4096]):
        return "InfluxDB's line protocol; pass --envelope influx"
    start = codecs.getincrementaldecoder("utf-8")("replace").decode(message[:256])
    if "\ufffd" in start or any(byte < 9 or 13 < byte < 32 for byte in message[:256]):
        return "binary, such as Protobuf or Avro"
    return None
