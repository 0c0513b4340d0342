"""Intake: reads the events topic in bulk, and writes packed batches to the shards topic.

It commits an offset only after the batches and dead letters before it are acknowledged.
"""

import asyncio
import heapq
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any

from aiokafka import TopicPartition, errors

from qarma.stream.background import in_thread
from qarma.stream.intake.batching import Batcher
from qarma.stream.intake.gaps import GapFinder
from qarma.stream.intake.registry.client import RegistryDown, SchemaId
from qarma.stream.intake.registry.schemas import Schemas
from qarma.stream.intake.rounds import Rounds
from qarma.stream.kafka import aiokafka_internals
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.connection import stop_client
from qarma.stream.kafka.failures import FAILURES, Backoff, explain, raise_if_refusal
from qarma.stream.kafka.groups import make_member, start_member
from qarma.stream.logs import log

_MOST_MESSAGES = 40_000
_MOST_BYTES = 4 << 20
_COMMIT_SECONDS = 0.5
_SLOW_COMMIT_SECONDS = 12  # longer than a rebalance, which holds commits up
_UNASSIGNED_SECONDS = 5  # by then, every worker has told of its partitions


class IntakeProgress:
    """How far this worker's intake has come."""

    def __init__(self) -> None:
        self.offsets: dict[int, int] = {}  # by partition: the next, after all that is delivered
        self.has_joined = False  # whether it has ever been a member of its group
        self.problem: str | None = None  # what it waits for, other than Kafka

    def advance(self, offsets: dict[int, int], is_member: bool) -> None:
        self.offsets, self.has_joined = offsets, self.has_joined or is_member


class Intake:
    def __init__(
        self,
        name: str,
        clients: Clients,
        batcher: Batcher,
        gaps: GapFinder,
        progress: IntakeProgress,
        has_unassigned_partition: Callable[[], bool],
    ) -> None:
        self._name, self._clients, self._batcher, self._gaps = name, clients, batcher, gaps
        self._progress, self._has_unassigned_partition = progress, has_unassigned_partition
        self._topic = clients.options.topic("events")
        self._group = clients.options.group_id("intake")
        self._done: dict[TopicPartition, int] = {}  # the next offset, after all that is delivered
        self._committed: dict[TopicPartition, int] = {}
        self._committing: asyncio.Task[None] | None = None
        self._all_assigned_at, self._rounds = time.monotonic(), Rounds()

    async def run(self) -> None:
        """After an error, aiokafka's consumer may never work again; so a new one takes over."""
        backoff = Backoff(0.5, 10)
        while True:
            consumer, done_before = self._make_consumer(), self._done
            try:
                await self._consume(consumer)
            except FAILURES as error:
                raise_if_refusal(error, f"a read of {self._topic} by the group {self._group}")
                log.warning("reading %s failed: %s; trying again", self._topic, explain(error))
            finally:
                if self._committing:
                    self._committing.cancel()
                    self._committing = None
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._commit(consumer), 1)
                await stop_client(consumer)
            if self._done != done_before:
                backoff.reset()
            await backoff.pause()

    def _make_consumer(self) -> Any:
        return make_member(
            self._clients.options,
            "intake",
            "events",
            self._name,
            isolation_level="read_committed",
            max_partition_fetch_bytes=_MOST_BYTES,
            fetch_max_bytes=_MOST_BYTES,
            fetch_max_wait_ms=250,
            metadata_max_age_ms=30_000,
        )

    async def _consume(self, consumer: Any) -> None:
        await self._clients.waits.retry("a new connection", partial(start_member, consumer))
        aiokafka_internals.hold_fetches(consumer, lambda: self._rounds.next_fetch)
        aiokafka_internals.lighten_records(consumer)
        consumer.subscribe([self._topic])
        last_commit = 0.0
        while True:
            started = time.monotonic()
            await self._pass_on_events(consumer)
            if started - last_commit > _COMMIT_SECONDS:
                last_commit = started
                self._start_commit(consumer)
                self._rejoin_if_unassigned(consumer)
            await self._rounds.wait()

    async def _pass_on_events(self, consumer: Any) -> None:
        aiokafka_internals.raise_background_error(consumer)
        polled = await consumer.getmany(timeout_ms=200, max_records=_MOST_MESSAGES)
        if polled:
            self._rounds.begin()
        reached = await self._find_positions(consumer, polled)
        # Each partition stays in order, and unkeyed events come out about as they were sent.
        runs = list(polled.values())
        messages = (
            runs[0] if len(runs) == 1 else list(heapq.merge(*runs, key=attrgetter("timestamp")))
        )
        if messages:
            reader = self._batcher.reader
            if schemas := reader.schemas:
                for schema_id in schemas.find_missing(messages, reader.framed_parts):
                    await self._fetch_schema(schemas, schema_id)
            await self._clients.sender.deliver(self._batcher.pack(messages, time.time()))
            self._clients.notices.replace("shape", self._batcher.adviser.notices)
        self._done = reached
        offsets = {where.partition: offset for where, offset in reached.items()}
        self._progress.advance(offsets, aiokafka_internals.has_joined(consumer))

    async def _fetch_schema(self, schemas: Schemas, schema_id: SchemaId) -> None:
        """Holds intake back until the registry has answered."""
        backoff = Backoff(0.25, 5)
        while True:
            try:
                await in_thread(schemas.fetch, schema_id)
                break
            except RegistryDown as error:
                problem = f"intake waits for schema {schema_id}: {error}"
                if problem != self._progress.problem:
                    log.warning("%s; trying again", problem)
                self._progress.problem = problem
            await backoff.pause()
        if self._progress.problem:
            log.info("the schema registry has answered, and intake goes on")
            self._progress.problem = None

    async def _find_positions(
        self, consumer: Any, polled: dict[TopicPartition, list[Any]]
    ) -> dict[TopicPartition, int]:
        """Where each partition stands after this poll. Also notices events that have aged out."""
        reached = {where: messages[-1].offset + 1 for where, messages in polled.items()}
        # A rebalance or a broker that is down leaves a position unknown until the next poll.
        with suppress(TimeoutError, errors.IllegalStateError, AssertionError):
            async with asyncio.timeout(1):
                for where in consumer.assignment() - polled.keys():
                    reached[where] = await consumer.position(where)
        for where in reached:
            resumed = polled[where][0].offset if where in polled else reached[where]
            if resumed and resumed != (done := self._done.get(where, 0)):
                fetch_committed = partial(self._fetch_committed, consumer, where)
                await self._gaps.check_jump(where.partition, done, resumed, fetch_committed)
        return reached

    def _fetch_committed(self, consumer: Any, where: TopicPartition) -> Awaitable[int | None]:
        request = f"a request for the offsets of the group {self._group}"
        return self._clients.waits.retry(request, partial(consumer.committed, where))

    def _start_commit(self, consumer: Any) -> None:
        """Events need not wait for a commit, which may take long while the coordinator is down."""
        if self._committing is None or self._committing.done():
            if self._committing:
                self._committing.result()  # raises a refusal
            self._committing = asyncio.create_task(self._commit_or_give_notice(consumer))

    async def _commit_or_give_notice(self, consumer: Any) -> None:
        notices = []
        try:
            await asyncio.wait_for(self._commit(consumer), _SLOW_COMMIT_SECONDS)
        except TimeoutError:
            notices = [
                f"Kafka does not take the offsets of the group {self._group}; intake goes on, but "
                "after a restart it will read events again"
            ]
        self._clients.notices.replace("commit", notices)

    async def _commit(self, consumer: Any) -> None:
        due = {w: offset for w, offset in self._done.items() if w in consumer.assignment()}
        if due and due != self._committed:
            try:
                await consumer.commit(due)
                self._committed = due
            except FAILURES as error:  # then these events are sent again, which changes nothing
                raise_if_refusal(error, f"the offsets of the group {self._group} in {self._topic}")

    def _rejoin_if_unassigned(self, consumer: Any) -> None:
        """A group's leader that restarted in its session misses new partitions (KAFKA-13435)."""
        now = time.monotonic()
        if not self._has_unassigned_partition():
            self._all_assigned_at = now
        elif now - self._all_assigned_at > _UNASSIGNED_SECONDS:
            self._all_assigned_at = now
            aiokafka_internals.request_rejoin(consumer)
