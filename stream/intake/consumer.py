"""Intake: reads the events topic in bulk, and writes packed batches to the shards topic.

It commits an offset only after the batches and dead letters before it are acknowledged.
"""

import asyncio
import heapq
import logging
import time
from contextlib import suppress
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from qarma.state.tally import offset_of
from qarma.stream.background import until
from qarma.stream.intake.batching import Batcher
from qarma.stream.kafka import internals
from qarma.stream.kafka.connection import async_arguments, stop_client
from qarma.stream.kafka.failures import FAILURES, Backoff, explain, raise_if_refusal
from qarma.stream.membership.lease import HEARTBEAT_SECONDS, SESSION_SECONDS
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_MOST_MESSAGES = 40_000
_MOST_BYTES = 4 << 20
# A batch costs about as much as 100 events, so a trickle is gathered for this long.
_GATHER_SECONDS = 0.04
_COMMIT_SECONDS = 0.5
_UNASSIGNED_SECONDS = 5  # by then, every worker has told of its partitions


class Intake:
    def __init__(self, worker: Worker) -> None:
        self._worker, self._topic = worker, worker.settings.topic("events")
        self._group = worker.settings.group_id("intake")
        self._batcher = Batcher(
            worker.options, worker.shard_count, worker.vocabulary, worker.message_limits
        )
        self._done: dict[TopicPartition, int] = {}  # the next offset, after all that is delivered
        self._committed: dict[TopicPartition, int] = {}
        self._all_assigned_at = time.monotonic()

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
                await self._commit(consumer, timeout=1)
                await stop_client(consumer)
            if self._done != done_before:
                backoff.reset()
            await backoff.pause()

    def _make_consumer(self) -> Any:
        consumer = AIOKafkaConsumer(
            **async_arguments(self._worker.settings),
            group_id=self._group,
            group_instance_id=self._worker.name,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            max_partition_fetch_bytes=_MOST_BYTES,
            fetch_max_bytes=_MOST_BYTES,
            fetch_max_wait_ms=250,
            max_poll_interval_ms=86_400_000,  # a write may wait for as long as Kafka is down
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=int(HEARTBEAT_SECONDS * 1000),
            metadata_max_age_ms=30_000,
        )
        internals.harden_client(consumer, [self._topic])
        return consumer

    async def _consume(self, consumer: Any) -> None:
        await self._worker.waits.retry("a new connection", consumer.start)
        internals.pace_fetches(consumer)
        internals.survive_coordinator_changes(consumer)
        consumer.subscribe([self._topic])
        last_commit = 0.0
        while True:
            started = time.monotonic()
            await self._step(consumer)
            if started - last_commit > _COMMIT_SECONDS:
                last_commit = started
                await self._commit(consumer, timeout=5)
                self._rejoin_if_unassigned(consumer)
            await asyncio.sleep(started + _GATHER_SECONDS - time.monotonic())

    async def _step(self, consumer: Any) -> None:
        internals.raise_background_error(consumer)
        polled = await consumer.getmany(timeout_ms=200, max_records=_MOST_MESSAGES)
        reached = await self._find_positions(consumer, polled)
        # Each partition stays in order, and unkeyed events come out about as they were sent.
        runs = list(polled.values())
        messages = (
            runs[0] if len(runs) == 1 else list(heapq.merge(*runs, key=attrgetter("timestamp")))
        )
        if messages:
            await self._worker.sender.deliver(self._batcher.pack(messages, time.time()))
        self._done = reached
        self._worker.intake = {where.partition: offset for where, offset in reached.items()}
        self._worker.intake_joined = self._worker.intake_joined or internals.has_joined(consumer)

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
            if resumed and resumed != self._done.get(where):
                await self._look_for_loss(consumer, where, resumed)
        return reached

    async def _look_for_loss(self, consumer: Any, where: TopicPartition, resumed: int) -> None:
        """Offsets also jump over transaction markers, and over what another worker has read."""
        worker, number = self._worker, where.partition
        first = min(resumed, (await worker.offsets.starts("events", [number]))[number])
        if first <= self._done.get(where, 0):
            return
        request = f"a request for the offsets of the group {self._group}"
        committed = await worker.waits.retry(request, lambda: consumer.committed(where))
        expected = await self._find_stored_offset(number, first) if committed is None else committed
        if expected is not None and (lost := first - max(expected, self._done.get(where, 0))) > 0:
            worker.report_loss("events", number, lost)

    async def _find_stored_offset(self, partition: int, near: int) -> int | None:
        """Ask the shards how far a partition was read: Kafka forgets an idle group's offsets."""
        worker = self._worker
        ends = await worker.offsets.ends("shards", range(worker.shard_count))

        def has_merged_all() -> bool:
            offsets = {number: report.offset for number, report in worker.reports().items()}
            return all(offsets.get(number, -1) >= end for number, end in ends.items())

        await until(has_merged_all)
        known = [
            offset_of(report.highest[partition], near) + 1
            for report in worker.reports().values()
            if partition in report.highest
        ]
        if worker.first_events is not None:
            known.append(worker.first_events.get(partition, 0))
        return max(known, default=None)

    async def _commit(self, consumer: Any, timeout: float) -> None:
        due = {w: offset for w, offset in self._done.items() if w in consumer.assignment()}
        if due and due != self._committed:
            try:
                await asyncio.wait_for(consumer.commit(due), timeout)
                self._committed = due
            except FAILURES as error:  # then these events are sent again, which changes nothing
                raise_if_refusal(error, f"the offsets of the group {self._group} in {self._topic}")

    def _rejoin_if_unassigned(self, consumer: Any) -> None:
        """A group's leader that restarted in its session misses new partitions (KAFKA-13435)."""
        worker, now = self._worker, time.monotonic()
        if worker.event_ends.keys() <= worker.intake_offsets().keys():
            self._all_assigned_at = now
        elif now - self._all_assigned_at > _UNASSIGNED_SECONDS:
            self._all_assigned_at = now
            internals.request_rejoin(consumer)
