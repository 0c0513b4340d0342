"""Empties the outboxes, and keeps on the state topic what is needed to rebuild each shard.

An entry is written before its alerts are sent. So whoever takes a shard over knows every alert
that may have gone out, and sends again, with the same ids, only those that may not have. A
worker acts on an entry only if its lease still ran when the entry was acknowledged.

Each entry says how far its writer knew the topic. A rebuild passes over one that had not seen the
entry before it: a copy, or a former owner's that came late. So a writer that finds something
unknown before its own entry writes that again, with all the states.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto

from qarma.state.deliveries import DeliveryChange
from qarma.state.shard import Letter, Shard
from qarma.state.snapshot import packed_blocks
from qarma.stream.background import at_most, until, woken
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import ARRIVED, ENTRY, Entry, chunks
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.metrics import Metrics
from qarma.stream.shards.held import HeldShards

_PROGRESS_SECONDS = 1.0
_DELIVERY_SECONDS = 3  # no shard moves while we wait, so a destination that hangs is given up


class _Write(Enum):
    CLEAN = auto()
    INTERRUPTED = auto()  # by a record that this worker did not know of
    TOO_LATE = auto()  # another worker may have taken the shard


class Journal:
    def __init__(self, name: str, clients: Clients, held: HeldShards, metrics: Metrics) -> None:
        self._name, self._clients, self._held, self._metrics = name, clients, held, metrics
        self._locks: defaultdict[int, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._deliveries_under_way = 0

    def may_deliver(self, shard: Shard) -> bool:
        """Whether no other worker can be delivering from this shard's ledgers."""
        return self._held.get_owned(shard.number) is shard and self._held.is_leased(shard)

    @contextmanager
    def delivering(self) -> Iterator[None]:
        """A shard is given up only after this, or its next owner would send the message again."""
        self._deliveries_under_way += 1
        try:
            yield
        finally:
            self._deliveries_under_way -= 1

    def store_deliveries(self, shard: Shard, changes: list[DeliveryChange]) -> None:
        if changes and self._held.holds(shard):
            with shard.transaction() as writes:
                for change in changes:
                    shard.deliveries.apply(change, writes)
                shard.enqueue(Letter([], [], deliveries=changes), writes)
            self._held.outbox_filled.set()

    async def wait_for_deliveries(self, shard: Shard) -> None:
        """Until those that are stored now are journaled too."""
        waiting = {n: letter for n, letter in shard.outbox.items() if letter.deliveries}
        await until(lambda: all(shard.outbox.get(n) is not waiting[n] for n in waiting), 0.003)

    async def send_alerts(self) -> None:
        last_progress = 0.0
        while True:
            await woken(self._held.outbox_filled, _PROGRESS_SECONDS)
            shards = self._held.list_owned()
            if time.monotonic() - last_progress >= _PROGRESS_SECONDS:
                last_progress = time.monotonic()
            else:
                shards = [shard for shard in shards if shard.outbox]
            await asyncio.gather(*map(self.flush, shards))

    async def flush_all(self, timeout: float) -> None:
        """Leave nothing for the next owner of a shard to send again."""
        async with at_most(_DELIVERY_SECONDS):
            await until(lambda: not self._deliveries_under_way)
        shards = self._held.list_leased()
        async with at_most(timeout):
            for _ in ("the alerts", "the entry that shows they were sent"):
                await asyncio.gather(*map(self.flush, shards))

    async def flush(self, shard: Shard, checkpoint: tuple[int, int] | None = None) -> None:
        """Write an entry, if there is news. `checkpoint`: offset and size, if one ends here."""
        async with self._locks[shard.number]:
            if not (shard.outbox or checkpoint or shard.journaled != shard.progress.offset):
                return
            if checkpoint:
                shard.progress.checkpoint_offset, shard.progress.checkpoint_size = checkpoint
                shard.progress.written_since = 0
            outcome = _Write.INTERRUPTED
            while outcome is _Write.INTERRUPTED:
                letters, offset = dict(shard.outbox), shard.progress.offset
                alerts = [alert for letter in letters.values() for alert in letter.alerts]
                entry = _pack_entry(shard, alerts, is_checkpoint=bool(checkpoint))
                outcome = await self._write(shard, entry, offset)
            if outcome is _Write.TOO_LATE:
                return
            await self._clients.sender.deliver(
                [message for letter in letters.values() for message in _address_alerts(letter)]
            )
            if not self._held.holds(shard):
                return
            with shard.transaction() as writes:
                shard.mark_sent(letters, writes)
                shard.progress.written_since += 0 if checkpoint else len(entry)
            shard.journaled = None if alerts else offset
        self._metrics.alerts.inc(len(alerts))
        for letter in letters.values():
            for _ in letter.alerts if letter.arrived else ():
                self._metrics.alert_latency.observe(time.time() - letter.arrived)

    async def keep_checkpoints(self, least_growth: int) -> None:
        """Checkpoint a shard once its topics have grown by its own size, which bounds them."""
        while True:
            await asyncio.sleep(1)
            for shard in self._held.list_owned():
                due = max(least_growth, shard.progress.checkpoint_size)
                if shard.progress.written_since >= due:
                    await self._write_checkpoint(shard)

    async def _write_checkpoint(self, shard: Shard) -> None:
        _, first = await self._clients.offsets.bounds("state", shard.number)
        offset, size = shard.progress.offset, 0
        for block in packed_blocks(shard, merged=True):
            # A block must not be ahead of the journal, or a rebuild would miss its alerts.
            await self.flush(shard)
            async with self._locks[shard.number]:
                if await self._write(shard, block, offset) is _Write.TOO_LATE:
                    return
            size += len(block)
        await self.flush(shard, checkpoint=(offset, size))
        if self._held.holds(shard):
            await self._clients.trim("state", shard.number, first)
            await self._clients.trim("shards", shard.number, offset)

    async def _write(self, shard: Shard, whole: bytes, offset: int) -> _Write:
        if not await self._is_ours(shard):
            return _Write.TOO_LATE
        sender, expected = self._clients.sender, shard.progress.journal_end
        pieces = chunks(whole, self._name, offset, sender.limit("state"))
        written = await sender.deliver([Outgoing("state", p, shard.number) for p in pieces])
        if not await self._is_ours(shard):
            return _Write.TOO_LATE
        shard.progress.journal_end = written[-1] + 1
        if shard.progress.journal_end == expected + len(pieces):
            return _Write.CLEAN
        with shard.transaction() as writes:
            shard.enqueue(Letter([], [], opens_epoch=True), writes)
        return _Write.INTERRUPTED

    async def _is_ours(self, shard: Shard) -> bool:
        """Waits until that is certain, one way or the other."""
        held = self._held
        await until(lambda: held.is_leased(shard) or not held.holds(shard))
        return held.holds(shard)


def _address_alerts(letter: Letter) -> list[Outgoing]:
    headers = ((ARRIVED, repr(letter.arrived).encode()),) if letter.arrived else ()
    return [
        Outgoing("alerts", alert, None, name.encode(), headers) for name, alert in letter.alerts
    ]


def _pack_entry(shard: Shard, alerts: list[tuple[str, bytes]], is_checkpoint: bool) -> bytes:
    letters = shard.outbox.values()
    if has_all := is_checkpoint or any(letter.opens_epoch for letter in letters):
        states = [
            (t, e, state) for t, by_entity in shard.states.items() for e, state in by_entity.items()
        ]
        deliveries = shard.deliveries.list_all()
    else:
        states = [state for letter in letters for state in letter.states]
        deliveries = [change for letter in letters for change in letter.deliveries]
    arrived = min((own.arrived for own in letters if own.alerts and own.arrived), default=0.0)
    return ENTRY.pack(Entry(shard.progress, states, alerts, has_all, deliveries, arrived))
