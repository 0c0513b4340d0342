"""Reads the plain records in Kafka messages, whatever they are encoded and wrapped in."""

import csv
from collections.abc import Iterator
from itertools import chain
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.baskets import LISTS
from qarma.core.events.fields import Role, Roles
from qarma.core.events.long_form import ONLY_ENTITY
from qarma.core.events.options import EventOptions
from qarma.core.events.wrapping.envelopes import read_plain_text
from qarma.core.events.wrapping.plain import PLAIN_HEADER
from qarma.core.events.wrapping.unwrapper import Unwrapper
from qarma.stream.intake.decoding import check_count, check_size, parse_json, read_text
from qarma.stream.intake.message_fields import MessageFields
from qarma.stream.intake.registry.schemas import Reader, Schemas

Content = list[Any] | str  # the records of a message, or why it has none

_CLOUDEVENT_HEADER = "ce_"


class MessageReader:
    """With a registry, have it fetch the `framed_parts` of messages before they are read."""

    def __init__(self, options: EventOptions, schemas: Schemas | None = None) -> None:
        self._options, self.schemas, self._roles = options, schemas, Roles(options)
        self.unwrapper = Unwrapper(options)
        self.fields = MessageFields(self._roles, schemas)
        self.framed_parts = ["value", "key"] if self.fields.uses_key else ["value"]
        self._is_unwrapped = self.unwrapper.is_needed or bool(self.fields.named)
        self.is_plain = not (self._is_unwrapped or schemas or options.baskets)
        # Returns the records, with a `Refused` in the place of each part that is none.
        self.read = self._read_plain if self.is_plain else self._read_wrapped
        self._entity_is_named = any(n in self.fields.named.values() for n in options.entity)
        self.key_is_entity = not (options.tag or options.baskets or self._entity_is_named)
        self._bare: MessageReader | None = None
        if options.envelope or options.events_in:
            self._bare = MessageReader(options.without_wrapping())

    @staticmethod
    def _read_plain(message: Any) -> list[Any]:
        """The records of a message in JSON: one, or those of its array."""
        check_size(message.value)
        value = parse_json(message.value)
        return check_count(value) if type(value) is list else [value]

    def _read_wrapped(self, message: Any) -> list[Any]:
        if self._bare and message.headers and PLAIN_HEADER in message.headers:
            return self._bare.read(message)
        records = self.decode(message)
        if not self._is_unwrapped or not records:
            return records
        context = self.fields.read_named(message) if self.fields.named else None
        found: list[Any] = []
        for record in records:
            found += self.unwrapper.unwrap(record, context)
            check_count(found)
        return found

    def read_each(self, messages: list[Any]) -> Iterator[Content]:
        for message in messages:
            try:
                yield self.read(message)
            except InputError as error:
                yield str(error)

    def find_shared_reader(self, messages: list[Any]) -> Reader | None:
        """If they have one schema, and nothing to unwrap."""
        is_bare = not self._is_unwrapped
        return self.schemas.find_shared_reader(messages) if self.schemas and is_bare else None

    def read_singles(
        self, messages: list[Any], shared: Reader | None
    ) -> tuple[list[Any], Iterator[Content]]:
        """The records of the first messages, while each has one object; and what the others have.

        The caller sees to it that none is too large.
        """
        records = shared.to_records(messages) if shared else []
        others = self.read_each(messages[len(records) :])
        for content in others:
            if isinstance(content, str) or len(content) != 1 or type(content[0]) is not dict:
                return records, chain([content], others)
            records.append(content[0])
        return records, others

    def decode(self, message: Any) -> list[Any]:
        """The records as they were sent, still in their envelopes."""
        envelope = self._options.envelope
        if message.value is None and envelope in ("connect", "debezium"):
            return []  # a tombstone
        check_size(message.value)
        if framed := self.schemas and self.schemas.read(message, "value"):
            value = framed[0]
        elif envelope == "influx":
            value = read_text(message.value)
        elif self._options.baskets and _is_line_of_items(message.value):
            value = _split_baskets(read_text(message.value))
        elif envelope == "cloudevents":
            value = _read_cloudevent_value(message)
        else:
            value = parse_json(message.value)
        if envelope == "cloudevents" and (attributes := read_cloudevent_headers(message)):
            return [attributes | {"data": value}]
        is_basket = self._options.baskets and type(value) is list
        if type(value) is not list or (is_basket and not any(map(_is_record, value))):
            return [value]
        return check_count(value)

    def choose_entity(self, message: Any, record: Any, index: int) -> Any:
        """What stands in for a missing entity, unless the key always does."""
        if self._entity_is_named:
            return None
        if self._options.baskets:
            return message.key or f"{message.partition}/{message.offset}/{index}"
        if type(record) is not dict:
            return None
        # Historians often key a message by its tag, which names no machine.
        if message.key and message.key.decode(errors="replace").strip('"') not in record:
            return message.key
        has_field = any(self._roles.of(str(name)) is Role.ENTITY for name in record)
        return None if has_field or self._options.entity else ONLY_ENTITY


def read_cloudevent_headers(message: Any) -> dict[str, str]:
    """The attributes of a CloudEvent in binary mode. A structured one may repeat them there."""
    headers = {name.lower(): value or b"" for name, value in message.headers or ()}
    if headers.get("content-type", b"").lower().startswith(b"application/cloudevents"):
        return {}
    return {
        name.removeprefix(_CLOUDEVENT_HEADER): value.decode(errors="replace")
        for name, value in headers.items()
        if name.startswith(_CLOUDEVENT_HEADER)
    }


def _read_cloudevent_value(message: Any) -> Any:
    """JSON comes first, since senders often declare it as plain text."""
    try:
        return parse_json(message.value)
    except InputError:
        headers = {name.lower(): value or b"" for name, value in message.headers or ()}
        content_type = headers.get("content-type", b"").decode(errors="replace")
        if (text := read_plain_text(message.value, content_type)) is None:
            raise
        return text


def _is_record(value: Any) -> bool:
    return isinstance(value, (dict, *LISTS))


def _is_line_of_items(value: bytes) -> bool:
    start = value.removeprefix(b"\xef\xbb\xbf").lstrip()[:1]
    return start >= b" " and start not in (b"[", b"{")


def _split_baskets(text: str) -> list[list[str]]:
    try:
        return list(filter(None, csv.reader(text.splitlines(), skipinitialspace=True, strict=True)))
    except csv.Error as error:
        raise InputError(f"the message is neither JSON nor items with commas: {error}") from None
