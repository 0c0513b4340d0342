"""The newest messages of the events topic, for `qarma inspect` to look at."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.events.options import NeedsOption
from qarma.core.events.tables import Table
from qarma.core.events.wrapping.envelopes import Record, Refused
from qarma.core.events.wrapping.line_protocol import looks_like_line_protocol
from qarma.core.events.wrapping.tables import Notify
from qarma.core.histories.options import DataOptions
from qarma.core.inspection.samples import Sample
from qarma.stream.intake.reading import MessageReader, read_cloudevent_headers
from qarma.stream.intake.registry.schemas import Schemas
from qarma.stream.kafka.options import RegistryOptions
from qarma.stream.kafka.user_clients import sample_events

_MESSAGES_SAMPLED = 20_000


class TopicSample(Sample):
    has_times = True

    def __init__(self, kafka: RegistryOptions) -> None:
        self._topic = kafka.topic("events")
        self._messages = sample_events(kafka, _MESSAGES_SAMPLED)
        if not self._messages:
            raise InputError(f"the topic {self._topic} holds no messages")
        self._schemas = Schemas(kafka) if kafka.schema_registry else None
        if self._schemas:
            for schema_id in self._schemas.find_missing(self._messages, ["value", "key"]):
                self._schemas.fetch(schema_id)

    def read_wrapped(self, options: DataOptions, notify: Notify) -> list[Table]:
        first = [message for message in self._messages[:100] if message.value]
        if first and not options.envelope:
            if 2 * sum("specversion" in read_cloudevent_headers(m) for m in first) > len(first):
                raise NeedsOption("CloudEvents in binary mode", envelope="cloudevents")
            if 2 * sum(looks_like_line_protocol(m.value) for m in first) > len(first):
                raise NeedsOption("InfluxDB's line protocol", envelope="influx")
        return [self._read_all(MessageReader(options, self._schemas).decode, lambda _: None)]

    def unwrap(self, wrapped: list[Table], options: DataOptions, notify: Notify) -> list[Table]:
        reader = MessageReader(options, self._schemas)
        table = self._read_all(reader.read, notify)
        for what, count in reader.unwrapper.passed_over.items():
            notify(f"{self._topic}: left out {what}: {count:,}")
        return [replace(table, used_up=sorted(reader.unwrapper.used_fields))]

    def list_message_fields(self) -> list[Record]:
        fields = MessageReader(DataOptions(), self._schemas).fields
        return [fields.read_all(message) for message in self._messages if message.value]

    def _read_all(self, read: Callable[[Any], list[Any]], notify: Notify) -> Table:
        records, causes = [], []
        for message in self._messages:
            try:
                parts = read(message)
            except InputError as error:
                parts = [Refused(message.value, error)]
            records += [part for part in parts if type(part) is not Refused]
            causes += [(message, part.error) for part in parts if type(part) is Refused]
        if causes:
            message, cause = causes[0]
            first = (
                f"{self._topic}, partition {message.partition}, offset {message.offset}: {cause}"
            )
            if not records:
                raise InputError(first)
            notify(f"{first}; that makes {len(causes):,} dead letter(s) in this sample")
        if not records:
            raise InputError(f"the newest messages of {self._topic} hold no events")
        return Table(self._topic, len(records), records=records)
