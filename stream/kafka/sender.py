"""Writes to Kafka in order, through retries.

A delivery has one record batch on its way to each partition, and sends the next only when that one
is acknowledged. So whatever comes late is a copy of something that is already there. The producer
is idempotent too, which makes such copies rare.
"""

import asyncio
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import AIOKafkaProducer, TopicPartition, errors
from aiokafka.partitioner import DefaultPartitioner

from qarma.stream.kafka import aiokafka_internals
from qarma.stream.kafka.connection import make_async_arguments, stop_client
from qarma.stream.kafka.failures import FAILURES, Backoff, raise_if_refusal
from qarma.stream.kafka.options import KafkaOptions
from qarma.stream.kafka.topics import MAX_MESSAGE, topic_names
from qarma.stream.kafka.waits import Wait, Waits

_RECORD_OVERHEAD = 32
# Sequence numbers end at 2**31, and aiokafka goes on with negative ones, which brokers refuse.
_MOST_RECORDS_PER_PRODUCER = 1 << 30


class Outgoing(NamedTuple):
    topic: str  # its role, such as "alerts"
    value: bytes
    partition: int | None = None  # or else the key decides
    key: bytes | None = None
    headers: tuple[tuple[str, bytes], ...] = ()


class Sender:
    def __init__(self, options: KafkaOptions, waits: Waits) -> None:
        self._options, self._waits = options, waits
        self._limits: dict[str, int] = {}
        self._producer: Any = None  # opened at the first write, and again after a failed one
        self._opening = asyncio.Lock()
        self._records = 0
        self._waiting: defaultdict[TopicPartition, set[Wait]] = defaultdict(set)

    async def close(self) -> None:
        if self._producer:
            await stop_client(self._producer)

    def limit(self, topic: str) -> int:
        """The most bytes in one message of a topic."""
        return self._limits.get(topic, MAX_MESSAGE)

    def set_limit(self, topic: str, size: int) -> None:
        self._limits[topic] = size

    async def deliver(self, messages: Sequence[Outgoing]) -> list[int]:
        """Return the messages' offsets, once all are acknowledged."""
        unplaced = {message.topic for message in messages if message.partition is None}
        partitions = {topic: await self._list_partitions(topic) for topic in unplaced}
        lanes: defaultdict[tuple[str, int], list[int]] = defaultdict(list)
        for index, (topic, _, partition, key, _) in enumerate(messages):
            if partition is None:
                partition = DefaultPartitioner()(key, partitions[topic], partitions[topic])
            lanes[topic, partition].append(index)
        offsets = [0] * len(messages)

        async def deliver_lane(topic: str, partition: int, indices: list[int]) -> None:
            where = TopicPartition(self._options.topic(topic), partition)
            for run in _split_by_size(indices, messages, self.limit(topic)):
                first = await self._write_batch(where, [messages[index] for index in run])
                for offset, index in enumerate(run, first):
                    offsets[index] = offset

        await asyncio.gather(*(deliver_lane(*lane, indices) for lane, indices in lanes.items()))
        return offsets

    async def _list_partitions(self, topic: str) -> list[int]:
        name = self._options.topic(topic)

        async def look_up() -> list[int]:
            return sorted(await (await self._open_producer()).partitions_for(name))

        return await self._waits.retry(f"a write to {name}", look_up)

    async def _write_batch(self, where: TopicPartition, messages: list[Outgoing]) -> int:
        """Write one record batch, and return its first offset."""
        backoff = Backoff()
        with self._waits.watch(f"a write to {where.topic}") as wait:
            self._waiting[where].add(wait)
            try:
                while True:
                    try:
                        return await self._try_write(where, messages)
                    except FAILURES as error:
                        # The broker's answer has been noted, and says more than aiokafka's error.
                        wait.cause = wait.cause or error
                        raise_if_refusal(wait.cause, wait.request)
                        raise_if_refusal(error, wait.request)
                    await backoff.pause()
            finally:
                self._waiting[where].discard(wait)

    async def _try_write(self, where: TopicPartition, messages: list[Outgoing]) -> int:
        producer = await self._open_producer()
        batch = producer.create_batch()
        for message in messages:
            appended = batch.append(
                key=message.key, value=message.value, timestamp=None, headers=list(message.headers)
            )
            assert appended is not None
        self._records += len(messages)
        try:
            sent = await producer.send_batch(batch, where.topic, partition=where.partition)
            return int((await sent).offset)
        except FAILURES:
            await self._retire_producer(producer)  # the failed batch has left a gap in its sequence
            raise

    async def _open_producer(self) -> Any:
        async with self._opening:
            if self._records > _MOST_RECORDS_PER_PRODUCER:
                await self._retire_producer(self._producer)
            if self._producer is None:
                try:
                    self._producer = await self._start_producer(idempotent=True)
                except errors.ClusterAuthorizationFailedError:
                    # Before Kafka 2.8, idempotence needs a right of its own. Order does not.
                    self._producer = await self._start_producer(idempotent=False)
            return self._producer

    async def _start_producer(self, idempotent: bool) -> Any:
        producer = AIOKafkaProducer(
            **make_async_arguments(self._options),
            acks="all",
            enable_idempotence=idempotent,
            max_batch_size=2 * MAX_MESSAGE,  # we size the batches ourselves
        )
        aiokafka_internals.harden_client(producer, topic_names(self._options))
        aiokafka_internals.observe_writes(producer, self._note_failure)
        try:
            await producer.start()
        except BaseException:
            await producer.client.close()  # its `stop` closes nothing before it has started
            raise
        return producer

    async def _retire_producer(self, producer: Any) -> None:
        """It still finishes the writes that it has taken on."""
        if producer is not None and producer is self._producer:
            self._producer, self._records = None, 0
            await stop_client(producer, timeout=0)

    def _note_failure(self, where: TopicPartition, error: Exception) -> None:
        for wait in self._waiting[where]:
            wait.cause = error


def _split_by_size(
    indices: list[int], messages: Sequence[Outgoing], limit: int
) -> Iterator[list[int]]:
    run: list[int] = []
    total = 0
    for index in indices:
        _, value, _, key, headers = messages[index]
        size = len(value) + len(key or b"") + _RECORD_OVERHEAD * (1 + 2 * len(headers))
        if run and total + size > limit:
            yield run
            run, total = [], 0
        run.append(index)
        total += size
    yield run
