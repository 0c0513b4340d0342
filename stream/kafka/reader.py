"""Reads partitions by offset, and asks about topics, outside any consumer group."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from operator import itemgetter
from typing import Any, NamedTuple, Self, TypeVar

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from qarma.stream.kafka import aiokafka_internals
from qarma.stream.kafka.connection import make_async_arguments, stop_client
from qarma.stream.kafka.failures import broker_error
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.kafka.topics import CHECKED_SETTINGS, topic_names
from qarma.stream.kafka.waits import Waits

Result = TypeVar("Result")


class Partition(NamedTuple):
    number: int
    has_leader: bool
    replicas: int
    in_sync: int


class Cluster(NamedTuple):
    id: str | None
    brokers: int
    topics: dict[str, list[Partition] | Exception]  # by full name


class Reader:
    """It connects at its first use. One `read` at a time; its other calls may overlap.

    With `committed`, a partition ends where a transaction that is still open begins.
    """

    def __init__(self, options: KafkaOptions, waits: Waits, *, committed: bool = False) -> None:
        self._options, self._waits = options, waits
        self._consumer = AIOKafkaConsumer(
            **make_async_arguments(options),
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed" if committed else "read_uncommitted",
            fetch_max_wait_ms=250,
            max_partition_fetch_bytes=4 << 20,
        )
        aiokafka_internals.harden_client(self._consumer, topic_names(options))

        self._is_started, self._starting = False, asyncio.Lock()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await stop_client(self._consumer)

    async def _connect(self) -> None:
        async with self._starting:
            if not self._is_started:
                await self._waits.retry("a new connection", self._consumer.start)
                aiokafka_internals.pace_fetches(self._consumer)
                self._is_started = True

    async def _ask(self, request: str, attempt: Callable[[], Awaitable[Result]]) -> Result:
        await self._connect()
        return await self._waits.retry(request, attempt)

    async def describe_cluster(self) -> Cluster:
        """The brokers, and the service's topics as they are now."""
        names = topic_names(self._options)
        answer = await self._ask(
            "a request for metadata",
            lambda: aiokafka_internals.fetch_metadata(self._consumer, names),
        )
        topics = {
            name: broker_error(code)
            if code
            else [
                Partition(number, leader >= 0, len(replicas), len(in_sync))
                for _, number, leader, replicas, in_sync, *_ in sorted(
                    partitions, key=itemgetter(1)
                )
            ]
            for code, name, _, partitions in sorted(answer.topics, key=itemgetter(1))
        }
        return Cluster(getattr(answer, "cluster_id", None), len(answer.brokers), topics)

    async def describe_settings(self) -> dict[str, dict[str, str] | Exception]:
        """The settings that the guarantees depend on, by the topics' full names."""
        names = topic_names(self._options)

        async def ask() -> dict[str, dict[str, str] | Exception]:
            try:
                answer = await aiokafka_internals.fetch_settings(
                    self._consumer, names, CHECKED_SETTINGS
                )
            except errors.IncompatibleBrokerVersion as error:
                return dict.fromkeys(names, error)
            return {
                name: broker_error(code, message)
                if code
                else {key: value for key, value, *_ in entries if value is not None}
                for code, message, _, name, entries in answer.resources
            }

        return await self._ask("a request for the topics' settings", ask)

    async def partitions(self, topic: str) -> list[int]:
        name = self._options.topic(topic)

        async def look_up() -> list[int]:
            answer = await aiokafka_internals.fetch_metadata(self._consumer, [name])
            ((code, _, _, found),) = answer.topics
            if code:
                raise errors.for_code(code)()
            return sorted(number for _, number, *_ in found)

        return await self._ask(f"a request for the partitions of {name}", look_up)

    async def starts(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The first offset that is left in each partition."""
        return await self._ask_offsets(self._consumer.beginning_offsets, topic, partitions)

    async def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        """The next offset to be written in each partition."""
        return await self._ask_offsets(self._consumer.end_offsets, topic, partitions)

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        starts = await self.starts(topic, [partition])
        return starts[partition], (await self.ends(topic, [partition]))[partition]

    async def _ask_offsets(self, ask: Any, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        name = self._options.topic(topic)
        wanted = [TopicPartition(name, number) for number in partitions]
        found = await self._ask(f"a request for the offsets of {name}", lambda: ask(wanted))
        return {where.partition: offset for where, offset in found.items()}

    async def read(
        self, topic: str, partition: int, start: int, end: int | None
    ) -> AsyncIterator[Any]:
        """Yield the records from `start` up to `end`; or for ever."""
        where = TopicPartition(self._options.topic(topic), partition)
        await self._connect()
        self._consumer.assign([where])
        self._consumer.seek(where, start)

        async def poll() -> tuple[list[Any], int]:
            """Up to an end there must be records, so it is a wait until they come."""
            while True:
                aiokafka_internals.raise_background_error(self._consumer)
                records = (await self._consumer.getmany(timeout_ms=1000)).get(where, [])
                position = (
                    records[-1].offset + 1 if records else await self._consumer.position(where)
                )
                if records or end is None or position != start:
                    return records, position

        while end is None or start < end:
            records, start = await self._ask(f"a read of {where.topic}", poll)
            for record in records:
                if end is None or record.offset < end:
                    yield record
        self._consumer.pause(where)

    async def tail(self, topic: str, count: int) -> list[Any]:
        """The last records of a topic, the newest first."""
        records = []
        for partition in await self.partitions(topic):
            first, end = await self.bounds(topic, partition)
            records += [r async for r in self.read(topic, partition, max(first, end - count), end)]
        return sorted(records, key=lambda r: (r.timestamp, r.offset), reverse=True)[:count]
