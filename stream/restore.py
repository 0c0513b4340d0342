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
from qarma.stream.background import Tasks
from qarma.stream.clients import Reader
from qarma.stream.messages import CHUNK, ENTRY, Assembler, Chunk, Entry
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


class Restorer:
    def __init__(self, worker: Worker, tasks: Tasks) -> None:
        self._worker, self._tasks = worker, tasks
        self._restoring: dict[int, asyncio.Task[None]] = {}
        self._starts: dict[int, int] = {}  # where the agent will go on, once a rebuild is done

    def assign(self, numbers: frozenset[int]) -> None:
        worker = self._worker
        for number in self._restoring.keys() - numbers:
            self._restoring.pop(number).cancel()
        for number in {*worker.shards, *stored_shards(worker.database)} - numbers:
            self._drop(number)
        for number in numbers:
            if number not in self._restoring or self._restoring[number].done():
                self._starts.pop(number, None)
                self._restoring[number] = self._tasks.start(self._restore(number))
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

    async def _restore(self, number: int) -> None:
        worker = self._worker
        async with Reader(worker.settings) as reader:
            first, end = await reader.bounds("state", number)
            tail = [
                record async for record in reader.read("state", number, max(first, end - 1), end)
            ]
            last = _chunk(tail[0].value) if tail else None
            first_batch, next_batch = await reader.bounds("shards", number)
            shard = self._current(number, last)
            if shard is None:
                self._drop(number)
                self._starts[number] = min(last.offset, next_batch) if last else 0
                log.info("rebuilding shard %d from Kafka", number)
                shard = await self._rebuild(number, reader, first, end)
        if shard.progress.offset > next_batch:
            # Merging is idempotent, so reading what is left again does no harm.
            log.error("the broker has lost the end of shard %d's topic; reading it again", number)
            with shard.transaction():
                shard.progress.offset = first_batch
                shard.progress.events.highest, shard.progress.rejected.highest = {}, {}
                shard.progress.written_since = 1 << 62  # a checkpoint is due
        elif shard.progress.offset < first_batch:
            worker.report_loss("shards", number, first_batch - shard.progress.offset)
            with shard.transaction():
                shard.progress.offset = first_batch
        worker.vocabulary.learn(shard.records.columns)
        worker.shards[number], worker.behind[number] = shard, next_batch
        worker.outbox_filled.set()

    def _current(self, number: int, last: Chunk | None) -> Shard | None:
        """The stored shard, unless the journal shows that it has gone on elsewhere."""
        try:
            shard = self._worker.shards.get(number)
            shard = self._open(number) if shard is None else shard
        except FormatError as error:
            log.error("shard %d in the store: %s", number, error)
            return None
        if last and (last.writer != self._worker.name or last.offset > shard.progress.offset):
            return None
        return shard if shard.progress.whole else None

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
                # An entry that goes backwards is from a worker that had already lost the shard.
                elif entry and (
                    not latest
                    or entry.is_checkpoint
                    or entry.progress.offset >= latest.progress.offset
                ):
                    if entry.is_checkpoint:
                        shard.forget_states(writes)
                    shard.put_states(entry.states, writes)
                    latest = entry
            await asyncio.sleep(0)

        if latest:
            shard.progress.offset = latest.progress.checkpoint_offset
            await replay(self._worker, shard, latest.progress.offset, fire=False)
        with shard.transaction() as writes:
            if latest:
                shard.progress = latest.progress
                shard.enqueue(Letter(latest.alerts, []), writes)
            shard.progress.whole = True
        return shard


def _chunk(message: bytes | None) -> Chunk:
    try:
        return CHUNK.unpack(message or b"")
    except NewerFormatError:
        raise
    except FormatError:
        return Chunk("", 0, 1, b"", writer="", offset=0)
