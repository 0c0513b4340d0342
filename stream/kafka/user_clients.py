"""Produces and samples events and consumes alerts, as a user's programs do."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

import msgspec
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from qarma.core.base.errors import InputError, suggestion
from qarma.core.events.wrapping.plain import PLAIN_HEADER, Plain
from qarma.stream.kafka.admin import ensure_topics, explain_errors
from qarma.stream.kafka.connection import make_blocking_arguments
from qarma.stream.kafka.failures import explain
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.kafka.topics import plan_topics

_FLUSH_EVERY = 20_000  # the producer would otherwise queue a whole file
_SAMPLE_BYTES, _SAMPLE_SECONDS = 64 << 20, 30


def encode(event: Any) -> bytes:
    """Bytes are sent as they are, and all else as JSON."""
    return event if isinstance(event, bytes) else msgspec.json.encode(event)


def produce(
    options: KafkaOptions, events: Iterable[tuple[str | None, Any]], progress: Callable[[int], None]
) -> int:
    """Send events, keyed by their entities. Returns their number once all are acknowledged."""
    ensure_topics(options, {"events": plan_topics(options)["events"]})
    topic, sent = options.topic("events"), 0
    failures: list[Exception] = []
    with explain_errors(options):
        producer = KafkaProducer(
            **make_blocking_arguments(options),
            enable_idempotence=True,  # keeps the order through retries
            linger_ms=20,
            batch_size=256 * 1024,
        )
        try:
            for sent, (entity, event) in enumerate(events, 1):
                headers = [PLAIN_HEADER] if type(event) is Plain else None
                event = event.record if headers else event
                try:
                    key, value = entity.encode() if entity else None, encode(event)
                except (TypeError, UnicodeError, RecursionError) as error:
                    raise InputError(f"event {sent:,} cannot be written as JSON: {error}") from None
                producer.send(topic, value, key=key, headers=headers).add_errback(failures.append)
                if sent % _FLUSH_EVERY == 0:
                    producer.flush()
                    progress(sent)
                if failures:
                    break
            producer.flush()
        finally:
            producer.close(timeout=2)
    if failures:
        raise InputError(
            f"Kafka did not take all events for {topic}: {explain(failures[0])}. Sending again "
            "repeats only the readings without a time"
        )
    return sent


def sample_events(options: KafkaOptions, most: int) -> list[Any]:
    """The newest messages of each partition, oldest first. No group is joined, nor told."""
    topic, found, size = options.topic("events"), list[Any](), 0
    arguments = make_blocking_arguments(options) | {
        "enable_auto_commit": False,
        "allow_auto_create_topics": False,
        "auto_offset_reset": "earliest",
        "isolation_level": "read_committed",
    }
    with explain_errors(options), closing(KafkaConsumer(**arguments)) as consumer:
        if topic not in (topics := consumer.topics()):
            hint = suggestion(topic, topics) or "; name yours with --events-topic"
            raise InputError(f"there is no topic {topic}{hint}")
        partitions = [TopicPartition(topic, n) for n in consumer.partitions_for_topic(topic)]
        consumer.assign(partitions)
        starts, ends = consumer.beginning_offsets(partitions), consumer.end_offsets(partitions)
        filled = [where for where in partitions if starts[where] < ends[where]]
        for where in partitions:
            consumer.seek(where, max(starts[where], ends[where] - most // max(len(filled), 1)))
        deadline = time.monotonic() + _SAMPLE_SECONDS
        while any(consumer.position(where) < ends[where] for where in filled):
            if size > _SAMPLE_BYTES or time.monotonic() > deadline:
                break
            for where, messages in consumer.poll(timeout_ms=100).items():
                found += [message for message in messages if message.offset < ends[where]]
                size += sum(len(message.value or b"") for message in messages)
    return sorted(found, key=lambda message: (message.timestamp or 0, message.offset))


def consume_alerts(options: KafkaOptions, only_new: bool, follow: bool) -> Iterator[bytes]:
    """Yield alerts. Unless `follow`, stop at the last that has been sent by now."""
    count = ensure_topics(options, {"alerts": plan_topics(options)["alerts"]})["alerts"]
    partitions = [TopicPartition(options.topic("alerts"), number) for number in range(count)]
    arguments = make_blocking_arguments(options) | {
        "enable_auto_commit": False,
        "auto_offset_reset": "latest" if only_new else "earliest",
    }
    with explain_errors(options), closing(KafkaConsumer(**arguments)) as consumer:
        consumer.assign(partitions)
        ends = consumer.end_offsets(partitions)
        while follow or any(consumer.position(where) < ends[where] for where in partitions):
            # Not a long poll, which the embedded broker would turn into a busy loop.
            polled = consumer.poll(timeout_ms=20)
            yield from (m.value for messages in polled.values() for m in messages if m.value)
            time.sleep(0 if polled else 0.1)
