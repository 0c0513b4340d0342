"""Applies `--retain` to the shards that this worker holds."""

import asyncio
import math
import time
from bisect import bisect_right
from collections import deque
from weakref import WeakKeyDictionary

from qarma.core.alerts.alert_states import Outcome
from qarma.core.base.arrays import Flags
from qarma.core.histories.clocks import find_fleet_time
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import Histories
from qarma.state.cutoffs import Cutoff, Oldest
from qarma.state.kept_failures import MOST_HEALTHY, KeptFailures
from qarma.state.retention import Expiry, Longer, count_too_old
from qarma.state.shard import Shard
from qarma.stream.background import Pacer, at_most, repeat_gently, until
from qarma.stream.membership.roster import Roster
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.published_rules import PublishedRules
from qarma.stream.shards.wrong_clocks import WrongClocks

_REMEMBERED_TIMES = 1000  # one for each pass, so this spans a long backlog
_REST_PER_WORK = 2
_SENDING_SECONDS = 1  # if Kafka is away, the disk is still to be freed


class Retention:
    def __init__(
        self,
        settings: ServiceOptions,
        options: HistoryOptions,
        held: HeldShards,
        roster: Roster,
        rules: PublishedRules,
        clocks: WrongClocks,
    ) -> None:
        self._retain, self._longer = settings.retain, settings.retain_failures
        self._options, self._held, self._roster = options, held, roster
        self._rules, self._clocks = rules, clocks
        self._expiries: dict[Shard, Expiry] = {}
        self._turns = WeakKeyDictionary[Shard, asyncio.Lock]()
        self._fleet_times = deque[tuple[float, float]](maxlen=_REMEMBERED_TIMES)  # since when
        self._started = time.time(), time.monotonic()
        self._has_met_failure = False

    @property
    def warnings(self) -> list[str]:
        if self._longer or not self._has_met_failure:
            return []
        return [
            f"failures expire with --retain {self._retain}, and nothing can then be learned from "
            "them; keep them for longer with --retain-failures, such as 1000d"
        ]

    async def run(self) -> None:
        if self._retain:
            await repeat_gently(self._expire_all)

    async def _expire_all(self) -> None:
        self._expiries = {s: own for s, own in self._expiries.items() if self._held.holds(s)}
        for shard in self._held.list_owned():
            await self.expire(shard)

    async def expire(self, shard: Shard) -> None:
        if not self._retain:
            return
        async with self._turns.setdefault(shard, asyncio.Lock()):
            if not self._held.holds(shard):
                return
            expiry, pacer = self._get_expiry(shard), Pacer(_REST_PER_WORK)
            for _ in expiry.expire(self._note_fleet_time(), self._tell_time()):
                await pacer.rest()
                if expiry.has_ended_alerts:
                    await self._wait_until_sent(shard)
                    expiry.has_ended_alerts, pacer = False, Pacer(_REST_PER_WORK)
                if not self._held.holds(shard):
                    return
            self._has_met_failure |= expiry.has_met_failure
            self._clocks.note(expiry.clock_troubles)
            expiry.clock_troubles.clear()

    async def _wait_until_sent(self, shard: Shard) -> None:
        """Or live alerts would queue behind thousands that have expired."""
        waiting = list(shard.outbox.values())[-1:]
        self._held.outbox_filled.set()
        async with at_most(_SENDING_SECONDS):
            await until(lambda: not any(own in waiting for own in shard.outbox.values()), 0.005)

    def get_cutoff(self, shard: Shard) -> Cutoff | None:
        return self._expiries[shard].cutoff if shard in self._expiries else None

    def find_old(self, shard: Shard, histories: Histories) -> Flags | None:
        if not self._retain:
            return None
        expiry = self._get_expiry(shard)
        expiry.cutoff.move(self._note_fleet_time(), self._tell_time())
        return expiry.find_old(histories)

    def count_too_old(
        self, shard: Shard, news: Histories, arrived: float, outcome: Outcome
    ) -> None:
        """By the fleet's time when they arrived, since other shards may have gone on meanwhile."""
        if self._retain and (known := bisect_right(self._fleet_times, (arrived, math.inf))):
            then = Oldest(self._fleet_times[known - 1][1], arrived)
            entities = count_too_old(shard, news, self._retain, then, outcome)
            self._clocks.note(dict.fromkeys(entities, "too old"))

    def _get_expiry(self, shard: Shard) -> Expiry:
        assert self._retain
        if shard not in self._expiries:
            most = MOST_HEALTHY // self._roster.shard_count
            rules = self._rules
            kept = KeptFailures(
                self._options,
                most,
                lambda: rules.plan.reach,
                lambda: rules.decided.corrections.real_faults,
            )
            longer = Longer(self._longer, kept) if self._longer else None
            self._expiries[shard] = Expiry(shard, self._retain, self._options, longer)
        return self._expiries[shard]

    def _note_fleet_time(self) -> float:
        fleet_time = find_fleet_time(self._roster.gather_latest_times())
        if not self._fleet_times or fleet_time > self._fleet_times[-1][1]:
            self._fleet_times.append((time.time(), fleet_time))
        return fleet_time

    def _tell_time(self) -> float:
        """If this machine's own clock leaps ahead, that must not empty the store."""
        wall, monotonic = self._started
        return min(time.time(), wall + time.monotonic() - monotonic)
