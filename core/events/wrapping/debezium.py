"""The values in Debezium's rows that stand for something else."""

import base64
import hashlib
import json
import uuid
from typing import Any

from qarma.core.events.wrapping.logical_types import UNAVAILABLE, make_decimal

# An update that leaves a large PostgreSQL value alone has a placeholder, in the column's own type.
_BYTES = UNAVAILABLE.encode()
_AS_MAP = {UNAVAILABLE: UNAVAILABLE}
_AS_TEXT = frozenset(
    [
        UNAVAILABLE,
        _BYTES.hex(),
        base64.b64encode(_BYTES).decode(),
        json.dumps(_AS_MAP, separators=(",", ":")),
        str(uuid.UUID(bytes=hashlib.md5(_BYTES, usedforsecurity=False).digest(), version=3)),
    ]
)
_REPEATS = [_BYTES.index(byte) for byte in _BYTES]


def read_column(value: Any) -> Any:
    """Without a schema, only a decimal that carries its own scale can be told from text."""
    kind = type(value)
    if kind is str:
        return None if value in _AS_TEXT else value
    if kind is list:
        return None if _spells_placeholder(value) else list(map(_read_element, value))
    return _read_object(value) if kind is dict else value


def _read_element(value: Any) -> Any:
    return value if type(value) is list else read_column(value)


def _read_object(value: dict[str, Any]) -> Any:
    if value.keys() == {"scale", "value"}:
        try:
            return make_decimal(value["value"], value["scale"])
        except (ValueError, TypeError, OverflowError):
            return value
    return None if value == _AS_MAP else value


def _spells_placeholder(elements: list[Any]) -> bool:
    """Its bytes may have become numbers, decimals or dates, but they repeat in the same places."""
    try:
        return len(elements) == len(_REPEATS) and list(map(elements.index, elements)) == _REPEATS
    except (ValueError, RecursionError):
        return False
