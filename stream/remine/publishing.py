"""Publishes rule sets to the rules topic, and swaps in each new one whole.

The first complete rule set with a higher number wins. A leader numbers its own from the one that
it knew when it began, so one that was deposed meanwhile cannot overwrite its successor's.
"""

import asyncio

from qarma.core.governance.effective_rules import follows_remines
from qarma.stream.background import until
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import CHUNK, Assembler, chunks
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.logs import log, passing_over
from qarma.stream.remine.budgets import list_warnings
from qarma.stream.shards.published_rules import PublishedRules


class RuleFeed:
    def __init__(self, name: str, clients: Clients, rules: PublishedRules) -> None:
        self._name, self._clients, self.rules = name, clients, rules
        self._offset, self._assembler = -1, Assembler()
        self.caught_up = asyncio.Event()

    async def follow(self) -> None:
        async with self._clients.make_reader() as reader:
            self._offset, end = await reader.bounds("rules", 0)
            await self._read(reader, end)
            self.caught_up.set()
            await self._read(reader, None)

    async def _read(self, reader: Reader, end: int | None) -> None:
        async for record in reader.read("rules", 0, self._offset, end):
            with passing_over(f"offset {record.offset} of the rules topic"):
                packed = self._assembler.add(CHUNK.unpack(record.value or b""))
                if packed and await self.rules.swap_in(packed):
                    self._log_rules()
            self._offset = record.offset + 1

    def _log_rules(self) -> None:
        model = self.rules.learned
        summary = model.summary
        sizes = "".join(f"; {len(s.rules)} alert on {s.target}" for s in model.alert_sets)
        counts = f"{len(model.rules):,} rules from {summary.histories:,} histories"
        log.info("rule set %d: %s%s", summary.version, counts, sizes)
        for message in list_warnings(summary.usage.budgets):
            log.warning("%s", message)
        if candidate := self.rules.effective.candidate:
            log.info("its alert set waits for approval, as the candidate %s", candidate.kept.id)
        if found := model.derivation.found:
            log.info("derived items that were found: %s", "; ".join(found))
        if not (candidate or follows_remines(model, self.rules.decided)):
            log.info("the alert set that is in force stays")
            return
        for alert_set in model.alert_sets:
            if alert_set.message:
                log.warning("%s", alert_set.message)
            for change in alert_set.changes:
                counts = f"{len(change.removed)} removed, {len(change.added)} added"
                log.info("alert rules for %s: %s: %s", alert_set.target, counts, change.reason)
            for warning in alert_set.warnings:
                log.warning("%s", warning.message)

    async def publish(self, packed: bytes) -> bool:
        """Returns whether this became the current rule set."""
        sender = self._clients.sender
        pieces = chunks(packed, self._name, size=sender.limit("rules"))
        offsets = await sender.deliver([Outgoing("rules", piece, 0) for piece in pieces])
        await until(lambda: self._offset > offsets[-1])
        if self.rules.packed != packed:
            return False
        await self._clients.trim("rules", 0, offsets[0])
        return True
