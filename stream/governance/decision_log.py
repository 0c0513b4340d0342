"""Writes decisions to the settings topic, after its first record, and follows them there.

That topic has one partition, so all workers see one order. It is never trimmed or compacted, and
every service may already write to it.
"""

import asyncio
import time
import uuid
from typing import Any

from qarma.core.governance.decisions import Act, Adopt, Decision
from qarma.core.governance.results import DecisionEntry
from qarma.core.rules.conditions import printable
from qarma.state.database import Database
from qarma.state.decision_copies import read_copies, write_copies
from qarma.stream.background import at_most, until
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import CHUNK, RESTORED, SETTINGS_RECORD, Assembler, chunks
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.logs import log, passing_over
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.published_rules import PublishedRules

_PEER_SECONDS = 3  # a worker that takes longer to follow is frozen or gone


class DecisionLog:
    def __init__(
        self, clients: Clients, roster: Roster, rules: PublishedRules, database: Database
    ) -> None:
        self._clients, self._roster, self._rules, self._database = clients, roster, rules, database
        self._assembler = Assembler()
        self._decisions: dict[str, Decision] = {}  # by id, in the order in which they apply
        self.offset = 0  # all before it are in force on this worker
        self.caught_up = asyncio.Event()

    async def follow(self) -> None:
        async with self._clients.make_reader() as reader:
            first, end = await reader.bounds("settings", 0)
            async for record in reader.read("settings", 0, first, end):
                self._take(record)
            if restored_end := await self._restore_from_folder():
                async for record in reader.read("settings", 0, end, restored_end):
                    self._take(record)
            await self._apply_all()
            self.offset = restored_end or end
            self.caught_up.set()
            async for record in reader.read("settings", 0, self.offset, None):
                taken = self._take(record)
                if isinstance(taken, Decision):
                    await self._apply_latest(taken)
                elif taken:
                    await self._apply_all()
                self.offset = record.offset + 1

    def _take(self, record: Any) -> Decision | list[Decision] | None:
        """Returns a new decision; or restored ones, which go before all others."""
        message = record.value or b""
        with passing_over(f"offset {record.offset} of the settings topic"):
            if SETTINGS_RECORD.matches(message) or not (
                whole := self._assembler.add(CHUNK.unpack(message))
            ):
                return None
            if RESTORED.matches(whole):
                restored = [Decision.unpack(packed) for packed in RESTORED.unpack(whole)]
                self._decisions = {decision.id: decision for decision in restored} | self._decisions
                return restored
            decision = Decision.unpack(whole)
            if self._decisions.setdefault(decision.id, decision) is decision:
                return decision
        return None

    async def _restore_from_folder(self) -> int | None:
        """A topic of the first release may have a retention. Returns the offset after them."""
        copies = []
        with passing_over("the data folder's copy of the decisions"):
            copies = read_copies(self._database)
        if not (lost := sum(copy.id not in self._decisions for copy in copies)):
            return None
        topic = self._clients.options.topic("settings")
        log.warning("%s has lost %d decision(s); writing them again from the folder", topic, lost)
        return await self._send(RESTORED.pack([copy.pack() for copy in copies]))

    async def _apply_all(self) -> None:
        decisions = list(self._decisions.values())
        write_copies(self._database, decisions)
        await self._rules.apply(decisions, afresh=True)

    async def _apply_latest(self, decision: Decision) -> None:
        write_copies(self._database, [decision], len(self._decisions) - 1)
        await self._rules.apply([decision])
        if entry := self._rules.decided.entries.get(decision.id):
            log.info("decision %d: %s", entry.number, printable(entry.summary))

    async def _send(self, whole: bytes) -> int:
        """Returns the offset after it."""
        sender = self._clients.sender
        pieces = chunks(whole, self._roster.name, size=sender.limit("settings"))
        return (await sender.deliver([Outgoing("settings", piece, 0) for piece in pieces]))[-1] + 1

    async def catch_up(self) -> None:
        """Wait for all that any worker has decided so far."""
        await self.caught_up.wait()
        _, end = await self._clients.offsets.bounds("settings", 0)
        await until(lambda: self.offset >= end)

    async def write(
        self, act: Act, note: str = "", by: str = "", seen: str | None = None
    ) -> DecisionEntry | None:
        """Returns it as it is listed, once it is in force here; or None if it changed nothing."""
        decision = Decision(uuid.uuid4().hex, time.time(), act, note, by, seen)
        packed = decision.pack()
        Decision.unpack(packed)  # what no worker could read must not be stored
        end = await self._send(packed)
        await until(lambda: self.offset >= end)
        return self._rules.decided.entries.get(decision.id)

    async def wait_for_peers(self) -> None:
        """So that an event sent after the answer meets the decision on whichever worker."""
        offset = self.offset
        async with at_most(_PEER_SECONDS):
            await until(lambda: all(w.decisions >= offset for w in self._roster.list_workers()))

    async def list_learned_set(self) -> None:
        """Keep the set that a remine has put in force, since the rules topic will not."""
        effective = self._rules.effective
        if effective.unlisted:
            await self.write(Adopt("learned", effective.unlisted, effective.model.summary.version))
