"""Empties the outboxes, and keeps on the state topic what is needed to rebuild each shard.

An entry is written before its alerts are sent. So whoever takes a shard over knows every alert
that may have gone out, and sends again, with the same ids, only those that may not have. A
worker acts on an entry only if its lease still ran when the entry was acknowledged.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

from qarma.state.shard import Shard
from qarma.state.snapshot import packed_blocks
from qarma.stream.background import until, woken
from qarma.stream.clients import Outgoing, trim
from qarma.stream.messages import ENTRY, Entry, chunks
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_PROGRESS_SECONDS = 1.0


class Journal:
    def __init__(self, worker: Worker, on_alerts: Callable[[list[bytes]], None]) -> None:
        self._worker, self._on_alerts = worker, on_alerts
        self._locks: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def send_alerts(self) -> None:
        last_progress = 0.0
        while True:
            await woken(self._worker.outbox_filled, _PROGRESS_SECONDS)
            shards = self._worker.owned()
            if time.monotonic() - last_progress >= _PROGRESS_SECONDS:
                last_progress = time.monotonic()
            else:
                shards = [shard for shard in shards if shard.outbox]
            await asyncio.gather(*map(self.flush, shards))

    async def flush_all(self, timeout: float) -> None:
        """Leave nothing for the next owner of a shard to send again."""
        worker = self._worker
        shards = [shard for number, shard in worker.shards.items() if worker.lease.covers(number)]
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                for _ in ("the alerts", "the entry that shows they were sent"):
                    await asyncio.gather(*map(self.flush, shards))

    async def flush(self, shard: Shard, checkpoint: tuple[int, int] | None = None) -> None:
        """Write an entry, if there is news. `checkpoint`: offset and size, if one ends here."""
        async with self._locks[shard.number]:
            letters, progress = dict(shard.outbox), shard.progress
            if not (letters or checkpoint or shard.journaled != progress.offset):
                return
            alerts = [alert for letter in letters.values() for alert in letter.alerts]
            states = [state for letter in letters.values() for state in letter.states]
            if has_all := bool(checkpoint) or any(each.opens_epoch for each in letters.values()):
                states = [(t, e, s) for t, own in shard.states.items() for e, s in own.items()]
            if checkpoint:
                progress.checkpoint_offset, progress.checkpoint_size = checkpoint
                progress.written_since = 0
            offset = progress.offset
            entry = ENTRY.pack(Entry(progress, states, alerts, has_all))
            if not await self._write(shard, entry, offset):
                return
            await self._worker.sender.deliver(
                [Outgoing("alerts", alert, key=entity.encode()) for entity, alert in alerts]
            )
            if not self._worker.holds(shard):
                return
            with shard.transaction() as writes:
                shard.mark_sent(letters, writes)
                progress.written_since += 0 if checkpoint else len(entry)
            shard.journaled = None if alerts else offset
        self._worker.metrics.alerts.inc(len(alerts))
        for letter in letters.values():
            for _ in letter.alerts if letter.arrived else ():
                self._worker.metrics.alert_latency.observe(time.time() - letter.arrived)
        self._on_alerts([alert for _, alert in alerts])

    async def keep_checkpoints(self) -> None:
        """Checkpoint a shard once its topics have grown by its own size, which bounds them."""
        while True:
            await asyncio.sleep(1)
            for shard in self._worker.owned():
                due = max(self._worker.settings.checkpoint_after, shard.progress.checkpoint_size)
                if shard.progress.written_since >= due:
                    await self._checkpoint(shard)

    async def _checkpoint(self, shard: Shard) -> None:
        _, first = await self._worker.offsets.bounds("state", shard.number)
        offset, size = shard.progress.offset, 0
        for block in packed_blocks(shard, merged=True):
            # A block must not be ahead of the journal, or a rebuild would miss its alerts.
            await self.flush(shard)
            async with self._locks[shard.number]:
                if not await self._write(shard, block, offset):
                    return
            size += len(block)
        await self.flush(shard, checkpoint=(offset, size))
        if self._worker.holds(shard):
            await trim(
                self._worker.settings,
                {("state", shard.number): first, ("shards", shard.number): offset},
            )

    async def _write(self, shard: Shard, whole: bytes, offset: int) -> bool:
        """Returns whether it was written before any other worker took the shard."""
        if not await self._is_ours(shard):
            return False
        pieces = [
            Outgoing("state", p, shard.number) for p in chunks(whole, self._worker.name, offset)
        ]
        written = await self._worker.sender.deliver(pieces)
        if not await self._is_ours(shard):
            return False
        shard.progress.journal_end = written[-1] + 1
        return True

    async def _is_ours(self, shard: Shard) -> bool:
        """Waits until that is certain, one way or the other."""
        worker = self._worker
        await until(lambda: worker.lease.covers(shard.number) or not worker.holds(shard))
        return worker.holds(shard)
