"""Follows the alerts topic into the folder's archive, and answers from that."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Container, Iterable
from typing import TypeVar

import msgspec

from qarma.core.base.errors import QarmaError
from qarma.core.events.times import time_json
from qarma.core.governance.corrections import Forgotten
from qarma.core.governance.decision_state import DecisionState
from qarma.state.alert_archive import AlertArchive, Gap, Message, Position
from qarma.state.database import Database
from qarma.stream.answers.alerts import ListedAlert, read_alert, read_sent_alert
from qarma.stream.background import Pacer, at_most, until, woken
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.reader import Reader
from qarma.stream.logs import log

Item = TypeVar("Item")

_WRITTEN_AT_ONCE = 100  # messages: a few milliseconds of work
_REST_PER_WORK = 3  # firing shares the event loop, and comes first
# All in seconds:
_BETWEEN_ROUNDS = 2
_LONGEST_ROUND = 30  # a read of a topic that is deleted meanwhile would never end
_PATIENCE = 1
_BETWEEN_SAVES = 3600  # of a position that has not moved


class PastAlerts:
    """Every worker has all of them, so it asks no other."""

    def __init__(self, clients: Clients, database: Database, decided: DecisionState) -> None:
        self._clients, self._decided, self.archive = clients, decided, AlertArchive(database)
        self._progress = self.archive.read_progress()
        self._saved = 0.0
        self._erased: dict[str, Forgotten] = {}
        self._wanted = asyncio.Event()
        self._read_until = -math.inf  # on the monotonic clock: all that was sent before is here
        self.problem: str | None = None

    @property
    def gaps(self) -> list[Gap]:
        return self._progress.gaps

    @property
    def is_behind(self) -> bool:
        return time.monotonic() - self._read_until > _LONGEST_ROUND

    async def follow(self) -> None:
        async with self._clients.make_reader() as reader:
            while True:
                try:
                    await self._erase_forgotten()
                    if not self._clients.waits.problem:
                        async with at_most(_LONGEST_ROUND):
                            await self._read_news(reader)
                    self.problem = None
                except Exception as error:  # nothing here is a reason to stop alerting
                    if self.problem != str(error):
                        trace = None if isinstance(error, QarmaError) else error
                        log.warning("cannot keep past alerts: %s", error, exc_info=trace)
                    self.problem = str(error)
                await woken(self._wanted, _BETWEEN_ROUNDS)

    async def refresh(self) -> None:
        """Wait briefly for all that has been sent so far."""
        if not (self.problem or self._clients.waits.problem):
            now = time.monotonic()
            self._wanted.set()
            async with at_most(_PATIENCE):
                await until(lambda: self._read_until >= now, 0.005)

    def find(self, alert_id: str) -> ListedAlert | None:
        """Its last message, with the time at which its first was sent."""
        if not (found := self.archive.find(alert_id)):
            return None
        alert = read_alert(found.message)
        alert.sent = str(time_json(found.row.first_seen))
        if alert.opened is msgspec.UNSET and found.row.is_resolved:
            alert.opened = time_json(found.row.opened)
        return alert

    async def list_ids(self, entity: str, still_open: Container[str]) -> list[str]:
        """Of those that have ended, the latest first."""
        rows = paced(self.archive.read_entity(entity))
        return [row.id async for row in rows if row.id not in still_open]

    async def _erase_forgotten(self) -> None:
        for entity, cut in list(self._decided.record.forgotten.items()):
            if self._erased.get(entity) != cut:
                async for _ in paced(self.archive.erase(entity, cut)):
                    pass
                self._erased[entity] = cut

    async def _read_news(self, reader: Reader) -> None:
        started, now = time.monotonic(), time.time()
        partitions = await reader.partitions("alerts")
        starts = await reader.starts("alerts", partitions)
        ends = await reader.ends("alerts", partitions)
        for number in partitions:
            while not await self._read_partition(reader, number, starts[number], ends[number]):
                self._note_gap(self._progress.positions.pop(number).last_sent, time.time())
        self._progress.complete_until, self._read_until = now, started
        if now - self._saved > _BETWEEN_SAVES:
            self._save([])

    async def _read_partition(self, reader: Reader, number: int, first: int, end: int) -> bool:
        """False if it is not the partition that was read before."""
        position = known = self._progress.positions.get(number, Position())
        if known.next >= end:
            return known.next == end
        is_trimmed, pacer = known.next < first, Pacer(_REST_PER_WORK)
        messages: list[Message] = []
        async for record in reader.read("alerts", number, max(first, known.last), end):
            sent = record.timestamp / 1000
            if record.offset < known.next:
                if sent != known.last_sent:
                    return False
                continue
            if is_trimmed:
                self._note_gap(known.last_sent, sent)
                is_trimmed = False
            if alert := read_sent_alert(record.value or b""):
                messages.append(Message(alert, record.value, sent))
            position = Position(record.offset + 1, record.offset, sent)
            if not position.next % _WRITTEN_AT_ONCE:
                self._save(messages, {number: position})
                messages = []
            await pacer.rest()
        if is_trimmed:
            self._note_gap(known.last_sent, time.time())
        self._save(messages, {number: position._replace(next=end)})
        return True

    def _note_gap(self, last_read: float, end: float) -> None:
        """It begins where all was last known."""
        start, gaps = max(self._progress.complete_until, last_read), self._progress.gaps
        if gaps and gaps[-1].end >= start:
            start, end = min(start, gaps[-1].start), max(end, gaps.pop().end)
        gaps.append(Gap(min(start, end), end))

    def _save(self, messages: list[Message], moved: dict[int, Position] | None = None) -> None:
        """The position moves only once the write has succeeded."""
        positions = self._progress.positions | (moved or {})
        progress = msgspec.structs.replace(self._progress, positions=positions)
        self.archive.add(messages, progress, self._decided.record.forgotten)
        self._progress, self._saved = progress, time.time()


async def paced(items: Iterable[Item]) -> AsyncIterator[Item]:
    """With rests, in which events become alerts."""
    pacer = Pacer()
    for item in items:
        yield item
        await pacer.rest()
