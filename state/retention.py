"""Drops old histories from the records and the bitmaps, and ends the alerts of what is gone.

A block is read when it has changed, and again only when something in it is due. So a pass takes
time in proportion to what has come and what expires.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.alert_states import AlertState, ClockTrouble, Outcome
from qarma.core.base.arrays import Flags, find_extremes
from qarma.core.base.option_sets import Duration
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.clocks import Stamps, is_live
from qarma.core.histories.derived.deriving import find_facts
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.table import Histories, Keys
from qarma.state.bitmaps import Changes
from qarma.state.counters import Counters
from qarma.state.cutoffs import Cutoff, Oldest, OwnTime
from qarma.state.kept_failures import KeptFailures, find_failures
from qarma.state.shard import Shard

# A tail that goes by the start of a run would otherwise be read again at every pass.
_TAIL_GRACE = 0.01  # of the time to retain
_NOTABLE_LEAD = 0.25  # of the time to retain: so far from its usual, a clock is worth a notice
_ENTITIES_AT_ONCE = 25  # each takes a look-up, and may have a long alert to end


class Longer(NamedTuple):
    """What `--retain-failures` keeps, and for how long."""

    length: Duration
    kept: KeptFailures


class Expiry:
    """One shard's. Fixed facts never age."""

    def __init__(
        self, shard: Shard, retain: Duration, options: HistoryOptions, longer: Longer | None = None
    ) -> None:
        self._shard, self._options, self._changes = shard, options, Changes(shard.bitmaps)
        self.cutoff, self._kept = Cutoff(shard, retain), longer.kept if longer else None
        self._final = Cutoff(shard, longer.length) if longer else self.cutoff
        self._cutoffs = list(dict.fromkeys([self.cutoff, self._final]))
        self._oldest: dict[int, tuple[Oldest, Oldest]] = {}  # by block: not yet old; old but kept
        self._counters = Counters(shard, _NOTABLE_LEAD * retain)
        self._leader: str | None = None
        self._due: set[int] = set()
        self._perhaps_gone = {entity for states in shard.states.values() for entity in states}
        self.has_met_failure = self.has_ended_alerts = False
        self.clock_troubles: dict[str, ClockTrouble] = {}

    def expire(self, fleet_time: float, now: float) -> Iterator[int]:
        """One pass. It often yields how many histories went, and the shard may then change."""
        for number, histories in self._changes.read():
            self._survey(number, histories)
            yield 0
        for cutoff in self._cutoffs:
            cutoff.move(fleet_time, now)
        for entity, count in self._counters.take_moved():
            self._follow(entity, count, is_sure=False)
            yield 0
        self._follow_leader(fleet_time, now)
        self._due |= {
            number
            for number, (young, kept) in self._oldest.items()
            if self.cutoff.has_passed(young) or self._final.has_passed(kept)
        }
        while self._due:
            for number in sorted(self._due):
                self._due.remove(number)
                yield self._sweep(number)
            self._due.update(self._kept.thin() if self._kept else ())
        waiting = sorted(self._perhaps_gone)
        for first in range(0, len(waiting), _ENTITIES_AT_ONCE):
            self._forget_gone(waiting[first : first + _ENTITIES_AT_ONCE])
            yield 0

    def find_old(self, histories: Histories) -> Flags:
        """As of the last pass."""
        is_old = self.cutoff.find_old(histories.keys, Stamps.of(histories))
        return is_old & ~find_facts(histories, self._options)

    def _survey(self, number: int, histories: Histories) -> None:
        own, stamps = histories.keys, Stamps.of(histories)
        self._oldest[number] = Oldest.of(stamps, ~find_facts(histories, self._options)), Oldest()
        if self._kept:
            self._kept.note_failures(histories)
        elif not self.has_met_failure:
            self.has_met_failure = bool(find_failures(histories, self._options)[0].any())
        if self._leader in own.entities:
            is_leaders = (own.entity == own.entities.index(self._leader)) & stamps.is_timestamp
            self._note_earliest(self._leader, float(stamps.time[is_leaders].min(initial=np.inf)))
        self.clock_troubles |= dict.fromkeys(self._counters.note(number, own, stamps), "set back")
        rows = np.flatnonzero(stamps.is_number)
        earliest = find_extremes(np.fmin, own.entity[rows], stamps.time[rows], len(own.entities))
        for code in np.unique(own.entity[rows]).tolist():
            self._note_earliest(own.entities[code], earliest[code])

    def _note_earliest(self, entity: str, time: float) -> None:
        for cutoff in self._cutoffs:
            cutoff.note_earliest(entity, time)

    def _follow(self, entity: str, clock: OwnTime, is_sure: bool) -> None:
        for cutoff in self._cutoffs:
            self._due.update(cutoff.follow(entity, clock, is_sure))

    def _follow_leader(self, fleet_time: float, now: float) -> None:
        """Only one entity can be beyond the fleet's time, and it ages by its own."""
        leader, time = next(iter(self._shard.progress.leaders.items()), (None, -math.inf))
        if leader is None or time <= fleet_time:
            return
        if leader != self._leader:
            for cutoff in self._cutoffs:
                cutoff.forget(self._leader or leader)
                cutoff.note_earliest(leader, max(cutoff.timestamp, FIRST_TIMESTAMP))
            self._leader = leader
        if is_live(time, now) or math.isinf(fleet_time):
            self._follow(leader, OwnTime(now, time), is_sure=is_live(time, now))
            return
        if time - fleet_time > self.cutoff.length:
            self.clock_troubles[leader] = "ahead"
        self._follow(leader, self._doubt_lead(leader, time, fleet_time), is_sure=False)

    def _doubt_lead(self, leader: str, time: float, fleet_time: float) -> OwnTime:
        """A lead in a replay may be wrong, so it ages neither later arrivals nor what it left."""
        shard, reach = self._shard, fleet_time + self.cutoff.length
        near = float(shard.list_times(leader, reach, 1).max(initial=-np.inf))
        if time > reach and FIRST_TIMESTAMP <= near < reach - self.cutoff.length / 2:
            return OwnTime(-math.inf, near)
        if (past := shard.read_past(leader, time)) is None:
            return OwnTime(-math.inf, time)
        stamps = Stamps.of(past)
        return OwnTime(float(stamps.arrived[stamps.believed == time].max(initial=-np.inf)), time)

    def _sweep(self, number: int) -> int:
        shard, histories = self._shard, self._shard.bitmaps.read(number)
        stamps, is_old = Stamps.of(histories), self.find_old(histories)
        is_kept = np.zeros(len(histories), np.bool_)
        if self._kept:
            self._kept.note_failures(histories)
            is_recent = ~self._final.find_old(histories.keys, stamps)
            is_kept = self._kept.choose(number, histories, is_old & is_recent)
        is_young, expired = ~is_old & ~find_facts(histories, self._options), is_old & ~is_kept
        self._oldest[number] = Oldest.of(stamps, is_young), Oldest.of(stamps, is_kept)
        if expired.all():
            del self._oldest[number]
        self._note_old_entities(histories.keys.take(np.flatnonzero(is_old)).entities)
        if expired.any():
            dropped = histories.keys.take(np.flatnonzero(expired))
            with self._changes.ignoring(number), shard.transaction() as batch:
                shard.delete(number, histories, expired, batch)
            self._trim_tails(dropped)
            if self._kept:
                self._kept.forget_failures(histories.take(expired))
        return int(expired.sum())

    def _note_old_entities(self, entities: list[str]) -> None:
        for states in self._shard.states.values():
            self._perhaps_gone.update(filter(states.__contains__, entities))
        for entity in self._counters.forget(entities, self._final.arrival):
            for cutoff in self._cutoffs:
                cutoff.forget(entity)

    def _trim_tails(self, dropped: Keys) -> None:
        times = dropped.time - _TAIL_GRACE * self.cutoff.length
        latest = find_extremes(np.fmax, dropped.entity, times, len(dropped.entities))
        for entity, time in zip(dropped.entities, latest.tolist(), strict=True):
            self._shard.tails.forget_older(entity, time)

    def _forget_gone(self, entities: list[str]) -> None:
        """Silence is no recovery, so an alert lasts for as long as any reading of its entity."""
        shard, outcome, gone = self._shard, Outcome(), []
        for entity in entities:
            states = {t: own[entity] for t, own in shard.states.items() if entity in own}
            if any(map(self._was_heard, states.values())):
                continue  # its readings were too old to keep, so no block will speak of it again
            self._perhaps_gone.remove(entity)
            if any(map(self._is_followed, states.values())) or self._has_young_history(entity):
                continue
            for target, state in states.items():
                gone.append((target, entity))
                if state.alert:
                    outcome.alerts.append(state.end("expired"))
                    outcome.changed.add((target, entity))
        self.has_ended_alerts |= bool(outcome.alerts)
        if gone:
            with shard.transaction() as batch:
                shard.post(outcome, 0.0, batch)
                for target, entity in gone:
                    shard.forget_state(target, entity, batch)

    def _was_heard(self, state: AlertState) -> bool:
        return state.heard is not None and not self.cutoff.has_passed(Oldest(*state.heard))

    def _is_followed(self, state: AlertState) -> bool:
        """After a restart or a wrong time, an entity's highest times are not its latest."""
        if not (clock := state.clock) or clock.time is None:
            return False
        timestamp = min(clock.time, clock.arrived) if clock.time >= FIRST_TIMESTAMP else math.inf
        return not self.cutoff.has_passed(Oldest(timestamp, clock.arrived))

    def _has_young_history(self, entity: str) -> bool:
        if (latest := self._shard.read_latest(entity, 2)) is None:
            return False
        return bool((~self.find_old(latest) & ~find_facts(latest, self._options)).any())


def count_too_old(
    shard: Shard, news: Histories, retain: float, then: Oldest, outcome: Outcome
) -> list[str]:
    """Count those that come older than the retention, and return their entities.

    `then` has the fleet's time at their arrival, and that arrival.
    """
    stamps = Stamps.of(news)
    rows = np.flatnonzero(stamps.is_timestamp & (stamps.time < then.timestamp - retain))
    if not len(rows):
        return []
    entities = news.keys.take(rows).entities
    shard.progress.too_old += len(rows)
    # An entity whose clock is far behind keeps no history, and yet it is not gone.
    for target, states in shard.states.items():
        for entity in filter(states.__contains__, entities):
            states[entity].heard = then
            outcome.changed.add((target, entity))
    return entities
