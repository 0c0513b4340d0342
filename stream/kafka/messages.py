"""The formats of the service's own topics."""

import uuid

import msgspec

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.silence import Silences
from qarma.core.base.packing import Format
from qarma.core.histories.options import Shape
from qarma.state.deliveries import DeliveryChange
from qarma.state.shard import Progress
from qarma.stream.answers.status import DestinationStatus, RemineReport
from qarma.stream.kafka.topics import MAX_MESSAGE

ARRIVED = "qarma-arrived"  # an alert's header: when its reading was taken in, in Unix seconds
_MOST_UNFINISHED = 8


class SettingsRecord(msgspec.Struct):
    """The first record of the settings topic: what every worker of a service must agree on."""

    service: str
    shards: int
    shape: Shape
    # Where each partition of the events topic began at the time. Version 1 did not record it.
    first_events: dict[int, int] | None = None


class Batch(msgspec.Struct):
    """On the shards topic: one shard's part of what intake read at once."""

    segment: bytes
    positions: bytes  # of its events
    rejected: bytes  # positions of the dead letters, which shard 0 counts
    arrived: float
    # By partition: the last position, of the same kind, that intake had sent to this shard before.
    after: dict[int, int] = {}


class Entry(msgspec.Struct):
    """On the state topic: a shard's progress, and what changed in its alerts on the way."""

    progress: Progress
    states: list[tuple[str, str, AlertState]]
    alerts: list[tuple[str, bytes]]  # about to be sent; the next entry shows that they were
    has_all_states: bool = False  # and all deliveries
    # Since version 6:
    deliveries: list[DeliveryChange] = []
    arrived: float = 0.0  # when the first of the readings behind its alerts was taken in


class Chunk(msgspec.Struct):
    """On the state, rules and settings topics: a piece of what may not fit one message."""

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
    latest: list[float]  # the timestamps of the entities that have come furthest
    unsent_alerts: int
    highest: dict[int, int] = {}  # by partition of the events topic: the last position taken in
    too_old: int = 0
    takeovers: int = 0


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
    decisions: int = 0  # those before this offset of the settings topic are in force
    # Since version 4:
    warnings: list[str] = []  # notices that the page shows too
    wrong_clocks: int = 0
    silences: Silences | None = None  # until its shards have been looked through
    intake_problem: str | None = None
    destinations: list[DestinationStatus] = []  # since version 6


class Claim(msgspec.Struct):
    """On the control topic: a process says that it is this worker, or objects to one that does."""

    worker: str
    run: str  # new at each start
    address: str
    objects_to: str | None = None  # the other's run


SETTINGS_RECORD = Format("settings record", b"F", 2, SettingsRecord)
BATCH = Format("packed batch", b"T", 2, Batch)
ENTRY = Format("journal entry", b"J", 6, Entry)
CHUNK = Format("chunk", b"U", 1, Chunk)
HEARTBEAT = Format("heartbeat", b"W", 6, Heartbeat)
CLAIM = Format("claim to a name", b"L", 1, Claim)
REQUEST = Format("request for a remine", b"Q", 1, int)
# On the settings topic: packed decisions that it had lost, from the copy in a data folder.
RESTORED = Format("list of restored decisions", b"V", 1, list[bytes])


def chunks(whole: bytes, writer: str, offset: int = 0, size: int = MAX_MESSAGE) -> list[bytes]:
    name, starts = uuid.uuid4().hex, range(0, len(whole), size)
    return [
        CHUNK.pack(Chunk(name, index, len(starts), whole[at : at + size], writer, offset))
        for index, at in enumerate(starts)
    ]


class Assembler:
    """Joins chunks, which may repeat, come late, and mingle with those of other wholes."""

    def __init__(self) -> None:
        self._unfinished: dict[str, dict[int, bytes]] = {}  # the one added to last comes last

    def add(self, chunk: Chunk) -> bytes | None:
        CHUNK.require(0 <= chunk.index < chunk.count, "its number is out of range")
        parts = self._unfinished.pop(chunk.whole, {}) | {chunk.index: chunk.data}
        if len(parts) >= chunk.count:
            return b"".join(parts[index] for index in sorted(parts))
        self._unfinished[chunk.whole] = parts
        if len(self._unfinished) > _MOST_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None
