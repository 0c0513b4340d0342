"""Publishes rule sets to the rules topic, and swaps in each new one whole.

The first complete rule set with a higher number wins. A leader numbers its own from the one that
it knew when it began, so one that was deposed meanwhile cannot overwrite its successor's.
"""

import asyncio
import logging

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.base.errors import InputError
from qarma.core.base.packing import NewerFormatError
from qarma.stream.background import in_thread, until
from qarma.stream.kafka.messages import CHUNK, Assembler, chunks
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.trimming import trim
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


class RuleFeed:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._offset, self._assembler = -1, Assembler()
        self.caught_up = asyncio.Event()

    async def follow(self) -> None:
        async with Reader(self._worker.settings, self._worker.waits) as reader:
            self._offset, end = await reader.bounds("rules", 0)
            await self._read(reader, end)
            self.caught_up.set()
            await self._read(reader, None)

    async def _read(self, reader: Reader, end: int | None) -> None:
        async for record in reader.read("rules", 0, self._offset, end):
            try:
                if packed := self._assembler.add(CHUNK.unpack(record.value or b"")):
                    await self._swap_in(packed)
            except NewerFormatError:
                raise
            except InputError as error:
                log.error("passed over offset %d of the rules topic: %s", record.offset, error)
            self._offset = record.offset + 1

    async def _swap_in(self, packed: bytes) -> None:
        worker = self._worker
        model = await in_thread(Model.unpack, packed)
        summary = model.summary
        if summary.version <= worker.model.summary.version:
            return
        lifecycle = await in_thread(Lifecycle, model.alert_sets, summary.version, worker.options)
        worker.model, worker.packed_model, worker.lifecycle = model, packed, lifecycle
        sizes = "".join(f"; {len(s.rules)} alert on {s.target}" for s in model.alert_sets)
        counts = f"{len(model.rules):,} rules from {summary.histories:,} histories"
        log.info("rule set %d: %s%s", summary.version, counts, sizes)
        for each in model.alert_sets:
            if each.message:
                log.warning("%s", each.message)

    async def publish(self, packed: bytes) -> bool:
        """Returns whether this became the current rule set."""
        worker = self._worker
        pieces = chunks(packed, worker.name, size=worker.sender.limit("rules"))
        offsets = await worker.sender.deliver([Outgoing("rules", piece, 0) for piece in pieces])
        await until(lambda: self._offset > offsets[-1])
        if worker.packed_model != packed:
            return False
        await trim(worker, "rules", 0, offsets[0])
        return True
