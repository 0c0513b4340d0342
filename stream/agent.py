"""The shard agent's work: merge a batch, fire the alert sets, and commit it all with the offset."""

import asyncio
import logging

from qarma.core.packing import FormatError, NewerFormatError
from qarma.core.segments import unpack_segment
from qarma.state.shard import Shard
from qarma.stream.clients import Reader
from qarma.stream.messages import BATCH
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


def apply_batch(
    worker: Worker, shard: Shard, offset: int, message: bytes | None, fire: bool
) -> None:
    """Without `fire`, only merge: the alerts of this batch were settled before."""
    try:
        batch = BATCH.unpack(message or b"")
        news = unpack_segment(batch.segment)
        positions, rejected = (
            BATCH.array(batch.positions, "<i8"),
            BATCH.array(batch.rejected, "<i8"),
        )
    except NewerFormatError:
        raise
    except FormatError as error:
        worker.report_loss("shards", shard.number, 1, f"could not be used ({error})")
        with shard.transaction():
            shard.progress.offset = offset + 1
        return

    with shard.transaction() as writes:
        changed = shard.merge(news, writes, batch.arrived, batch.segment)
        if fire and (worker.model.alert_sets or shard.states):
            outcome = worker.lifecycle.judge(changed(), shard.states, batch.arrived)
            shard.post(outcome, batch.arrived, writes)
        shard.progress.events.add(positions)
        shard.progress.rejected.add(rejected)
        shard.progress.written_since += len(message or b"")
        shard.progress.offset = offset + 1
    if shard.outbox:
        worker.outbox_filled.set()


async def replay(worker: Worker, shard: Shard, end: int, fire: bool) -> None:
    """Bring a shard up to `end` by reading its partition directly."""
    async with Reader(worker.settings) as reader:
        first, last = await reader.bounds("shards", shard.number)
        if (missing := min(first, end) - shard.progress.offset) > 0:
            worker.report_loss("shards", shard.number, missing)
        start = max(first, shard.progress.offset)
        async for record in reader.read("shards", shard.number, start, min(end, last)):
            if fire and not worker.holds(shard):
                return  # it has moved to another worker meanwhile
            apply_batch(worker, shard, record.offset, record.value, fire)
            await asyncio.sleep(0)
    if not fire or worker.holds(shard):
        with shard.transaction():
            shard.progress.offset = max(end, shard.progress.offset)
