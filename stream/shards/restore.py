"""Takes shards on and lets them go. One that is not current in the store is rebuilt from Kafka."""

import asyncio
from collections.abc import Callable

from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.state.check import list_stored_shards
from qarma.state.database import Database
from qarma.state.shard import CHECKPOINT_DUE, Shard, drop_shard
from qarma.stream.background import Tasks, until
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import CHUNK, Chunk
from qarma.stream.kafka.reader import Reader
from qarma.stream.logs import log
from qarma.stream.membership.assignment import Assignment
from qarma.stream.membership.losses import Losses
from qarma.stream.shards.agent import Agent
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.rebuilding import rebuild_shard


class Restorer:
    def __init__(
        self,
        database: Database,
        open_shard: Callable[[int], Shard],
        clients: Clients,
        assignment: Assignment,
        held: HeldShards,
        agent: Agent,
        vocabulary: Vocabulary,
        losses: Losses,
        tasks: Tasks,
    ) -> None:
        self._database, self._open_shard, self._clients = database, open_shard, clients
        self._assignment, self._held, self._agent = assignment, held, agent
        self._vocabulary, self._losses, self._tasks = vocabulary, losses, tasks
        self._restoring: dict[int, asyncio.Task[None]] = {}
        self._starts: dict[int, int] = {}  # where the agent will go on, once a rebuild is done
        self._rebalances = 0
        self.kept = list_stored_shards(database)  # the shards that it has, or is restoring

    def adjust_to(self, numbers: frozenset[int]) -> None:
        """Drop the shards that have moved away, and make sure that these are current."""
        self._rebalances += 1
        self.kept = sorted(numbers)
        for number in self._restoring.keys() - numbers:
            self._restoring.pop(number).cancel()
        for number in {*self._held.numbers, *list_stored_shards(self._database)} - numbers:
            self._drop_shard(number)
        for number in numbers:
            if number not in self._restoring or self._restoring[number].done():
                self._starts.pop(number, None)
                self._restoring[number] = self._tasks.start(self._take_on_shard(number))

    def is_restoring(self, number: int) -> bool:
        return number in self._restoring and not self._restoring[number].done()

    def next_offset(self, number: int) -> int | None:
        """The offset from which the agent needs a shard's batches; None until that is known."""
        if self.is_restoring(number):
            return self._starts.get(number)
        shard = self._held.get(number)
        return 0 if shard is None else shard.progress.offset

    def _drop_shard(self, number: int) -> None:
        if (shard := self._held.release(number)) is not None:
            shard.bitmaps.blocks.clear()  # a checkpoint or a snapshot may be reading them
        drop_shard(self._database, number)

    async def _take_on_shard(self, number: int) -> None:
        seen = None
        while seen != self._rebalances:  # or another worker may have had the shard meanwhile
            seen = self._rebalances
            await self._restore_shard(number)
            await until(lambda: self._assignment.is_settled)
        self._assignment.lease.confirm_shard(number)

    async def _restore_shard(self, number: int) -> None:
        async with self._clients.make_reader() as reader:
            first, end = await reader.bounds("state", number)
            first_batch, next_batch = await reader.bounds("shards", number)
            shard = self._find_stored(number)
            if shard is None or not await self._is_current(shard, reader, first, end):
                self._drop_shard(number)
                tail = [r async for r in reader.read("state", number, max(first, end - 1), end)]
                reached = _unpack_chunk(tail[0].value).offset if tail else 0
                self._starts.setdefault(number, min(reached, next_batch))
                log.info("rebuilding shard %d from Kafka", number)
                shard = self._open_shard(number)
                await rebuild_shard(shard, reader, first, end, self._agent, self._losses)
            await self._fit_to_topics(shard, reader, (first, end), (first_batch, next_batch))
        self._vocabulary.learn(shard.records.columns)
        self._held.add(shard, backlog_end=next_batch)
        if shard.progress.offset < self._starts.get(number, 0):  # the tail was a former owner's
            await self._agent.catch_up(shard, self._starts[number])

    async def _fit_to_topics(
        self, shard: Shard, reader: Reader, journal: tuple[int, int], batches: tuple[int, int]
    ) -> None:
        """Go on from what the topics still hold, and have a checkpoint make up what they lack."""
        progress, (first_batch, next_batch) = shard.progress, batches
        is_cut = progress.offset > next_batch
        event_ends = (
            await reader.ends("events", await reader.partitions("events")) if is_cut else {}
        )
        with shard.transaction():
            if (
                is_cut
                or progress.checkpoint_offset < first_batch
                or progress.journal_end > journal[1]
                or 0 < journal[0] == journal[1]
            ):
                progress.written_since = CHECKPOINT_DUE
            if is_cut:
                # Merging is idempotent, so reading what is left again does no harm.
                log.error("the broker has lost the end of shard %d; reading it again", shard.number)
                progress.offset, progress.epoch = first_batch, progress.epoch + 1
                progress.events.rewind(event_ends)
                progress.rejected.rewind(event_ends)
            elif progress.offset < first_batch:
                self._losses.report("shards", shard.number, first_batch - progress.offset)
                progress.offset = first_batch

    def _find_stored(self, number: int) -> Shard | None:
        try:
            shard = self._held.get(number)
            shard = self._open_shard(number) if shard is None else shard
        except FormatError as error:
            log.error("shard %d in the store: %s", number, error)
            return None
        return shard if shard.progress.whole else None

    async def _is_current(self, shard: Shard, reader: Reader, first: int, end: int) -> bool:
        """False if the journal has gone on: elsewhere, or here before a power cut."""
        if shard.progress.journal_end < first:
            return first == end  # then it has all aged out, and the store is the only copy
        async for record in reader.read("state", shard.number, shard.progress.journal_end, end):
            chunk = _unpack_chunk(record.value)
            if (
                chunk.writer != self._database.identity.worker
                or chunk.offset > shard.progress.offset
            ):
                return False
        return True


def _unpack_chunk(message: bytes | None) -> Chunk:
    try:
        return CHUNK.unpack(message or b"")
    except NewerFormatError:
        raise
    except FormatError:
        return Chunk("", 0, 1, b"", writer="", offset=0)
