"""The formats of the service's own topics."""

import uuid
from typing import Any

import msgspec

from qarma.core.alerts.lifecycle import AlertState
from qarma.core.packing import Format
from qarma.state.shard import Progress
from qarma.stream.clients import MAX_MESSAGE


class Founding(msgspec.Struct):
    """The first record of the settings topic: what every worker of a service must agree on."""

    service: str
    shards: int
    shape: dict[str, Any]


class Batch(msgspec.Struct):
    """On the shards topic: one shard's part of what intake read at once."""

    segment: bytes
    positions: bytes  # of its events
    rejected: bytes  # positions of the dead letters, which shard 0 counts
    arrived: float


class Entry(msgspec.Struct):
    """On the state topic: a shard's progress, and what changed in its alerts on the way."""

    progress: Progress
    states: list[tuple[str, str, AlertState]]
    alerts: list[tuple[str, bytes]]  # about to be sent; the next entry shows that they were
    has_all_states: bool = False


class Chunk(msgspec.Struct):
    """On the state and rules topics: a piece of something that may not fit one message."""

    whole: str
    index: int
    count: int
    data: bytes
    writer: str
    offset: int  # on the state topic: the shard's, when this was written


class ShardReport(msgspec.Struct):
    offset: int
    events: int
    rejected: int
    histories: int
    open_alerts: int
    latest: list[float]
    unsent_alerts: int


class RemineReport(msgspec.Struct):
    state: str = "idle"  # or waiting, mining, publishing
    progress: float = 0.0
    error: str | None = None
    answered: int = -1  # the last request that a remine has answered, well or not
    seconds: float | None = None  # that the last one took


class Heartbeat(msgspec.Struct):
    """On the control topic: what a worker holds, and where to reach it."""

    worker: str
    address: str
    generation: int  # of the consumer group, to settle who has a shard
    shards: dict[int, ShardReport]
    intake: dict[int, int]  # by partition of the events topic: the next offset
    requested: int
    remine: RemineReport
    rules_version: int
    lost: int
    notices: list[str]


FOUNDING = Format("settings record", b"F", 1, Founding)
BATCH = Format("packed batch", b"T", 1, Batch)
ENTRY = Format("journal entry", b"J", 1, Entry)
CHUNK = Format("chunk", b"U", 1, Chunk)
HEARTBEAT = Format("heartbeat", b"W", 1, Heartbeat)
REQUEST = Format("request for a remine", b"Q", 1, int)


def chunks(whole: bytes, writer: str, offset: int = 0) -> list[bytes]:
    name, starts = uuid.uuid4().hex, range(0, len(whole), MAX_MESSAGE)
    return [
        CHUNK.pack(Chunk(name, index, len(starts), whole[at : at + MAX_MESSAGE], writer, offset))
        for index, at in enumerate(starts)
    ]


class Assembler:
    """Joins chunks, which may repeat, and may mingle with those of a writer that was cut off."""

    def __init__(self) -> None:
        self._open: dict[str, tuple[str, dict[int, bytes]]] = {}

    def add(self, message: bytes | None) -> bytes | None:
        chunk = CHUNK.unpack(message or b"")
        CHUNK.require(0 <= chunk.index < chunk.count, "its number is out of range")
        name, parts = self._open.pop(chunk.writer, ("", {}))
        parts = (parts if name == chunk.whole else {}) | {chunk.index: chunk.data}
        if len(parts) < chunk.count:
            self._open[chunk.writer] = chunk.whole, parts
            return None
        return b"".join(parts[index] for index in sorted(parts))
