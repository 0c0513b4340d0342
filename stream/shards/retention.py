"""Applies `--retain` to the shards that this worker holds."""

import asyncio
import time

from qarma.core.base.option_sets import Duration
from qarma.state.retention import Expiry, expire
from qarma.state.shard import Shard
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.held import HeldShards

_REST_PER_SECOND_OF_WORK = 20


class Retention:
    def __init__(self, retain: Duration | None, held: HeldShards, roster: Roster) -> None:
        self._retain, self._held, self._roster = retain, held, roster

    async def run(self) -> None:
        while self._retain:
            started = time.monotonic()
            for shard in self._held.list_owned():
                await self.expire(shard)
            await asyncio.sleep(1 + _REST_PER_SECOND_OF_WORK * (time.monotonic() - started))

    async def expire(self, shard: Shard) -> None:
        if self._retain and self._held.holds(shard):
            for _ in expire(shard, self._retain, self._gather_latest_times(), time.time()):
                await asyncio.sleep(0)
                if not self._held.holds(shard):
                    return

    def make_expiry(self, shard: Shard) -> Expiry | None:
        if not self._retain:
            return None
        return Expiry(shard, self._retain, self._gather_latest_times(), time.time())

    def _gather_latest_times(self) -> list[float]:
        reports = self._roster.gather_reports().values()
        return [latest for report in reports for latest in report.latest]
