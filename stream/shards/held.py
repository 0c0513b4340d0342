"""The shards that this worker holds: those that are assigned to it, and restored."""

import asyncio

from qarma.state.shard import Shard
from qarma.state.tally import merge_last_positions
from qarma.stream.kafka.messages import ShardReport
from qarma.stream.membership.assignment import Assignment


class HeldShards:
    def __init__(self, assignment: Assignment) -> None:
        self._assignment = assignment
        self._shards: dict[int, Shard] = {}
        self._backlog_ends: dict[int, int] = {}  # the offset at which each one has caught up
        self.outbox_filled = asyncio.Event()

    @property
    def numbers(self) -> set[int]:
        return set(self._shards)

    def get(self, number: int) -> Shard | None:
        """A held shard, even during a rebalance."""
        return self._shards.get(number)

    def get_owned(self, number: int) -> Shard | None:
        return self._shards.get(number) if number in self._assignment else None

    def holds(self, shard: Shard) -> bool:
        """False once the shard has moved away, or has been rebuilt as another object."""
        return self._shards.get(shard.number) is shard

    def is_leased(self, shard: Shard) -> bool:
        return self._assignment.lease.covers(shard.number)

    def list_all(self) -> list[Shard]:
        return list(self._shards.values())

    def list_owned(self) -> list[Shard]:
        return [shard for n, shard in sorted(self._shards.items()) if n in self._assignment]

    def list_leased(self) -> list[Shard]:
        return list(filter(self.is_leased, self._shards.values()))

    def add(self, shard: Shard, backlog_end: int) -> None:
        self._shards[shard.number], self._backlog_ends[shard.number] = shard, backlog_end
        self.outbox_filled.set()

    def release(self, number: int) -> Shard | None:
        self._backlog_ends.pop(number, None)
        return self._shards.pop(number, None)

    def release_all(self) -> None:
        self._shards.clear()

    def why_waiting(self) -> str | None:
        for number in sorted(self._assignment.numbers or ()):
            shard = self._shards.get(number)
            if shard is None or not self.is_leased(shard):
                return f"restoring shard {number}"
            if shard.progress.offset < self._backlog_ends[number]:
                return f"catching up on shard {number}"
        return None

    def make_reports(self) -> dict[int, ShardReport]:
        return {
            number: ShardReport(
                shard.progress.offset,
                shard.progress.events.count,
                shard.progress.rejected.count,
                len(shard),
                shard.open_count,
                list(shard.progress.leaders.values()),
                sum(len(letter.alerts) for letter in shard.outbox.values()),
                merge_last_positions(shard.progress.events, shard.progress.rejected),
                shard.progress.too_old,
                shard.takeover_count,
            )
            for number, shard in self._shards.items()
        }
