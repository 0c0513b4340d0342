"""The service's own Kafka clients. They wait out a broker that is down."""

import asyncio
import itertools
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition, errors

from qarma.core.errors import InputError, QarmaError
from qarma.stream import admin
from qarma.stream.background import in_thread
from qarma.stream.settings import KafkaOptions

log = logging.getLogger("qarma")
Result = TypeVar("Result")

MAX_MESSAGE = 900_000  # below the brokers' usual limit of 1 MB
REQUEST_MS = 10_000
_LEAST_FETCH_SECONDS = 0.04
_REFUSALS = (
    errors.MessageSizeTooLargeError,
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.InvalidTopicError,
)


async def patiently(attempt: Callable[[], Awaitable[Result]]) -> Result:
    """Try until Kafka answers. A refusal that waiting cannot mend is an error."""
    for failures in itertools.count(1):
        try:
            return await attempt()
        except _REFUSALS as error:
            raise QarmaError(f"Kafka refused a request: {error!r}") from None
        except (errors.KafkaError, ConnectionError, TimeoutError) as error:
            if failures % 120 == 0:
                log.warning("a request to Kafka keeps failing with %r; trying again", error)
            await asyncio.sleep(0.5)
    raise AssertionError


def pace(consumer: Any) -> None:
    """Rest after an empty fetch that came back at once, as the embedded broker's all do.

    aiokafka would ask again without pause, and keep a core busy. Call this after `start`.
    """
    fetch = consumer._fetcher._proc_fetch_request

    async def paced(*arguments: Any) -> Any:
        started, has_data = time.monotonic(), False
        with suppress(asyncio.CancelledError):  # as aiokafka does, or its `stop` would fail
            if not (has_data := await fetch(*arguments)):
                await asyncio.sleep(started + _LEAST_FETCH_SECONDS - time.monotonic())
        return has_data

    consumer._fetcher._proc_fetch_request = paced


async def trim(options: KafkaOptions, before: dict[tuple[str, int], int]) -> None:
    """A failure costs only disk space, until the next trim."""
    try:
        await in_thread(admin.trim, options, before)
    except InputError as error:
        log.warning("could not trim the %s topic: %s", next(iter(before))[0], error)


class Outgoing(NamedTuple):
    topic: str  # without its prefix
    value: bytes
    partition: int | None = None
    key: bytes | None = None


class Sender:
    def __init__(self, options: KafkaOptions) -> None:
        self._options = options
        self._producer = AIOKafkaProducer(
            **options.client_arguments(),
            acks="all",
            max_batch_size=256 * 1024,
            request_timeout_ms=REQUEST_MS,
        )

    async def __aenter__(self) -> Self:
        await patiently(self._producer.start)
        return self

    async def __aexit__(self, *_: object) -> None:
        await stopped(self._producer)

    async def deliver(self, messages: Sequence[Outgoing]) -> list[int]:
        """Return the offsets once all are acknowledged. After a failure, all are sent again."""
        return await patiently(lambda: self._send(messages))

    async def _send(self, messages: Sequence[Outgoing]) -> list[int]:
        acks = []
        try:
            for topic, value, partition, key in messages:
                name = self._options.topic(topic)
                acks.append(await self._producer.send(name, value, key=key, partition=partition))
        finally:
            settled = asyncio.gather(*acks, return_exceptions=True)
        await settled
        return [ack.result().offset for ack in acks]


class Reader:
    """Reads partitions by offset, outside any consumer group. One read at a time."""

    def __init__(self, options: KafkaOptions) -> None:
        self._options = options
        self._consumer = AIOKafkaConsumer(
            **options.client_arguments(),
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=250,
            max_partition_fetch_bytes=4 << 20,
            request_timeout_ms=REQUEST_MS,
        )

    async def __aenter__(self) -> Self:
        await patiently(self._consumer.start)
        pace(self._consumer)
        return self

    async def __aexit__(self, *_: object) -> None:
        await stopped(self._consumer)

    async def partitions(self, topic: str) -> list[int]:
        name = self._options.topic(topic)
        metadata = await patiently(self._consumer._client.fetch_all_metadata)
        return sorted(metadata.partitions_for_topic(name) or ())

    async def ends(self, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        return await self._offsets(self._consumer.end_offsets, topic, partitions)

    async def bounds(self, topic: str, partition: int) -> tuple[int, int]:
        """The first offset that is left, and the next to be written."""
        first = await self._offsets(self._consumer.beginning_offsets, topic, [partition])
        return first[partition], (await self.ends(topic, [partition]))[partition]

    async def _offsets(self, ask: Any, topic: str, partitions: Iterable[int]) -> dict[int, int]:
        wanted = [TopicPartition(self._options.topic(topic), number) for number in partitions]
        found = await patiently(lambda: ask(wanted))
        return {each.partition: offset for each, offset in found.items()}

    async def read(
        self, topic: str, partition: int, start: int, end: int | None
    ) -> AsyncIterator[Any]:
        """Yield the records from `start` up to `end`; or for ever."""
        where = TopicPartition(self._options.topic(topic), partition)
        self._consumer.assign([where])
        self._consumer.seek(where, start)
        while end is None or start < end:
            batches = await patiently(lambda: self._consumer.getmany(timeout_ms=1000))
            for record in batches.get(where, ()):
                if end is None or record.offset < end:
                    yield record
            start = await patiently(lambda: self._consumer.position(where))
        self._consumer.pause(where)

    async def tail(self, topic: str, count: int) -> list[Any]:
        """The last records of a topic, the newest first."""
        records = []
        for partition in await self.partitions(topic):
            first, end = await self.bounds(topic, partition)
            records += [r async for r in self.read(topic, partition, max(first, end - count), end)]
        return sorted(records, key=lambda r: (r.timestamp, r.offset), reverse=True)[:count]


async def stopped(client: Any) -> None:
    try:
        await asyncio.wait_for(client.stop(), 1)
    except (TimeoutError, errors.KafkaError):
        log.debug("a Kafka client did not stop in time")
