"""The control topic, on which workers tell each other what they hold and ask for remines."""

import asyncio
import logging
import time
import uuid

from qarma.core.base.errors import InputError
from qarma.core.base.packing import FormatError
from qarma.stream.kafka.messages import CLAIM, HEARTBEAT, REQUEST, Claim, Heartbeat
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_QUIET_SECONDS = 4
# An objection that takes longer still ends this worker, though only after it has joined.
_OBJECTION_SECONDS = 0.75


async def request_remine(worker: Worker) -> int:
    """Any worker may ask; the leader answers. Returns the request's number."""
    # From the clock, so that numbers go on rising even if the control topic is lost.
    answered = max(worker.model.summary.request, worker.remine.answered)
    number = max(time.time_ns() // 1_000_000, worker.requested + 1, answered + 1)
    await worker.sender.deliver([Outgoing("control", REQUEST.pack(number), 0)])
    worker.requested = max(worker.requested, number)
    return number


class Listener:
    """Claims this worker's name, and then follows the control topic.

    A copy of a data folder has the same name. Of two workers with one name, the one whose claim
    comes first in the topic objects, and the other ends.
    """

    def __init__(self, worker: Worker) -> None:
        self._worker, self._run = worker, uuid.uuid4().hex
        self.has_name = asyncio.Event()  # set when nobody has objected in time

    async def run(self) -> None:
        worker = self._worker
        async with Reader(worker.settings, worker.waits) as reader:
            claimed_at = await self._send(Claim(worker.name, self._run, worker.address))
            asyncio.get_running_loop().call_later(_OBJECTION_SECONDS, self.has_name.set)
            async for record in reader.read("control", 0, claimed_at, None):
                message = record.value or b""
                try:
                    if REQUEST.matches(message):
                        worker.requested = max(worker.requested, REQUEST.unpack(message))
                    elif CLAIM.matches(message):
                        await self._answer(CLAIM.unpack(message))
                    else:
                        self._note(HEARTBEAT.unpack(message))
                except FormatError as error:
                    log.warning(
                        "passed over offset %d of the control topic: %s", record.offset, error
                    )

    async def _answer(self, claim: Claim) -> None:
        worker = self._worker
        if claim.worker != worker.name or claim.run == self._run:
            return
        if claim.objects_to == self._run:
            raise InputError(
                f"the data folder {worker.settings.data_dir} is a copy of the one that the worker "
                f"at {claim.address} is running on; give this worker an empty --data-dir, and it "
                "gets its shards from Kafka"
            )
        if claim.objects_to is None:
            log.warning("turned away a worker at %s with a copy of this data folder", claim.address)
            await self._send(Claim(worker.name, self._run, worker.address, claim.run))

    def _note(self, beat: Heartbeat) -> None:
        worker = self._worker
        if beat.worker == worker.name:
            return
        if beat.worker not in worker.peers:
            worker.peers = {n: p for n, p in worker.peers.items() if p[1] in worker.everyone()}
        worker.peers[beat.worker] = time.monotonic(), beat
        worker.requested = max(worker.requested, beat.requested)

    async def _send(self, claim: Claim) -> int:
        (offset,) = await self._worker.sender.deliver([Outgoing("control", CLAIM.pack(claim), 0)])
        return offset


async def announce(worker: Worker) -> None:
    """Send a heartbeat when something has changed, when a worker is new, and now and then."""
    last, last_time, known = b"", 0.0, set(worker.peers)
    while True:
        beat = HEARTBEAT.pack(worker.heartbeat())
        if (
            beat != last
            or known != worker.peers.keys()
            or time.monotonic() - last_time > _QUIET_SECONDS
        ):
            last, last_time, known = beat, time.monotonic(), set(worker.peers)
            await worker.sender.deliver([Outgoing("control", beat, 0)])
        await asyncio.sleep(0.25 if worker.peers else 1)
