"""The shard agent's work: merge a batch, fire the alert sets, and commit it all with the offset."""

import asyncio
from itertools import chain

import numpy as np

from qarma.core.alerts.alert_states import Outcome
from qarma.core.base.packing import FormatError, NewerFormatError
from qarma.core.histories.clocks import Stamps
from qarma.core.histories.table import Histories
from qarma.state.firing import Firing, fire_batch
from qarma.state.shard import Merged, Shard
from qarma.state.tails import keep_within
from qarma.state.tally import find_last_positions
from qarma.stream.background import at_most
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.reader import Reader
from qarma.stream.logs import log
from qarma.stream.membership.losses import Losses
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.ordering import Resequencer, Unpacked, unpack_batch
from qarma.stream.shards.published_rules import PublishedRules
from qarma.stream.shards.retention import Retention
from qarma.stream.shards.screeners import Screeners
from qarma.stream.shards.wrong_clocks import WrongClocks

# How far to look ahead for a batch that another has overtaken. Beyond that, it is lost.
_OVERTAKEN_SECONDS, _OVERTAKEN_BYTES = 10, 64 << 20
# A rebuild merges this much at once, since a transaction costs far more than a small batch.
_REPLAY_BYTES = 2 << 20


class Agent:
    def __init__(
        self,
        clients: Clients,
        held: HeldShards,
        rules: PublishedRules,
        screeners: Screeners,
        retention: Retention,
        clocks: WrongClocks,
        losses: Losses,
        tail_bytes: int,
    ) -> None:
        self._tail_bytes, self._has_told_of_tails = tail_bytes, False
        self._clients, self._held, self._rules, self._screeners = clients, held, rules, screeners
        self._retention, self._clocks, self._losses = retention, clocks, losses
        self._after_loss: set[int] = set()  # the shards whose next batch follows a reported gap

    async def take_batch(self, shard: Shard, offset: int, message: bytes | None) -> None:
        """Merge the shard's next batch, and fire on it."""
        batches, end = self._unpack_batch(shard, message), offset + 1
        if batches and shard.number in self._after_loss:
            self._after_loss.remove(shard.number)
        elif batches and batches[0].is_early(shard.progress):
            batches, end = await self._gather_overtaken(shard, batches, end)
        # Reading long pasts in steps, beforehand, lets the worker answer meanwhile.
        screener, plan = self._screeners.get(shard), self._rules.plan
        for coming in (unpacked.histories for unpacked in batches if self._is_firing(shard)):
            tails = shard.tails.load(coming.keys, plan, screener.screen)
            for _ in chain(screener.load(coming), tails):
                await asyncio.sleep(0)
        if self._held.holds(shard) and shard.progress.offset <= offset:
            self._commit_batches(shard, batches, end, fire=True)

    async def catch_up(self, shard: Shard, end: int) -> None:
        """Take the batches up to `end`, by reading the shard's partition directly."""
        async with self._clients.make_reader() as reader:
            start, last = await self._find_readable(shard, reader, end)
            async for record in reader.read("shards", shard.number, start, last):
                if not self._held.holds(shard):
                    return  # it has moved to another worker meanwhile
                if record.offset >= shard.progress.offset:
                    await self.take_batch(shard, record.offset, record.value)
                await asyncio.sleep(0)
        if self._held.holds(shard) and shard.progress.offset < end:
            self._commit_batches(shard, [], end, fire=False)

    async def replay(self, shard: Shard, reader: Reader, end: int) -> None:
        """Merge the batches up to `end` without firing: their alerts were settled before."""
        start, last = await self._find_readable(shard, reader, end)
        batches: list[Unpacked] = []
        size = 0
        async for record in reader.read("shards", shard.number, start, last):
            batches += self._unpack_batch(shard, record.value)
            if (size := size + len(record.value or b"")) >= _REPLAY_BYTES:
                self._commit_batches(shard, batches, record.offset + 1, fire=False)
                batches, size = [], 0
                await asyncio.sleep(0)
        self._commit_batches(shard, batches, end, fire=False)

    async def _find_readable(self, shard: Shard, reader: Reader, end: int) -> tuple[int, int]:
        """What is left of the partition from the shard's offset up to `end`."""
        first, last = await reader.bounds("shards", shard.number)
        if (missing := min(first, end) - shard.progress.offset) > 0:
            self._losses.report("shards", shard.number, missing)
            self._after_loss.add(shard.number)
        return max(first, shard.progress.offset), min(end, last)

    def _unpack_batch(self, shard: Shard, message: bytes | None) -> list[Unpacked]:
        try:
            return [unpack_batch(message)]
        except NewerFormatError:
            raise
        except FormatError as error:
            self._losses.report("shards", shard.number, 1, f"could not be used ({error})")
            self._after_loss.add(shard.number)
            return []

    async def _gather_overtaken(
        self, shard: Shard, batches: list[Unpacked], end: int
    ) -> tuple[list[Unpacked], int]:
        """Read on until no batch is early. Returns all in order, and the offset after them."""
        sorter, size = Resequencer(shard.progress), 0
        sorter.add(batches)
        async with self._clients.make_reader() as reader, at_most(_OVERTAKEN_SECONDS):
            async for record in reader.read("shards", shard.number, end, None):
                sorter.add(self._unpack_batch(shard, record.value))
                end, size = record.offset + 1, size + len(record.value or b"")
                if not sorter.early or size > _OVERTAKEN_BYTES:
                    break
        if sorter.early:
            self._losses.report("shards", shard.number, 1, "went missing")
        return sorter.ready + sorter.early, end

    def _commit_batches(self, shard: Shard, batches: list[Unpacked], end: int, fire: bool) -> None:
        if fire and self._is_firing(shard):
            self._screeners.add_failures(shard)
            self._screeners.get(shard).prepare()
        with shard.transaction() as writes:
            if batches:
                joined, segment = self._join_batches(shard, batches, fire)
                news = self._screeners.drop_forgotten(joined)
                segment = segment if news is joined else None
                arrived = max(unpacked.batch.arrived for unpacked in batches)
                read_merged, outcome = shard.merge(news, writes, segment), Outcome()
                if fire and self._is_firing(shard):
                    outcome = self._fire(shard, read_merged(), arrived)
                else:
                    self._screeners.get(shard).note(news)
                if fire:
                    self._check_times(shard, news, arrived, outcome)
                    shard.post(outcome, arrived, writes)
            for unpacked in batches:
                unpacked.count_in(shard.progress)
                shard.progress.written_since += unpacked.size
            shard.progress.offset = end
        if shard.outbox:
            self._held.outbox_filled.set()

    def _is_firing(self, shard: Shard) -> bool:
        return bool(self._rules.model.alert_sets or shard.states)

    def _fire(self, shard: Shard, merged: Merged, now: float) -> Outcome:
        rules, decided = self._rules, self._rules.decided
        most_bytes, caches = self._tail_bytes, [own.tails for own in self._held.list_all()]
        firing = Firing(
            rules.lifecycle, rules.plan, most_bytes, decided.acknowledgements, decided.snoozed_until
        )
        outcome = fire_batch(shard, self._screeners.get(shard), merged, firing, now)
        keep_within(caches, most_bytes)  # shared, since one entity's tail may need most of it
        if not self._has_told_of_tails and any(cache.has_overflowed for cache in caches):
            self._has_told_of_tails = True
            log.warning(
                "the recent readings of all entities no longer fit in memory, so some are read "
                "from disk; if intake falls behind, raise --derive-cache"
            )
        return outcome

    def _check_times(self, shard: Shard, news: Histories, now: float, outcome: Outcome) -> None:
        self._clocks.note(outcome.clocks)
        if len(ahead := np.flatnonzero(Stamps.of(news).is_ahead)):
            self._clocks.note(dict.fromkeys(news.keys.take(ahead).entities, "ahead"))
        self._retention.count_too_old(shard, news, now, outcome)

    def _join_batches(
        self, shard: Shard, batches: list[Unpacked], fire: bool
    ) -> tuple[Histories, bytes | None]:
        """The histories to merge, and their packed form where that is at hand."""
        if len(batches) > 1:
            return Histories.concat([batch.histories for batch in batches], merge=True), None
        (only,) = batches
        is_copy = fire and shard.progress.events.has_reached(find_last_positions(only.positions))
        if is_copy and (is_old := self._retention.find_old(shard, only.histories)) is not None:
            # A copy must not bring back, and fire on, what retention has dropped since.
            return only.histories.take(~is_old), None
        return only.histories, only.batch.segment
