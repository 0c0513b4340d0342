"""Takes shards on and lets them go. One that is not current in the store is rebuilt from Kafka."""

import asyncio
import logging
from functools import partial
from typing import NamedTuple

from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.core.histories.outcomes import is_evidence
from qarma.state.check import stored_shards
from qarma.state.shard import Letter, Shard, drop_shard
from qarma.state.snapshot import BLOCK, unpack_block
from qarma.stream.background import Tasks, until
from qarma.stream.kafka.messages import CHUNK, ENTRY, Assembler, Chunk, Entry
from qarma.stream.kafka.reader import Reader
from qarma.stream.shards.agent import catch_up, replay
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_CHECKPOINT_DUE = 1 << 62  # as the bytes written since the last one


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
        if shard := self._worker.shards.pop(number, None):
            shard.bitmaps.blocks.clear()  # a checkpoint or a snapshot may be reading them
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
        async with Reader(worker.settings, worker.waits) as reader:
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
            await self._fit_to_topics(shard, reader, (first, end), (first_batch, next_batch))
        worker.vocabulary.learn(shard.records.columns)
        worker.shards[number], worker.behind[number] = shard, next_batch
        worker.outbox_filled.set()
        if shard.progress.offset < self._starts.get(number, 0):  # the tail was a former owner's
            await catch_up(worker, shard, self._starts[number])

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
                progress.written_since = _CHECKPOINT_DUE
            if is_cut:
                # Merging is idempotent, so reading what is left again does no harm.
                log.error("the broker has lost the end of shard %d; reading it again", shard.number)
                progress.offset, progress.epoch = first_batch, progress.epoch + 1
                progress.events.rewind(event_ends)
                progress.rejected.rewind(event_ends)
            elif progress.offset < first_batch:
                self._worker.report_loss("shards", shard.number, first_batch - progress.offset)
                progress.offset = first_batch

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
            return first == end  # then it has all aged out, and the store is the only copy
        async for record in reader.read("state", shard.number, shard.progress.journal_end, end):
            chunk = _chunk(record.value)
            if chunk.writer != self._worker.name or chunk.offset > shard.progress.offset:
                return False
        return True

    async def _rebuild(self, number: int, reader: Reader, first: int, end: int) -> Shard:
        shard, assembler = self._open(number), Assembler()
        shard.progress.whole = False
        latest: _Written | None = None
        block_bytes = 0
        async for record in reader.read("state", number, first, end):
            try:
                whole = assembler.add(chunk := CHUNK.unpack(record.value or b""))
                block = unpack_block(whole) if whole and BLOCK.matches(whole) else None
                entry = ENTRY.unpack(whole) if whole and block is None else None
            except NewerFormatError:
                raise
            except FormatError as error:
                self._worker.report_loss("state", number, 1, f"could not be used ({error})")
                continue
            written = entry and _Written(entry, chunk.writer, record.offset)
            with shard.transaction() as writes:
                if block is not None:
                    shard.merge(block, writes, 0.0)
                    block_bytes += len(whole or b"")
                elif written and (latest is None or written.follows(latest)):
                    if written.entry.has_all_states:
                        shard.forget_states(writes)
                    shard.put_states(written.entry.states, writes)
                    latest = written
            await asyncio.sleep(0)

        if first and (latest is None or block_bytes < latest.entry.progress.checkpoint_size):
            self._worker.report_loss("state", number, 1, "aged out with the shard's checkpoint")
        if latest:
            shard.progress.offset = latest.entry.progress.checkpoint_offset
            await replay(self._worker, shard, reader, latest.entry.progress.offset)
        with shard.transaction() as writes:
            shard.progress = latest.entry.progress if latest else shard.progress
            shard.progress.epoch += 1
            shard.progress.journal_end, shard.progress.whole = end, True
            unsent = latest.entry.alerts if latest else []
            shard.enqueue(Letter(unsent, [], opens_epoch=True), writes)
        return shard


class _Written(NamedTuple):
    entry: Entry
    writer: str
    offset: int  # in the state topic

    def follows(self, before: "_Written") -> bool:
        """False for a copy, and for a late entry from a worker that had lost the shard."""
        ours, theirs = self.entry.progress, before.entry.progress
        if ours.journal_end > before.offset:
            return True
        # A worker that was killed may not have stored that its own last entry was written.
        is_same_owner = (self.writer, ours.epoch) == (before.writer, theirs.epoch)
        return is_same_owner and ours.offset > theirs.offset


def _chunk(message: bytes | None) -> Chunk:
    try:
        return CHUNK.unpack(message or b"")
    except NewerFormatError:
        raise
    except FormatError:
        return Chunk("", 0, 1, b"", writer="", offset=0)
