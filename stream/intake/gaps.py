"""Notices events that aged out of their topic before intake read them."""

from collections.abc import Awaitable, Callable

from qarma.state.tally import offset_of
from qarma.stream.background import until
from qarma.stream.kafka.reader import Reader
from qarma.stream.membership.losses import Losses
from qarma.stream.membership.roster import JoinedService, Roster


class GapFinder:
    def __init__(
        self, offsets: Reader, roster: Roster, service: JoinedService, losses: Losses
    ) -> None:
        self._offsets, self._roster, self._service, self._losses = offsets, roster, service, losses

    async def check_jump(
        self,
        partition: int,
        done: int,
        resumed: int,
        fetch_committed: Callable[[], Awaitable[int | None]],
    ) -> None:
        """Offsets also jump over transaction markers, and over what another worker has read."""
        first = min(resumed, (await self._offsets.starts("events", [partition]))[partition])
        if first <= done:
            return
        expected = await fetch_committed()
        if expected is None:
            expected = await self._find_stored_offset(partition, near=first)
        if expected is not None and (lost := first - max(expected, done)) > 0:
            self._losses.report("events", partition, lost)

    async def _find_stored_offset(self, partition: int, near: int) -> int | None:
        """Ask the shards how far a partition was read: Kafka forgets an idle group's offsets."""
        ends = await self._offsets.ends("shards", range(self._service.shard_count))

        def has_merged_all() -> bool:
            merged = self._roster.gather_shard_offsets()
            return all(merged.get(number, -1) >= end for number, end in ends.items())

        await until(has_merged_all)
        known = [
            offset_of(report.highest[partition], near) + 1
            for report in self._roster.gather_reports().values()
            if partition in report.highest
        ]
        if self._service.first_events is not None:
            known.append(self._service.first_events.get(partition, 0))
        return max(known, default=None)
