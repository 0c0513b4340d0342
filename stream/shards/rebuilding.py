"""Rebuilds a shard from Kafka: its checkpoint, its journal, and the batches in between."""

import asyncio
from typing import NamedTuple

from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.state.shard import Letter, Shard
from qarma.state.snapshot import BLOCK, unpack_block
from qarma.stream.kafka.messages import CHUNK, ENTRY, Assembler, Entry
from qarma.stream.kafka.reader import Reader
from qarma.stream.membership.losses import Losses
from qarma.stream.shards.agent import Agent


async def rebuild_shard(
    shard: Shard, reader: Reader, first: int, end: int, agent: Agent, losses: Losses
) -> None:
    """Fill an empty shard from its partition of the state topic, between two offsets."""
    number, assembler = shard.number, Assembler()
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
            losses.report("state", number, 1, f"could not be used ({error})")
            continue
        written = entry and _Written(entry, chunk.writer, record.offset)
        with shard.transaction() as writes:
            if block is not None:
                shard.merge(block, writes)
                block_bytes += len(whole or b"")
            elif written and (latest is None or written.follows(latest)):
                if written.entry.has_all_states:
                    shard.forget_states(writes)
                    shard.deliveries.forget_all(writes)
                shard.put_states(written.entry.states, writes)
                for change in written.entry.deliveries:
                    shard.deliveries.apply(change, writes)
                latest = written
        await asyncio.sleep(0)

    if first and (latest is None or block_bytes < latest.entry.progress.checkpoint_size):
        losses.report("state", number, 1, "aged out with the shard's checkpoint")
    if latest:
        shard.progress.offset = latest.entry.progress.checkpoint_offset
        await agent.replay(shard, reader, latest.entry.progress.offset)
    with shard.transaction() as writes:
        shard.progress = latest.entry.progress if latest else shard.progress
        shard.progress.epoch += 1
        shard.progress.journal_end, shard.progress.whole = end, True
        unsent, arrived = (latest.entry.alerts, latest.entry.arrived) if latest else ([], 0.0)
        shard.enqueue(Letter(unsent, [], arrived, opens_epoch=True), writes)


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
