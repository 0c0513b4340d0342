"""The fields that come from a message's key, headers and timestamp, such as `kafka:key.machine`."""

import json
from contextlib import suppress
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.fields import HEADER, KEY, PREFIX, TIMESTAMP, Roles
from qarma.core.events.values import brief, fold
from qarma.core.events.wrapping.arrays import flatten
from qarma.core.events.wrapping.envelopes import has_connect_schema
from qarma.core.events.wrapping.logical_types import apply_schema
from qarma.stream.intake.decoding import strip_json_frame
from qarma.stream.intake.registry.schemas import Schemas


def check_names(roles: Roles) -> list[str]:
    """Return the message's fields that flags name."""
    named = [name for name in roles.list_used() if name.lower().startswith(PREFIX)]
    for name in named:
        folded = name.lower()
        if folded not in (KEY, TIMESTAMP) and not folded.startswith((f"{KEY}.", f"{HEADER}.")):
            raise InputError(
                f"there is no field {name!r}; a message has {KEY}, {KEY}.FIELD, {HEADER}.NAME and "
                f"{TIMESTAMP}"
            )
    return named


class MessageFields:
    def __init__(self, roles: Roles, schemas: Schemas | None) -> None:
        self._roles, self._schemas = roles, schemas
        self.named = {fold(name): name for name in check_names(roles)}
        self.uses_key = any(name.startswith(KEY) for name in self.named)
        self._uses_headers = any(name.startswith(HEADER) for name in self.named)

    def read_named(self, message: Any) -> dict[str, Any]:
        """Those that flags name. One that the message lacks is there, and empty."""
        found = self._read_timestamp(message)
        found |= self._read_headers(message) if self._uses_headers else {}
        found |= self._read_key(message) if self.uses_key else {}
        folded = {fold(name): value for name, value in found.items()}
        if isinstance(folded.get(KEY), dict) and KEY in self.named:
            inner = [name for name in found if name.startswith(f"{KEY}.")]
            raise InputError(f"the key has several fields; name one of {brief(inner)}")
        return {name: folded.get(key) for key, name in self.named.items()}

    def read_all(self, message: Any) -> dict[str, Any]:
        """All that can be read, for a survey."""
        found = self._read_timestamp(message) | self._read_headers(message)
        with suppress(InputError):
            found |= self._read_key(message)
        return {name: value for name, value in found.items() if not isinstance(value, dict)}

    @staticmethod
    def _read_timestamp(message: Any) -> dict[str, Any]:
        return {TIMESTAMP: message.timestamp / 1000} if (message.timestamp or 0) > 0 else {}

    @staticmethod
    def _read_headers(message: Any) -> dict[str, Any]:
        """The last header of a name counts, as in Kafka's own clients."""
        found = {}
        for name, value in message.headers or ():
            with suppress(InputError):
                found[f"{HEADER}.{name}"] = None if value is None else _read_text(value, "header")
        return found

    def _read_key(self, message: Any) -> dict[str, Any]:
        if message.key is None:
            return {}
        framed = self._schemas and self._schemas.read(message, "key")
        key = framed[0] if framed else _read_text(strip_json_frame(message.key), "key")
        if has_connect_schema(key):
            key = apply_schema(key["schema"], key["payload"])
        if not isinstance(key, dict):
            return {KEY: key}
        fields = flatten(key, self._roles, f"{KEY}.")
        return fields | {KEY: next(iter(fields.values())) if len(fields) == 1 else key}


def _read_text(data: bytes, what: str) -> Any:
    """Read JSON, the fields in Connect's `Struct{a=1,b=2}`, or else plain text."""
    text = data.decode(errors="replace")
    if text.lstrip()[:1] in ("{", '"'):
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    if text.startswith("Struct{") and text.endswith("}"):
        return dict(pair.partition("=")[::2] for pair in text[7:-1].split(","))
    if not text.isprintable() or "\ufffd" in text:
        raise InputError(f"the {what} is not text; if it has a schema, pass --schema-registry")
    return text
