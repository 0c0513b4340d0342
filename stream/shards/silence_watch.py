"""Keeps up which entities and sensors of this worker's shards are silent, or lie."""

import time
from functools import reduce

from qarma.core.alerts.lying_sensors import SensorChecks
from qarma.core.alerts.sensors import list_sensors
from qarma.core.alerts.silence import Pulses, Silences
from qarma.core.histories.clocks import find_present
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.screening.corrections import Exclusion
from qarma.core.histories.table import Histories
from qarma.state.bitmaps import Changes
from qarma.state.shard import Shard
from qarma.stream.background import Pacer, in_thread, repeat_gently
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.compiling import compile_silence_kernels
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.published_rules import PublishedRules
from qarma.stream.shards.retention import Retention
from qarma.stream.shards.screeners import Screeners

_LEAST_SILENCE = 30  # seconds: shards, workers and their heartbeats may be nearly so far apart
_REST_PER_WORK = 3  # under a steady load, intake leaves only about a third of the time over


class SilenceWatch:
    def __init__(
        self,
        options: HistoryOptions,
        held: HeldShards,
        roster: Roster,
        rules: PublishedRules,
        screeners: Screeners,
        retention: Retention,
    ) -> None:
        self._options, self._held, self._roster = options, held, roster
        self._rules, self._screeners, self._retention = rules, screeners, retention
        self._pulses: dict[Shard, tuple[Pulses, SensorChecks, Changes]] = {}
        self._basis = 0, list[Exclusion]()
        self._found: dict[int, Silences] = {}
        self.summary: Silences | None = None  # of all its shards, with only a few names

    def get_silences(self, number: int) -> Silences:
        return self._found.get(number, Silences())

    async def run(self) -> None:
        if self._options.target:
            await in_thread(compile_silence_kernels)
            await repeat_gently(self._look)

    async def _look(self) -> None:
        self._pulses = {s: own for s, own in self._pulses.items() if self._held.holds(s)}
        if self._basis != (
            basis := (self._screeners.erasures, self._rules.decided.corrections.excluded)
        ):
            self._basis, self._pulses = basis, {}
        # Taken first, so that the readings that have led up to it are all seen.
        now, pacer, found = time.time(), Pacer(_REST_PER_WORK), {}
        present = find_present(self._roster.gather_latest_times(), now)
        # A machine under repair sends nothing.
        snoozed = [e for e, until in self._rules.decided.snoozed_until.items() if until > now]
        sensors = sorted(list_sensors(self._rules.model))
        for shard in self._held.list_all():
            if shard not in self._pulses or self._pulses[shard][0].sensors != sensors:
                watches = Pulses(sensors, self._options), SensorChecks(sensors, self._options)
                self._pulses[shard] = *watches, Changes(shard.bitmaps)
            (pulses, checks, changes), screener = self._pulses[shard], self._screeners.get(shard)
            for _ in screener.load(Histories.empty()) if sensors else ():
                await pacer.rest()
            for _, stored in changes.read():
                await pacer.rest()
                pulses.add(histories := screener.mend(stored))
                await pacer.rest()
                checks.add(histories, screener.find_idle_quickly(histories))
                await pacer.rest()
                if not self._held.holds(shard):
                    return
            if cutoff := self._retention.get_cutoff(shard):
                pulses.forget(cutoff.timestamp, cutoff.arrival)
            silences = pulses.find_silences(present, now, _LEAST_SILENCE, snoozed)
            await pacer.rest()
            silences.stuck, silences.far_out = checks.find_faults(snoozed)
            found[shard.number] = silences
            await pacer.rest()
        self._found = found
        briefs = (silences.shorten() for silences in found.values())
        self.summary = reduce(Silences.join, briefs, Silences()).shorten()
