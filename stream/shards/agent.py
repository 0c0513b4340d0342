"""The shard agent's work: merge a batch, fire the alert sets, and commit it all with the offset."""

import asyncio
import time
from contextlib import suppress

from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.core.histories.table import Histories
from qarma.state.retention import Expiry
from qarma.state.shard import Shard
from qarma.stream.kafka.reader import Reader
from qarma.stream.shards.ordering import Resequencer, Unpacked, unpack_batch
from qarma.stream.worker import Worker

# How far to look ahead for a batch that another has overtaken. Beyond that, it is lost.
_OVERTAKEN_SECONDS, _OVERTAKEN_BYTES = 10, 64 << 20
# A rebuild merges this much at once, since a transaction costs far more than a small batch.
_REPLAY_BYTES = 2 << 20


async def take_batch(worker: Worker, shard: Shard, offset: int, message: bytes | None) -> None:
    """Merge the shard's next batch, and fire on it."""
    batches, end = _unpack(worker, shard, message), offset + 1
    if batches and batches[0].is_early(shard.progress):
        batches, end = await _gather_overtaken(worker, shard, batches, end)
        if not worker.holds(shard) or shard.progress.offset > offset:
            return
    _commit(worker, shard, batches, end, fire=True)


async def catch_up(worker: Worker, shard: Shard, end: int) -> None:
    """Take the batches up to `end`, by reading the shard's partition directly."""
    async with Reader(worker.settings, worker.waits) as reader:
        start, last = await _find_readable(worker, shard, reader, end)
        async for record in reader.read("shards", shard.number, start, last):
            if worker.holds(shard) and record.offset >= shard.progress.offset:
                await take_batch(worker, shard, record.offset, record.value)
            await asyncio.sleep(0)
    if worker.holds(shard) and shard.progress.offset < end:
        _commit(worker, shard, [], end, fire=False)


async def replay(worker: Worker, shard: Shard, reader: Reader, end: int) -> None:
    """Merge the batches up to `end` without firing: their alerts were settled before."""
    start, last = await _find_readable(worker, shard, reader, end)
    batches: list[Unpacked] = []
    size = 0
    async for record in reader.read("shards", shard.number, start, last):
        batches += _unpack(worker, shard, record.value)
        if (size := size + len(record.value or b"")) >= _REPLAY_BYTES:
            _commit(worker, shard, batches, record.offset + 1, fire=False)
            batches, size = [], 0
            await asyncio.sleep(0)
    _commit(worker, shard, batches, end, fire=False)


async def _find_readable(worker: Worker, shard: Shard, reader: Reader, end: int) -> tuple[int, int]:
    """What is left of the partition from the shard's offset up to `end`."""
    first, last = await reader.bounds("shards", shard.number)
    if (missing := min(first, end) - shard.progress.offset) > 0:
        worker.report_loss("shards", shard.number, missing)
    return max(first, shard.progress.offset), min(end, last)


def _unpack(worker: Worker, shard: Shard, message: bytes | None) -> list[Unpacked]:
    try:
        return [unpack_batch(message)]
    except NewerFormatError:
        raise
    except FormatError as error:
        worker.report_loss("shards", shard.number, 1, f"could not be used ({error})")
        return []


async def _gather_overtaken(
    worker: Worker, shard: Shard, batches: list[Unpacked], end: int
) -> tuple[list[Unpacked], int]:
    """Read on until no batch is early. Returns all in their order, and the offset after them."""
    sorter, size = Resequencer(shard.progress), 0
    sorter.add(batches)
    async with Reader(worker.settings, worker.waits) as reader:
        with suppress(TimeoutError):
            async with asyncio.timeout(_OVERTAKEN_SECONDS):
                async for record in reader.read("shards", shard.number, end, None):
                    sorter.add(_unpack(worker, shard, record.value))
                    end, size = record.offset + 1, size + len(record.value or b"")
                    if not sorter.early or size > _OVERTAKEN_BYTES:
                        break
    if sorter.early:
        worker.report_loss("shards", shard.number, 1, "went missing")
    return sorter.ready + sorter.early, end


def _commit(worker: Worker, shard: Shard, batches: list[Unpacked], end: int, fire: bool) -> None:
    with shard.transaction() as writes:
        if batches:
            news, segment = _join(worker, shard, batches, fire)
            arrived = max(each.batch.arrived for each in batches)
            changed = shard.merge(news, writes, arrived, segment)
            if fire and (worker.model.alert_sets or shard.states):
                shard.post(
                    worker.lifecycle.judge(changed(), shard.states, arrived), arrived, writes
                )
        for each in batches:
            each.count_in(shard.progress)
            shard.progress.written_since += each.size
        shard.progress.offset = end
    if shard.outbox:
        worker.outbox_filled.set()


def _join(
    worker: Worker, shard: Shard, batches: list[Unpacked], fire: bool
) -> tuple[Histories, bytes | None]:
    """The histories to merge, and their packed form where that is at hand."""
    if len(batches) > 1:
        return Histories.concat([each.histories for each in batches], merge=True), None
    (only,), retain = batches, worker.settings.retain
    if fire and retain and not shard.progress.events.find_new(only.positions).any():
        # A copy must not bring back, and fire on, what retention has dropped since.
        expiry = Expiry(shard, retain, worker.latest_times(), time.time())
        return only.histories.take(~expiry.find_expired(only.histories)), None
    return only.histories, only.batch.segment
