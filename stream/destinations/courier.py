"""Takes one destination's messages to it, and journals each before it sends the next."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from msgspec.structs import replace

from qarma.core.histories.options import DataOptions
from qarma.core.rules.conditions import printable
from qarma.state.deliveries import DeliveryChange, SetAside
from qarma.state.shard import Shard
from qarma.stream.answers.status import DestinationStatus
from qarma.stream.background import at_most
from qarma.stream.destinations.backlog import MOST_IN_BATCH, Backlog
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.feed import Feed
from qarma.stream.destinations.marks import DUE, Marks
from qarma.stream.destinations.parcels import Parcel, Undelivered
from qarma.stream.destinations.review import Review
from qarma.stream.destinations.sorting import Sorter
from qarma.stream.destinations.storms import Storms
from qarma.stream.destinations.warnings import Warnings
from qarma.stream.destinations.wording import Writer
from qarma.stream.kafka.reader import Reader
from qarma.stream.logs import log
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.access import ShardAccess, ShardUnavailable
from qarma.stream.shards.journal import Journal
from qarma.stream.shards.published_rules import PublishedRules

_MOST_WAITING = 10_000  # in memory; the others wait in the topic
_READ_SECONDS, _REVIEW_SECONDS = 0.25, 5
_LONGEST_REVIEW = 20  # seconds: a worker that is asked may be frozen
_SET_ASIDE_SHOWN, _LONGEST_TEXT = 5, 120  # a heartbeat must stay small


class Depot(NamedTuple):
    """What all couriers share."""

    options: DataOptions
    journal: Journal
    access: ShardAccess
    roster: Roster
    rules: PublishedRules
    writer: Writer

    @property
    def window(self) -> float:
        return float(self.options.window or 0)


class Courier:
    def __init__(
        self, destination: Destination, key: str, shard: Shard, reader: Reader, depot: Depot
    ) -> None:
        """`key` is that of its ledger in the shard."""
        self.destination, self._key, self._shard = destination, key, shard
        self._journal, self._ledger = depot.journal, replace(shard.deliveries.ledgers[key])
        self._marks = marks = Marks(shard.deliveries.marks[key])
        self._feed, self._backlog, self._storms = Feed(reader, self._ledger), Backlog(), Storms()
        self._sorter = Sorter(destination, marks, depot.window)
        access, rules = depot.access, depot.rules
        self._review = Review(destination, marks, access, rules)
        self._warnings = Warnings(destination, marks, depot.writer, access, depot.roster, rules)
        self._reviewed: dict[str, Parcel] = {}  # by mark: those that wait, and are on no topic
        self._ended: set[str] = set()  # the alerts among those that have resolved meanwhile

    def report(self) -> DestinationStatus:
        ledger = self._ledger
        return DestinationStatus(
            name=self.destination.name,
            waiting=len(self._backlog) + self._feed.unread,
            delivered=ledger.delivered,
            too_old=ledger.skipped,
            lost=ledger.lost,
            set_aside=ledger.set_aside,
            latest_set_aside=[f"{own.what}: {own.cause}" for own in ledger.latest_set_aside],
            problem=self._backlog.problem,
        )

    async def run(self) -> None:
        for parcel in await self._feed.recall():
            self._add_due_before(parcel)
            self._add(parcel)
        read_at = review_at = 0.0
        while True:
            if time.monotonic() >= read_at:
                await self._read()
                read_at = time.monotonic() + _READ_SECONDS
            if time.monotonic() >= review_at:
                review_at = await self._look_beyond_topic()
            self._store()
            await self._journal.wait_for_deliveries(self._shard)
            if self._journal.may_deliver(self._shard) and (parcels := self._choose()):
                await self._send(parcels)
            else:
                await asyncio.sleep(max(read_at - time.monotonic(), 0))

    async def _read(self) -> None:
        async for parcel in self._feed.read(max(_MOST_WAITING - len(self._backlog), 0)):
            self._add_due_before(parcel)
            if self._sorter.admit(parcel):
                self._feed.hold(parcel)
                self._add(parcel)

    async def _look_beyond_topic(self) -> float:
        """Returns when to look again, which for a large fleet is less often."""
        started = time.monotonic()
        with suppress(ShardUnavailable):
            async with at_most(_LONGEST_REVIEW):
                self._renew(await self._review.list_due() + await self._warnings.list_due())
        return time.monotonic() + max(_REVIEW_SECONDS, 5 * (time.monotonic() - started))

    def _add_due_before(self, end: Parcel) -> None:
        """An alert that became due must go though it has ended, and needs no reminder."""
        if end.kind != "resolved":
            return
        if self._marks.get(end.mark) != DUE:
            self._withdraw([end.mark])
            return
        self._ended.add(end.mark)
        if end.mark not in self._reviewed:  # it waited before a restart
            self._reviewed[end.mark] = end.recall_firing()
            self._add(self._reviewed[end.mark])

    def _withdraw(self, marks: Iterable[str]) -> None:
        for mark in marks:
            if mark in self._reviewed and self._reviewed[mark].kind != "firing":
                self._backlog.remove(self._reviewed.pop(mark))

    def _add(self, parcel: Parcel) -> None:
        self._storms.note_news(time.monotonic(), len(self._backlog))
        self._backlog.add(parcel)

    def _renew(self, due: list[Parcel]) -> None:
        """What is no longer due is withdrawn, such as a reminder that was answered meanwhile."""
        self._withdraw(self._reviewed.keys() - {parcel.mark for parcel in due})
        waiting = {parcel.mark for parcel in self._backlog}
        room = max(_MOST_WAITING - len(self._backlog), 0)
        for parcel in [parcel for parcel in due if parcel.mark not in waiting][:room]:
            self._reviewed[parcel.mark] = parcel
            self._add(parcel)
            if parcel.kind == "firing":
                self._marks.put(parcel.mark, DUE)

    def _choose(self) -> list[Parcel]:
        backlog, now, takes = self._backlog, time.monotonic(), self.destination.sender.takes
        if time.time() < self._ledger.not_before or now < backlog.paused_until:
            return []
        how = self._storms.choose(now, len(backlog)) if takes == "summary" else "single"
        if how == "single":
            return backlog.choose(now, MOST_IN_BATCH if takes == "batch" else 1)
        return list(backlog) if how == "summary" else []

    async def _send(self, parcels: list[Parcel]) -> None:
        with self._journal.delivering():
            try:
                await self.destination.sender.send(parcels)
            except Undelivered as error:
                aside = self._backlog.note_failure(parcels, error, time.monotonic())
                if error.wait:
                    self._ledger.not_before = time.time() + error.wait
            else:
                aside = self._backlog.note_taken(parcels)
                self._storms.note_sent(time.monotonic())
                self._ledger.delivered += len(parcels)
                for parcel in parcels:
                    self._finish(parcel)
            for parcel, cause in aside:
                self._set_aside(parcel, cause)
            self._store()

    def _finish(self, parcel: Parcel) -> None:
        self._feed.finish(parcel)
        if not parcel.source:
            del self._reviewed[parcel.mark]
        # Reminders count from now. Alertmanager has none, and needs the alert's start at its end.
        is_open = parcel.kind == "firing" and parcel.mark in self._marks
        if not parcel.source and parcel.mark in self._ended:
            self._ended.remove(parcel.mark)
            self._marks.drop(parcel.mark)
        elif not parcel.source or (is_open and self.destination.sender.takes != "batch"):
            self._marks.put(parcel.mark, time.time())

    def _set_aside(self, parcel: Parcel, cause: str) -> None:
        self._finish(parcel)
        what, ledger = printable(parcel.describe())[:_LONGEST_TEXT], self._ledger
        log.error("%s refused %s (%s); it is set aside", self.destination.name, what, cause)
        latest = [SetAside(time.time(), what, cause), *ledger.latest_set_aside]
        ledger.set_aside, ledger.latest_set_aside = ledger.set_aside + 1, latest[:_SET_ASIDE_SHOWN]

    def _store(self) -> None:
        ledger, feed, sorter, marks = self._ledger, self._feed, self._sorter, self._marks
        ledger.read_to, ledger.unfinished = dict(feed.read_to), feed.pack_unfinished()
        if feed.lost:
            name = self.destination.name
            log.error(
                "%d alert message(s) aged out of the topic before %s had them", feed.lost, name
            )
            ledger.lost, ledger.last_lost, feed.lost = ledger.lost + feed.lost, time.time(), 0
        if sorter.skipped:
            ledger.skipped, ledger.last_skipped = ledger.skipped + sorter.skipped, time.time()
            sorter.skipped = 0
        if marks.changes or ledger != self._shard.deliveries.ledgers.get(self._key):
            change = DeliveryChange(self._key, replace(ledger), marks.changes)
            self._journal.store_deliveries(self._shard, [change])
            marks.changes = {}
