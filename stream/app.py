"""The Faust app: it assigns the shards, and feeds their batches to the shard agent."""

import asyncio
import logging
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import faust
from faust.app import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from qarma.core.packing import FormatError, NewerFormatError
from qarma.state.database import StorageError
from qarma.stream.agent import apply_batch, replay
from qarma.stream.background import Tasks, until
from qarma.stream.clients import pace
from qarma.stream.journal import Journal
from qarma.stream.lease import HEARTBEAT_SECONDS, SESSION_SECONDS
from qarma.stream.restore import Restorer
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


class _Boot(BootStrategy):
    enable_kafka_producer = False  # Faust's sends are only queued; `Sender` awaits its own


class ShardApp(faust.App):
    BootStrategy = _Boot

    def __init__(self, worker: Worker, journal: Journal, tasks: Tasks) -> None:
        settings = worker.settings
        super().__init__(
            f"{settings.group_name}-shards",
            broker=[f"kafka://{broker}" for broker in settings.brokers],
            broker_credentials=_credentials(settings.client_arguments()),
            broker_client_id="qarma",
            broker_session_timeout=SESSION_SECONDS,
            broker_heartbeat_interval=HEARTBEAT_SECONDS,
            broker_max_poll_interval=86400,  # the agent waits while a shard is rebuilt
            consumer_group_instance_id=worker.name,
            consumer_max_fetch_size=2 << 20,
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
            await replay(self._worker, shard, offset, fire=True)  # Faust drops some in a rebalance
        if self._worker.owns(number) and offset == self._worker.shards[number].progress.offset:
            apply_batch(self._worker, self._worker.shards[number], offset, message, fire=True)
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
        self._service.end(reason)

    def _new_transport(self) -> Any:
        return _Transport(self.conf.broker_consumer, self)


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    async def on_start(self) -> None:
        await super().on_start()
        pace(self._consumer)
        assert isinstance(self.app, ShardApp)
        self.app.lease.follow(self._consumer)

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        # Faust fixes this at 1.5 s, for which a busy shard would wait on the idle ones.
        consumer._fetch_max_wait_ms = 50
        return consumer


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


def _credentials(arguments: dict[str, Any]) -> Any:
    context = arguments["ssl_context"]
    if "sasl_mechanism" not in arguments:
        return context and faust.SSLCredentials(context)
    return faust.SASLCredentials(
        username=arguments["sasl_plain_username"],
        password=arguments["sasl_plain_password"],
        mechanism=arguments["sasl_mechanism"],
        ssl_context=context,
    )
