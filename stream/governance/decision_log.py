"""Writes decisions to the settings topic, after its first record, and follows them there.

That topic has one partition, so all workers see one order. It is never trimmed or compacted, and
every service may already write to it.
"""

import asyncio
import logging
import time
import uuid
from contextlib import suppress
from typing import Any

from qarma.core.base.errors import InputError
from qarma.core.base.packing import NewerFormatError
from qarma.core.governance.decisions import Act, Adopt, Decision
from qarma.stream.background import until
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import CHUNK, FOUNDING, Assembler, chunks
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.published_rules import PublishedRules

log = logging.getLogger("qarma")

_PEER_SECONDS = 3  # a worker that takes longer to follow is frozen or gone


class DecisionLog:
    def __init__(self, clients: Clients, roster: Roster, rules: PublishedRules) -> None:
        self._clients, self._roster, self._rules = clients, roster, rules
        self._assembler = Assembler()
        self.offset = 0  # all before it are in force on this worker
        self.caught_up = asyncio.Event()

    async def follow(self) -> None:
        async with self._clients.make_reader() as reader:
            first, end = await reader.bounds("settings", 0)
            if first:
                topic = self._clients.options.topic("settings")
                log.warning("%s has lost its oldest records, and any decisions among them", topic)
            stored = [self._read(r) async for r in reader.read("settings", 0, first, end)]
            await self._rules.apply([decision for decision in stored if decision])
            self.offset = end
            self.caught_up.set()
            async for record in reader.read("settings", 0, end, None):
                if decision := self._read(record):
                    await self._rules.apply([decision])
                    if entry := self._rules.ledger.entries.get(decision.id):
                        log.info("decision %d: %r", entry["number"], entry["summary"])
                self.offset = record.offset + 1

    def _read(self, record: Any) -> Decision | None:
        message = record.value or b""
        try:
            whole = (
                None if FOUNDING.matches(message) else self._assembler.add(CHUNK.unpack(message))
            )
            return Decision.unpack(whole) if whole else None
        except NewerFormatError:
            raise
        except InputError as error:
            log.error("passed over offset %d of the settings topic: %s", record.offset, error)
            return None

    async def catch_up(self) -> None:
        """Wait for all that any worker has decided so far."""
        await self.caught_up.wait()
        _, end = await self._clients.offsets.bounds("settings", 0)
        await until(lambda: self.offset >= end)

    async def write(self, act: Act, note: str = "", by: str = "") -> dict[str, Any] | None:
        """Returns it as it is listed, once it is in force here; or None if it changed nothing."""
        decision, sender = (
            Decision(uuid.uuid4().hex, time.time(), act, note, by),
            self._clients.sender,
        )
        packed = decision.pack()
        Decision.unpack(packed)  # what no worker could read must not be stored
        pieces = chunks(packed, self._roster.name, size=sender.limit("settings"))
        offsets = await sender.deliver([Outgoing("settings", piece, 0) for piece in pieces])
        await until(lambda: self.offset > offsets[-1])
        return self._rules.ledger.entries.get(decision.id)

    async def wait_for_peers(self) -> None:
        """So that an event sent after the answer meets the decision on whichever worker."""
        offset = self.offset
        with suppress(TimeoutError):
            async with asyncio.timeout(_PEER_SECONDS):
                await until(lambda: all(w.decisions >= offset for w in self._roster.list_workers()))

    async def list_learned_set(self) -> None:
        """Keep the set that a remine has put in force, since the rules topic will not."""
        standing = self._rules.standing
        if standing.unlisted:
            await self.write(Adopt("learned", standing.unlisted, standing.model.summary.version))
