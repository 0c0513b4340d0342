"""The Faust app: it assigns the shards, and feeds their batches to the shard agent."""

import asyncio
from pathlib import Path
from typing import Any

from qarma.core.base.errors import QarmaError
from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.state.database import StorageError
from qarma.stream.background import until
from qarma.stream.kafka.assignor import Holding, StickyAssignor
from qarma.stream.kafka.failures import FAILURES, Backoff, explain, raise_if_refusal
from qarma.stream.kafka.faust_internals import StoreLedApp
from qarma.stream.kafka.groups import make_member, start_member
from qarma.stream.logs import log
from qarma.stream.membership.assignment import Assignment
from qarma.stream.membership.roster import Roster
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.agent import Agent
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.journal import Journal
from qarma.stream.shards.restore import Restorer


class ShardApp:
    def __init__(
        self,
        settings: ServiceOptions,
        roster: Roster,
        assignment: Assignment,
        held: HeldShards,
        restorer: Restorer,
        agent: Agent,
        journal: Journal,
    ) -> None:
        self._settings, self._roster = settings, roster
        self._assignment, self._held = assignment, held
        self._restorer, self._agent, self._journal = restorer, agent, journal
        self._faust = app = StoreLedApp(
            settings.group_id("shards"),
            self._connect,
            restorer.next_offset,
            broker=[f"kafka://{broker}" for broker in settings.brokers],
            datadir=Path(settings.data_dir, "faust"),
            stream_buffer_maxsize=16,
            stream_recovery_delay=0,
            stream_wait_empty=False,
            table_standby_replicas=0,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,  # it starts before Kafka answers, and without Faust's own routes
            web_bind=settings.http.host,
        )
        app.on_partitions_assigned.connect(self._accept_shards)
        app.on_partitions_revoked.connect(self._give_up_shards)
        # No acknowledgements: the offset is committed to RocksDB with the batch's effects.
        topic = app.topic(settings.topic("shards"), value_serializer="raw", acks=False)
        app.agent(topic, name="shard-agent")(self._feed_agent)

    @property
    def web_app(self) -> Any:
        """The aiohttp application of Faust's web server."""
        return self._faust.web.web_app  # type: ignore[attr-defined]

    async def start(self) -> None:
        await self._faust.start()

    async def stop(self, timeout: float) -> None:
        if self._faust.started:
            await asyncio.wait([asyncio.create_task(self._faust.stop())], timeout=timeout)

    async def raise_on_failure(self) -> None:
        error = await self._faust.wait_for_failure()
        if not isinstance(error, FAILURES):
            raise error
        settings = self._settings
        request = f"a read of {settings.topic('shards')} by the group {settings.group_id('shards')}"
        raise_if_refusal(error, request)
        raise QarmaError(f"{request} failed: {explain(error)}; nothing is lost, so start again")

    async def _connect(self) -> Any:
        topic = self._settings.topic("shards")
        assignor = StickyAssignor(topic, self._roster.shard_count, self._describe_holding)
        consumer = make_member(
            self._settings,
            "shards",
            "shards",
            self._roster.name,
            partition_assignment_strategy=[assignor],
            max_partition_fetch_bytes=2 << 20,
            fetch_max_wait_ms=50,
        )
        backoff = Backoff()
        while True:
            try:
                await start_member(consumer)
                break
            except FAILURES:  # the worker's other clients say why
                await backoff.pause()
        self._assignment.lease.follow(consumer)
        return consumer

    def _describe_holding(self) -> Holding:
        return Holding(self._assignment.generation, self._restorer.kept)

    async def _feed_agent(self, stream: Any) -> None:
        try:
            async for event in stream.events():
                message = event.message
                await self._handle_batch(message.partition, message.offset, message.value)
        except Exception as error:
            # Faust would restart the agent and go on past the batch, so end the service instead.
            is_store = isinstance(error, FormatError) and not isinstance(error, NewerFormatError)
            self._held.release_all()
            advice = f"{self._settings.data_dir}: {error}; mend it with qarma check --rebuild"
            await self._faust.crash(StorageError(advice) if is_store else error)
            await asyncio.Future()

    async def _handle_batch(self, number: int, offset: int, message: bytes | None) -> None:
        await until(lambda: not self._restorer.is_restoring(number))
        shard = self._held.get(number)
        if shard is not None and offset > shard.progress.offset:
            await self._agent.catch_up(shard, offset)  # Faust drops some batches in a rebalance
        shard = self._held.get_owned(number)
        if shard is not None and offset == shard.progress.offset:
            await self._agent.take_batch(shard, offset, message)
        await asyncio.sleep(0)

    async def _accept_shards(self, _app: Any, /, *arguments: Any, **_: Any) -> None:
        numbers = frozenset(where.partition for where in arguments[0])
        self._assignment.accept(numbers, self._faust.consumer_generation_id)
        self._restorer.adjust_to(numbers)
        log.info("this worker has the shards %s", sorted(numbers))

    async def _give_up_shards(self, _app: Any, /, *_arguments: Any, **_: Any) -> None:
        self._assignment.give_up()
        await self._journal.flush_all(timeout=2)
        self._assignment.lease.forget_shards()
