"""Reads the events in one Kafka message."""

import codecs
import json
from typing import Any

import msgspec

from qarma.core.base.errors import InputError
from qarma.state.tally import EVENTS_PER_MESSAGE

MAX_MESSAGE_BYTES = 4 << 20

_decode = msgspec.json.Decoder().decode
_SIGNATURES = {
    b"Obj\x01": "an Avro container file",
    b"\xc3\x01": "Avro in its single-object encoding",
    b"\x00\x00": "Avro or Protobuf with a Confluent Schema Registry header",
    b"\x1f\x8b": "gzip; let the producer's compression.type compress instead",
    b"PAR1": "Parquet",
}


def decode(message: bytes | None) -> list[Any]:
    """Return the message's records: one, or those of its array."""
    if message is None:
        raise InputError("the message has a null value")
    if len(message) > MAX_MESSAGE_BYTES:
        raise InputError(
            f"the message has {len(message):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}"
        )
    try:
        decoded = _decode(message)
    except (ValueError, RecursionError):
        decoded = _decode_leniently(message)
    if type(decoded) is not list:
        return [decoded]
    if len(decoded) > EVENTS_PER_MESSAGE:
        raise InputError(
            f"the message has {len(decoded):,} events; the limit is {EVENTS_PER_MESSAGE:,}"
        )
    return decoded


def _decode_leniently(message: bytes) -> Any:
    """The standard library also takes NaN, Infinity, a byte-order mark and UTF-16."""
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
    start = codecs.getincrementaldecoder("utf-8")("replace").decode(message[:256])
    if "\ufffd" in start or any(byte < 9 or 13 < byte < 32 for byte in message[:256]):
        return "binary, such as Protobuf or Avro"
    return None
