"""Consumers that are members of one of the service's two groups."""

from typing import Any

from aiokafka import AIOKafkaConsumer

from qarma.stream.kafka import aiokafka_internals
from qarma.stream.kafka.connection import make_async_arguments
from qarma.stream.kafka.options import TopicOptions

# A killed worker's shards move after the session ends. Brokers allow no less than 6 s.
SESSION_SECONDS = 8
_HEARTBEAT_MS = 500


def make_member(options: TopicOptions, group: str, topic: str, name: str, **more: Any) -> Any:
    """Its name keeps its partitions through a quick restart. Start it with `start_member`."""
    consumer = AIOKafkaConsumer(
        **make_async_arguments(options),
        group_id=options.group_id(group),
        group_instance_id=name,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        max_poll_interval_ms=86_400_000,  # it may wait for a rebuild, or while Kafka is down
        session_timeout_ms=SESSION_SECONDS * 1000,
        heartbeat_interval_ms=_HEARTBEAT_MS,
        **more,
    )
    aiokafka_internals.harden_client(consumer, [options.topic(topic)])
    return consumer


async def start_member(consumer: Any) -> None:
    """It joins its group when it subscribes. After a failure, call this again."""
    await consumer.start()
    aiokafka_internals.pace_fetches(consumer)
    aiokafka_internals.survive_coordinator_changes(consumer)
