"""Reads MongoDB's extended JSON, which writes a typed value as in `{"$numberLong": "8"}`."""

import base64
import uuid
from collections.abc import Callable, Container
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.mapping import MAX_NESTING, refuse_nesting
from qarma.core.events.values import brief, fold_cached
from qarma.core.events.wrapping.logical_types import make_timestamp

_UUID_SUBTYPE = 4


def _read_date(when: Any) -> Any:
    if type(when) is str:
        return when
    return make_timestamp(int(when["$numberLong"] if type(when) is dict else when), 1000)


def _read_binary(typed: dict[str, Any]) -> str | None:
    data, subtype = typed["$binary"], typed.get("$type", "")
    if type(data) is dict:
        data, subtype = data["base64"], data["subType"]
    is_uuid = int(subtype, 16) == _UUID_SUBTYPE
    return str(uuid.UUID(bytes=base64.b64decode(data))) if is_uuid else None


_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "$numberInt": lambda typed: int(typed["$numberInt"]),
    "$numberLong": lambda typed: int(typed["$numberLong"]),
    "$numberDouble": lambda typed: float(typed["$numberDouble"]),
    "$numberDecimal": lambda typed: typed["$numberDecimal"],  # as text, an id keeps its digits
    "$date": lambda typed: _read_date(typed["$date"]),
    "$timestamp": lambda typed: make_timestamp(int(typed["$timestamp"]["t"]), 1),
    "$oid": lambda typed: typed["$oid"],
    "$uuid": lambda typed: typed["$uuid"],
    "$symbol": lambda typed: typed["$symbol"],
    "$binary": _read_binary,
    **dict.fromkeys(
        ["$regex", "$regularExpression", "$code", "$dbPointer", "$undefined", "$minKey", "$maxKey"],
        lambda _: None,
    ),
}


def read_document(value: Any, kept: Container[str], path: str = "", depth: int = 0) -> Any:
    """The `kept` fields stay as they are, since a flag reaches into them, as `at.$date` does."""
    if type(value) not in (dict, list) or (kept and fold_cached(path) in kept):
        return value
    if depth > MAX_NESTING:
        raise refuse_nesting()
    if type(value) is list:
        return [read_document(each, kept, path, depth + 1) for each in value]
    if read := _READERS.get(next(iter(value), "")):
        try:
            return read(value)
        except (ValueError, TypeError, KeyError, OverflowError):
            raise InputError(
                f"the field {brief(path)} has {brief(value)}, which is not MongoDB's extended JSON"
            ) from None
    prefix = f"{path}." if path else ""
    return {key: read_document(each, kept, prefix + key, depth + 1) for key, each in value.items()}
