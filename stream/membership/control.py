"""The control topic, on which workers tell each other what they hold and ask for remines."""

import asyncio
import time
import uuid
from contextlib import suppress

from qarma.core.base.errors import InputError
from qarma.core.base.packing import FormatError
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import CLAIM, HEARTBEAT, REQUEST, Claim
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.logs import log
from qarma.stream.membership.roster import Roster

_QUIET_SECONDS = 4
# An objection that takes longer still ends this worker, though only after it has joined.
_OBJECTION_SECONDS = 0.75
# Every heartbeat repeats the latest request, so the topic's last few messages are enough.
_RECALLED = 200


class ControlTopic:
    def __init__(self, clients: Clients, roster: Roster, data_dir: str) -> None:
        self._clients, self._roster, self._data_dir = clients, roster, data_dir
        self._run = uuid.uuid4().hex
        self.last_request = -1  # the number of the latest request for a remine
        self.answered_before = -1  # the latest that was answered well before this worker started
        self.has_name = asyncio.Event()  # set when nobody has objected to our claim in time

    async def request_remine(self, answered: int) -> int:
        """Any worker may ask; the leader answers. Returns the request's number."""
        # From the clock, so that numbers go on rising even if the control topic is lost.
        number = max(time.time_ns() // 1_000_000, self.last_request + 1, answered + 1)
        await self._send(REQUEST.pack(number))
        self._note_request(number)
        return number

    async def announce(self) -> None:
        """Send a heartbeat when something has changed, when a worker is new, and now and then."""
        roster = self._roster
        last, last_time, known = b"", 0.0, set(roster.peer_names)
        while True:
            beat = HEARTBEAT.pack(roster.describe_self())
            is_due = time.monotonic() - last_time > _QUIET_SECONDS
            if is_due or beat != last or known != roster.peer_names:
                last, last_time, known = beat, time.monotonic(), set(roster.peer_names)
                await self._send(beat)
            await asyncio.sleep(0.25 if roster.peer_names else 1)

    async def listen(self) -> None:
        """Claim this worker's name, and follow the topic. `has_name` waits for old requests."""
        claimed_at = await self._send_claim()
        async with self._clients.make_reader() as reader:
            await self._recall_requests(reader, claimed_at)
            asyncio.get_running_loop().call_later(_OBJECTION_SECONDS, self.has_name.set)
            async for record in reader.read("control", 0, claimed_at, None):
                try:
                    await self._handle_message(record.value or b"")
                except FormatError as error:
                    log.warning(
                        "passed over offset %d of the control topic: %s", record.offset, error
                    )

    async def _recall_requests(self, reader: Reader, end: int) -> None:
        """The workers that heard a request may all have died before it was answered."""
        first, _ = await reader.bounds("control", 0)
        async for record in reader.read("control", 0, max(first, end - _RECALLED), end):
            message = record.value or b""
            with suppress(FormatError):
                if REQUEST.matches(message):
                    self._note_request(REQUEST.unpack(message))
                elif HEARTBEAT.matches(message):
                    beat = HEARTBEAT.unpack(message)
                    self._note_request(beat.requested)
                    if not beat.remine.error:
                        self.answered_before = max(self.answered_before, beat.remine.answered)

    async def _handle_message(self, message: bytes) -> None:
        if REQUEST.matches(message):
            self._note_request(REQUEST.unpack(message))
        elif CLAIM.matches(message):
            await self._answer_claim(CLAIM.unpack(message))
        elif (beat := HEARTBEAT.unpack(message)).worker != self._roster.name:
            self._roster.note_heartbeat(beat)
            self._note_request(beat.requested)

    def _note_request(self, number: int) -> None:
        self.last_request = max(self.last_request, number)

    async def _answer_claim(self, claim: Claim) -> None:
        """A copy of a data folder has the same name. The earlier claim objects to the later."""
        if claim.worker != self._roster.name or claim.run == self._run:
            return
        if claim.objects_to == self._run:
            raise InputError(
                f"the data folder {self._data_dir} is a copy of the one that the worker at "
                f"{claim.address} is running on; give this worker an empty --data-dir, and it gets "
                "its shards from Kafka"
            )
        if claim.objects_to is None:
            log.warning("turned away a worker at %s with a copy of this data folder", claim.address)
            await self._send_claim(objects_to=claim.run)

    async def _send_claim(self, objects_to: str | None = None) -> int:
        claim = Claim(self._roster.name, self._run, self._roster.address, objects_to)
        return await self._send(CLAIM.pack(claim))

    async def _send(self, message: bytes) -> int:
        (offset,) = await self._clients.sender.deliver([Outgoing("control", message, 0)])
        return offset
