"""What the parts of one service worker share."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import cast

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.shard import Shard
from qarma.state.tally import later_positions
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka.messages import Heartbeat, RemineReport, ShardReport
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Sender
from qarma.stream.kafka.waits import Waits
from qarma.stream.membership.lease import Lease
from qarma.stream.metrics import Metrics
from qarma.stream.notices import Notices
from qarma.stream.settings import ServiceOptions

log = logging.getLogger("qarma")

_PEER_SECONDS = 12


@dataclass(eq=False)
class Worker:
    settings: ServiceOptions
    options: Options
    database: Database
    labels: Mapping[str, str]
    address: str = ""

    # Set once Kafka has answered.
    sender: Sender = field(default=cast(Sender, None))
    offsets: Reader = field(default=cast(Reader, None))  # shared, so only for asking offsets
    shard_count: int = 0
    is_embedded: bool = False
    stall: str | None = None
    first_events: dict[int, int] | None = None
    message_limits: dict[str, int] = field(default_factory=dict)
    notices: Notices = field(default_factory=Notices)

    assigned: frozenset[int] | None = None  # None before and during a rebalance
    generation: int = 0
    lease: Lease = field(default_factory=Lease)
    shards: dict[int, Shard] = field(default_factory=dict)  # those assigned and restored
    behind: dict[int, int] = field(default_factory=dict)  # the offset to reach to be caught up
    intake: dict[int, int] = field(default_factory=dict)
    intake_joined: bool = False
    event_ends: dict[int, int] = field(default_factory=dict)
    shard_ends: dict[int, int] = field(default_factory=dict)
    event_counts: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=6))

    model: Model = field(default_factory=Model.blank)
    packed_model: bytes = b""
    requested: int = -1  # the number of the last request for a remine
    remine: RemineReport = field(default_factory=RemineReport)
    peers: dict[str, tuple[float, Heartbeat]] = field(default_factory=dict)

    metrics: Metrics = field(default_factory=Metrics)
    outbox_filled: asyncio.Event = field(default_factory=asyncio.Event)

    def __post_init__(self) -> None:
        self.name = self.database.identity.worker
        self.waits = Waits(",".join(self.settings.brokers))
        self.vocabulary = Vocabulary(self.settings.max_distinct_items)
        self.lifecycle = Lifecycle([], 0, self.options)

    @property
    def is_leader(self) -> bool:
        """The consumer group gives shard 0 to one worker, and so elects it."""
        return self.owns(0)

    def owns(self, number: int) -> bool:
        return number in (self.assigned or ()) and number in self.shards

    def holds(self, shard: Shard) -> bool:
        """False once the shard has moved away, or has been rebuilt as another object."""
        return self.shards.get(shard.number) is shard

    def owned(self) -> list[Shard]:
        return [shard for number, shard in sorted(self.shards.items()) if self.owns(number)]

    def report_loss(self, topic: str, partition: int, count: int, why: str = "aged out") -> None:
        log.error(
            "DATA LOST: %s message(s) in partition %d of %s %s before they were read",
            *(f"{count:,}", partition, self.settings.topic(topic), why),
        )
        self.database.identity.lost += count
        self.database.save_identity()

    def heartbeat(self) -> Heartbeat:
        reports = {
            number: ShardReport(
                shard.progress.offset,
                shard.progress.events.count,
                shard.progress.rejected.count,
                len(shard),
                shard.open_count,
                shard.progress.latest,
                sum(len(letter.alerts) for letter in shard.outbox.values()),
                later_positions(shard.progress.events, shard.progress.rejected),
            )
            for number, shard in self.shards.items()
        }
        return Heartbeat(
            self.name,
            self.address,
            self.generation,
            reports,
            self.intake,
            self.requested,
            self.remine,
            self.model.summary.version,
            self.database.identity.lost,
            [*self.notices, *self.vocabulary.notices],
        )

    def everyone(self) -> list[Heartbeat]:
        """The latest word of each live worker, this one's included; the newest generation last."""
        recent = time.monotonic() - _PEER_SECONDS
        others = [beat for heard, beat in self.peers.values() if heard > recent]
        return sorted([*others, self.heartbeat()], key=lambda beat: beat.generation)

    def owners(self) -> dict[int, Heartbeat]:
        return {number: beat for beat in self.everyone() for number in beat.shards}

    def reports(self) -> dict[int, ShardReport]:
        return {number: beat.shards[number] for number, beat in self.owners().items()}

    def intake_offsets(self) -> dict[int, int]:
        offsets: dict[int, int] = {}
        for beat in self.everyone():
            offsets |= {n: max(offset, offsets.get(n, 0)) for n, offset in beat.intake.items()}
        return offsets

    def latest_times(self) -> list[float]:
        return [time for report in self.reports().values() for time in report.latest]

    def events(self) -> int:
        return sum(report.events for report in self.reports().values())
