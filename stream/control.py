"""The control topic, on which workers tell each other what they hold and ask for remines."""

import asyncio
import logging
import time

from qarma.core.packing import FormatError
from qarma.stream.clients import Outgoing, Reader
from qarma.stream.messages import HEARTBEAT, REQUEST
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_QUIET_SECONDS = 4
_SILENT_BROKER_SECONDS = 4


async def request_remine(worker: Worker) -> int:
    """Any worker may ask; the leader answers. Returns the request's number."""
    # From the clock, so that numbers go on rising even if the control topic is lost.
    answered = max(worker.model.summary.request, worker.remine.answered)
    number = max(time.time_ns() // 1_000_000, worker.requested + 1, answered + 1)
    await worker.sender.deliver([Outgoing("control", REQUEST.pack(number), 0)])
    worker.requested = max(worker.requested, number)
    return number


async def listen(worker: Worker) -> None:
    async with Reader(worker.settings) as reader:
        _, end = await reader.bounds("control", 0)
        async for record in reader.read("control", 0, end, None):
            try:
                if REQUEST.matches(record.value or b""):
                    worker.requested = max(worker.requested, REQUEST.unpack(record.value))
                elif (beat := HEARTBEAT.unpack(record.value or b"")).worker != worker.name:
                    if beat.worker not in worker.peers:
                        worker.peers = {
                            n: p for n, p in worker.peers.items() if p[1] in worker.everyone()
                        }
                    worker.peers[beat.worker] = time.monotonic(), beat
                    worker.requested = max(worker.requested, beat.requested)
            except FormatError as error:
                log.warning("passed over offset %d of the control topic: %s", record.offset, error)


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


async def watch_broker(worker: Worker) -> None:
    """Measure the lag, and say when Kafka goes and comes."""
    while True:
        try:
            async with asyncio.timeout(_SILENT_BROKER_SECONDS):
                partitions = await worker.offsets.partitions("events")
                worker.event_ends = await worker.offsets.ends("events", partitions)
                worker.shard_ends = await worker.offsets.ends("shards", range(worker.shard_count))
        except TimeoutError:
            if not worker.problem:
                worker.problem = f"lost Kafka at {worker.settings.broker}"
                log.warning("%s; trying again", worker.problem)
        else:
            if worker.problem:
                log.info("connected to Kafka at %s", worker.settings.broker)
            worker.problem = None
        if len(worker.owners()) == worker.shard_count:
            worker.event_counts.append((time.monotonic(), worker.events()))
        await asyncio.sleep(1)
