"""The service's workers, as this one knows them from their heartbeats."""

import time
from collections.abc import Callable, Set
from typing import NamedTuple

from qarma.stream.kafka.messages import Heartbeat, ShardReport

_PEER_SECONDS = 12  # a worker that has been silent for this long is gone


class JoinedService(NamedTuple):
    shard_count: int
    is_embedded: bool  # whether it runs on the embedded broker
    first_events: dict[int, int] | None  # see `SettingsRecord`


class Roster:
    def __init__(self, name: str, address: str, describe_self: Callable[[], Heartbeat]) -> None:
        self.name, self.address, self.describe_self = name, address, describe_self
        self.service: JoinedService | None = None
        self._peers: dict[str, tuple[float, Heartbeat]] = {}

    @property
    def shard_count(self) -> int:
        """It is 0 until this worker has joined its service."""
        return self.service.shard_count if self.service else 0

    @property
    def peer_names(self) -> Set[str]:
        return self._peers.keys()

    def join(self, service: JoinedService) -> None:
        self.service = service

    def note_heartbeat(self, beat: Heartbeat) -> None:
        if beat.worker not in self._peers:
            self._peers = self._find_live_peers()
        self._peers[beat.worker] = time.monotonic(), beat

    def _find_live_peers(self) -> dict[str, tuple[float, Heartbeat]]:
        recent = time.monotonic() - _PEER_SECONDS
        return {name: peer for name, peer in self._peers.items() if peer[0] > recent}

    def list_workers(self) -> list[Heartbeat]:
        """The latest word of each live worker, this one's included; the newest generation last."""
        others = [beat for _, beat in self._find_live_peers().values()]
        return sorted([*others, self.describe_self()], key=lambda beat: beat.generation)

    def find_owners(self) -> dict[int, Heartbeat]:
        return {number: beat for beat in self.list_workers() for number in beat.shards}

    def gather_reports(self) -> dict[int, ShardReport]:
        return {number: beat.shards[number] for number, beat in self.find_owners().items()}

    def gather_latest_times(self) -> list[float]:
        return [latest for report in self.gather_reports().values() for latest in report.latest]

    def gather_shard_offsets(self) -> dict[int, int]:
        return {number: report.offset for number, report in self.gather_reports().items()}

    def gather_intake_offsets(self) -> dict[int, int]:
        offsets: dict[int, int] = {}
        for beat in self.list_workers():
            offsets |= {n: max(offset, offsets.get(n, 0)) for n, offset in beat.intake.items()}
        return offsets

    def count_events(self) -> int:
        return sum(report.events for report in self.gather_reports().values())
