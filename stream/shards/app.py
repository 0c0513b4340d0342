"""The Faust app: it assigns the shards, and feeds their batches to the shard agent."""

import asyncio
import logging
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import faust
from aiokafka import AIOKafkaConsumer
from faust.app import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from qarma.core.base.errors import QarmaError
from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.state.database import StorageError
from qarma.stream.background import Tasks, until
from qarma.stream.kafka import internals
from qarma.stream.kafka.connection import async_arguments
from qarma.stream.kafka.failures import FAILURES, Backoff, explain, raise_if_refusal
from qarma.stream.membership.lease import HEARTBEAT_SECONDS, SESSION_SECONDS
from qarma.stream.shards.agent import catch_up, take_batch
from qarma.stream.shards.journal import Journal
from qarma.stream.shards.restore import Restorer
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


class _Boot(BootStrategy):
    enable_kafka_producer = False  # Faust's sends are only queued; `Sender` awaits its own


class ShardApp(faust.App):
    BootStrategy = _Boot

    def __init__(self, worker: Worker, journal: Journal, tasks: Tasks) -> None:
        settings = worker.settings
        super().__init__(
            settings.group_id("shards"),
            broker=[f"kafka://{broker}" for broker in settings.brokers],
            datadir=worker.database.folder / "faust",
            stream_buffer_maxsize=16,
            stream_recovery_delay=0,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,  # it starts before Kafka answers, and without Faust's own routes
            web_bind=settings.http.host,
        )
        self._worker, self._journal, self._service = worker, journal, tasks
        self.restorer, self.lease = Restorer(worker, tasks), worker.lease
        self.settings, self.worker_name = settings, worker.name
        self.failure: BaseException | None = None
        self.on_partitions_assigned.connect(self._assigned)
        self.on_partitions_revoked.connect(self._revoked)
        # No acknowledgements: the offset is committed to RocksDB with the batch's effects.
        topic = self.topic(settings.topic("shards"), value_serializer="raw", acks=False)
        self.agent(topic, name="shard-agent")(self._shard_agent)

    async def _shard_agent(self, stream: Any) -> None:
        try:
            async for event in stream.events():
                await self._handle(
                    event.message.partition, event.message.offset, event.message.value
                )
        except Exception as error:
            # Faust would restart the agent and go on past the batch, so end the service instead.
            is_store = isinstance(error, FormatError) and not isinstance(error, NewerFormatError)
            self._worker.shards.clear()
            advice = f"{self._worker.database.folder}: {error}; mend it with qarma check --rebuild"
            self._service.end(StorageError(advice) if is_store else error)
            await asyncio.Future()

    async def _handle(self, number: int, offset: int, message: bytes | None) -> None:
        await until(lambda: not self.restorer.is_restoring(number))
        shard = self._worker.shards.get(number)
        if shard is not None and offset > shard.progress.offset:
            await catch_up(self._worker, shard, offset)  # Faust drops some in a rebalance
        if self._worker.owns(number) and offset == self._worker.shards[number].progress.offset:
            await take_batch(self._worker, self._worker.shards[number], offset, message)
        await asyncio.sleep(0)

    async def _assigned(self, _app: Any, /, *arguments: Any, **_: Any) -> None:
        self._worker.generation = self.consumer_generation_id
        self.restorer.assign(frozenset(each.partition for each in arguments[0]))
        log.info("this worker has the shards %s", sorted(self._worker.assigned or ()))

    async def _revoked(self, _app: Any, /, *_arguments: Any, **_: Any) -> None:
        self._worker.assigned = None
        await self._journal.flush_all(timeout=2)
        self.lease.shards.clear()

    async def crash(self, reason: BaseException) -> None:
        self.failure = reason

    async def watch_for_failure(self) -> None:
        """Faust only marks itself as crashed when one of its parts fails, and stops working."""
        await until(lambda: self.failure or self.crashed, every=0.25)
        error = self.failure or self.crash_reason
        assert error is not None
        if not isinstance(error, FAILURES):
            raise error
        request = f"a read of {self.settings.topic('shards')} by the group {self.conf.id}"
        raise_if_refusal(error, request)
        raise QarmaError(f"{request} failed: {explain(error)}; nothing is lost, so start again")

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    async def on_start(self) -> None:
        """Faust's own consumer would wait 1.5 s on idle shards, and 90 s on a silent broker."""
        app, backoff = self.app, Backoff()
        assert isinstance(app, ShardApp)
        self._consumer = consumer = AIOKafkaConsumer(
            **async_arguments(app.settings),
            group_id=app.conf.id,
            group_instance_id=app.worker_name,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            max_partition_fetch_bytes=2 << 20,
            fetch_max_wait_ms=50,
            max_poll_interval_ms=86_400_000,  # the agent waits while a shard is rebuilt
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=int(HEARTBEAT_SECONDS * 1000),
        )
        internals.harden_client(consumer, [app.settings.topic("shards")])
        while True:
            try:
                await consumer.start()
                break
            except FAILURES:  # the worker's other clients say why
                await backoff.pause()
        internals.pace_fetches(consumer)
        internals.survive_coordinator_changes(consumer)
        app.lease.follow(consumer)
        self._watching = asyncio.create_task(self._watch(app))

    async def _watch(self, app: ShardApp) -> None:
        """The coordinator stops at an error until somebody asks for it, and Faust never does."""
        try:
            while True:
                internals.raise_background_error(self._consumer)
                await asyncio.sleep(0.25)
        except FAILURES as error:
            app.failure = error


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    @cached_property
    def _restorer(self) -> Restorer:
        assert isinstance(self.app, ShardApp)
        return self.app.restorer

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Go on from the store's offsets. Faust overrides a seek made anywhere else."""
        next_offset = self._restorer.next_offset
        await until(lambda: all(next_offset(tp.partition) is not None for tp in self.assignment()))
        offsets = {tp: next_offset(tp.partition) or 0 for tp in self.assignment()}
        await self._thread.call_thread(self._seek_all, offsets)
        return offsets

    async def _seek_all(self, offsets: Mapping[TP, int]) -> None:
        for partition in offsets.keys() & self.assignment():
            self._thread.seek(partition, offsets[partition])

    def on_buffer_full(self, tp: TP) -> None:
        """A full queue already holds the fetcher back; Faust would also make it sleep a second."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust would warn that we commit no offsets to Kafka."""


class _Transport(driver.Transport):
    Consumer = _Consumer
