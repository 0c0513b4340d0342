"""Intake: reads the events topic in bulk, and writes packed batches to the shards topic.

It commits an offset only after the batches and dead letters before it are acknowledged.
"""

import asyncio
import heapq
import time
from contextlib import suppress
from operator import attrgetter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from qarma.stream.batching import Batcher
from qarma.stream.clients import REQUEST_MS, pace, patiently, stopped
from qarma.stream.lease import HEARTBEAT_SECONDS, SESSION_SECONDS
from qarma.stream.worker import Worker

_MOST_MESSAGES = 40_000
_MOST_BYTES = 4 << 20
# A batch costs about as much as 100 events, so a trickle is gathered for this long.
_GATHER_SECONDS = 0.04
_COMMIT_SECONDS = 0.5


class Intake:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._batcher = Batcher(worker.options, worker.shard_count, worker.vocabulary)
        self._consumer = AIOKafkaConsumer(
            worker.settings.topic("events"),
            **worker.settings.client_arguments(),
            group_id=f"{worker.settings.group_name}-intake",
            group_instance_id=worker.name,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            max_partition_fetch_bytes=_MOST_BYTES,
            fetch_max_bytes=_MOST_BYTES,
            fetch_max_wait_ms=250,
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=int(HEARTBEAT_SECONDS * 1000),
            request_timeout_ms=REQUEST_MS,
            metadata_max_age_ms=30_000,
        )
        self._done: dict[TopicPartition, int] = {}  # the next offset, after all that is delivered
        self._committed: dict[TopicPartition, int] = {}

    async def run(self) -> None:
        try:
            await patiently(self._consumer.start)
            pace(self._consumer)
            last_commit = 0.0
            while True:
                started = time.monotonic()
                await self._step()
                if started - last_commit > _COMMIT_SECONDS:
                    last_commit = started
                    await self._commit()
                await asyncio.sleep(started + _GATHER_SECONDS - time.monotonic())
        finally:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._commit(), 1)
            await stopped(self._consumer)

    async def _step(self) -> None:
        polled = await patiently(
            lambda: self._consumer.getmany(timeout_ms=200, max_records=_MOST_MESSAGES)
        )
        reached = await self._positions(polled)
        # Each partition stays in order, and unkeyed events come out about as they were sent.
        runs = list(polled.values())
        messages = (
            runs[0] if len(runs) == 1 else list(heapq.merge(*runs, key=attrgetter("timestamp")))
        )
        if messages:
            await self._worker.sender.deliver(self._batcher.pack(messages, time.time()))
        self._done = reached
        self._worker.intake = {where.partition: offset for where, offset in reached.items()}
        self._worker.intake_joined = self._worker.intake_joined or self._has_joined()

    def _has_joined(self) -> bool:
        subscription = self._consumer._subscription.subscription
        return bool(subscription and subscription.assignment)

    async def _positions(
        self, polled: dict[TopicPartition, list[Any]]
    ) -> dict[TopicPartition, int]:
        """Where each partition stands after this poll. Also notices events that have aged out."""
        reached = {where: messages[-1].offset + 1 for where, messages in polled.items()}
        # A rebalance or a broker that is down leaves a position unknown until the next poll.
        with suppress(TimeoutError, errors.KafkaError, AssertionError):
            async with asyncio.timeout(1):
                for where in self._consumer.assignment() - polled.keys():
                    reached[where] = await self._consumer.position(where)
        for where in reached:
            first = polled[where][0].offset if where in polled else reached[where]
            if first != self._done.get(where):
                await self._look_for_loss(where)
        return reached

    async def _look_for_loss(self, where: TopicPartition) -> None:
        committed = await patiently(lambda: self._consumer.committed(where))
        if committed is not None:
            expected = max(committed, self._done.get(where, 0))
            first, _ = await self._worker.offsets.bounds("events", where.partition)
            if first > expected:
                self._worker.report_loss("events", where.partition, first - expected)

    async def _commit(self) -> None:
        due = {w: offset for w, offset in self._done.items() if w in self._consumer.assignment()}
        if due and due != self._committed:
            # If it fails, the next owner sends these events again, which changes nothing.
            with suppress(errors.KafkaError, TimeoutError):
                await asyncio.wait_for(self._consumer.commit(due), 5)
                self._committed = due
