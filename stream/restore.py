"""Takes shards on and lets them go. One that is not current in the store is rebuilt from Kafka."""

import asyncio
import logging
from functools import partial

from qarma.core.outcomes import is_evidence
from qarma.core.packing import FormatError, NewerFormatError
from qarma.state.check import stored_shards
from qarma.state.shard import Letter, Shard, drop_shard
from qarma.state.snapshot import BLOCK, unpack_block
from qarma.stream.agent import replay
from qarma.stream.background import Tasks, until
from qarma.stream.clients import Reader
from qarma.stream.messages import CHUNK, ENTRY, Assembler, Chunk, Entry
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


class Restorer:
    def __init__(self, worker: Worker, tasks: Tasks) -> None:
        self._worker, self._tasks = worker, tasks
        self._restoring: dict[int, asyncio.Task[None]] = {}
        self._starts: dict[int, int] = {}  # where the agent will go on, once a rebuild is done
        self._rebalances = 0

    def assign(self, numbers: frozenset[int]) -> None:
        worker = self._worker
        self._rebalances += 1
        worker.lease.shards.clear()
        for number in self._restoring.keys() - numbers:
            self._restoring.pop(number).cancel()
        for number in {*worker.shards, *stored_shards(worker.database)} - numbers:
            self._drop(number)
        for number in numbers:
            if number not in self._restoring or self._restoring[number].done():
                self._starts.pop(number, None)
                self._restoring[number] = self._tasks.start(self._take_on(number))
        worker.assigned = numbers

    def is_restoring(self, number: int) -> bool:
        return number in self._restoring and not self._restoring[number].done()

    def next_offset(self, number: int) -> int | None:
        """The offset from which the agent needs a shard's batches; None until that is known."""
        if self.is_restoring(number):
            return self._starts.get(number)
        shard = self._worker.shards.get(number)
        return shard.progress.offset if shard else 0

    def _drop(self, number: int) -> None:
        self._worker.shards.pop(number, None)
        self._worker.behind.pop(number, None)
        drop_shard(self._worker.database, number)

    def _open(self, number: int) -> Shard:
        return Shard(
            self._worker.database, number, partial(is_evidence, options=self._worker.options)
        )

    async def _take_on(self, number: int) -> None:
        seen = None
        while seen != self._rebalances:  # or another worker may have had the shard meanwhile
            seen = self._rebalances
            await self._restore(number)
            await until(lambda: self._worker.assigned is not None)
        self._worker.lease.shards.add(number)

    async def _restore(self, number: int) -> None:
        worker = self._worker
        async with Reader(worker.settings) as reader:
            first, end = await reader.bounds("state", number)
            first_batch, next_batch = await reader.bounds("shards", number)
            shard = self._stored(number)
            if shard is None or not await self._is_current(shard, reader, first, end):
                self._drop(number)
                tail = [r async for r in reader.read("state", number, max(first, end - 1), end)]
                reached = _chunk(tail[0].value).offset if tail else 0
                self._starts.setdefault(number, min(reached, next_batch))
                log.info("rebuilding shard %d from Kafka", number)
                shard = await self._rebuild(number, reader, first, end)
        if shard.progress.offset > next_batch:
            # Merging is idempotent, so reading what is left again does no harm.
            log.error("the broker has lost the end of shard %d's topic; reading it again", number)
            with shard.transaction():
                shard.progress.offset = first_batch
                shard.progress.events.highest, shard.progress.rejected.highest = {}, {}
                shard.progress.epoch += 1
                shard.progress.written_since = 1 << 62  # a checkpoint is due
        elif shard.progress.offset < first_batch:
            worker.report_loss("shards", number, first_batch - shard.progress.offset)
            with shard.transaction():
                shard.progress.offset = first_batch
        worker.vocabulary.learn(shard.records.columns)
        worker.shards[number], worker.behind[number] = shard, next_batch
        worker.outbox_filled.set()
        if shard.progress.offset < self._starts.get(number, 0):  # the tail was a former owner's
            await replay(worker, shard, self._starts[number], fire=True)

    def _stored(self, number: int) -> Shard | None:
        try:
            shard = self._worker.shards.get(number)
            shard = self._open(number) if shard is None else shard
        except FormatError as error:
            log.error("shard %d in the store: %s", number, error)
            return None
        return shard if shard.progress.whole else None

    async def _is_current(self, shard: Shard, reader: Reader, first: int, end: int) -> bool:
        """False if the journal has gone on: elsewhere, or here before a power cut."""
        if shard.progress.journal_end < first:
            return False
        async for record in reader.read("state", shard.number, shard.progress.journal_end, end):
            chunk = _chunk(record.value)
            if chunk.writer != self._worker.name or chunk.offset > shard.progress.offset:
                return False
        return True

    async def _rebuild(self, number: int, reader: Reader, first: int, end: int) -> Shard:
        shard, assembler = self._open(number), Assembler()
        shard.progress.whole = False
        latest: Entry | None = None
        async for record in reader.read("state", number, first, end):
            try:
                whole = assembler.add(record.value)
                block = unpack_block(whole) if whole and BLOCK.matches(whole) else None
                entry = ENTRY.unpack(whole) if whole and block is None else None
            except NewerFormatError:
                raise
            except FormatError as error:
                self._worker.report_loss("state", number, 1, f"could not be used ({error})")
                continue
            with shard.transaction() as writes:
                if block is not None:
                    shard.merge(block, writes, 0.0)
                elif entry and (not latest or _order(entry) >= _order(latest)):
                    if entry.has_all_states:
                        shard.forget_states(writes)
                    shard.put_states(entry.states, writes)
                    latest = entry
            await asyncio.sleep(0)

        if latest:
            shard.progress.offset = latest.progress.checkpoint_offset
            await replay(self._worker, shard, latest.progress.offset, fire=False)
        with shard.transaction() as writes:
            shard.progress = latest.progress if latest else shard.progress
            shard.progress.epoch += 1
            shard.progress.journal_end, shard.progress.whole = end, True
            shard.enqueue(Letter(latest.alerts if latest else [], [], opens_epoch=True), writes)
        return shard


def _order(entry: Entry) -> tuple[int, int]:
    """An entry that goes backwards is from a worker that had already lost the shard."""
    return entry.progress.epoch, entry.progress.offset


def _chunk(message: bytes | None) -> Chunk:
    try:
        return CHUNK.unpack(message or b"")
    except NewerFormatError:
        raise
    except FormatError:
        return Chunk("", 0, 1, b"", writer="", offset=0)
