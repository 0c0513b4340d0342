"""The rules for time, which alerts, retention, silence and the page all go by.

docs/reference/time.md says them in words. A reading has the time that its entity gave it, which
may be wrong, and the time at which it arrived, which is the service's own.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Self, TypeVar

import msgspec
import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.grouping import ARRIVED, EVENT_TIMES
from qarma.core.histories.table import Histories

SLACK = 300.0  # seconds by which sound clocks may differ, with a message's way included
LEAP = 5  # usual gaps: a longer step is no longer the entity's pace
RECENT = 12  # readings: enough to show a pace, and a new clock that has been believed
_WITNESSES = 2  # entities: one alone may have a wrong clock
_LEADERS = _WITNESSES + 1  # enough to tell that a fleet has more
_DOUBTED = 10  # readings in a row on another clock, before that one is believed
_DOUBTED_AT_PACE = 3  # fewer do if they come as slowly as their times pass, as no backfill does
_ZONES = 86400.0  # seconds: no time zone is further off
_SLOWEST_LOAD = 1.0  # seconds between the batches in which a file arrives
# A clock that has lost its power starts from 1970 or 2000, and few backfills reach so far.
_RESET_BEYOND = 10 * 365 * 86400.0
_NEWEST_SHARE = 0.25  # of a usual gap: the weight of the latest step

Time = TypeVar("Time", float, Floats)


def is_ahead(time: Time, arrived: Time) -> Flags:
    """Whether a timestamp lies after its own arrival, which no right clock can give."""
    ahead: Flags = np.greater(time, arrived + SLACK)
    return ahead


def is_live(time: float, arrived: float) -> bool:
    """Whether the service's own clock bears a timestamp out."""
    return abs(time - arrived) <= SLACK


class Stamps(NamedTuple):
    """Of each history's latest event: its time or NaN, and its arrival, infinite if not known."""

    time: Floats
    arrived: Floats

    @classmethod
    def of(cls, histories: Histories) -> Self:
        time, arrived = histories.keys.time.copy(), np.full(len(histories), np.inf)
        for into, column in ((time, EVENT_TIMES), (arrived, ARRIVED)):
            rows, _, latest = histories.column(column)
            into[rows] = latest
        return cls(time, arrived)

    @property
    def is_timestamp(self) -> Flags:
        return self.time >= FIRST_TIMESTAMP

    @property
    def is_number(self) -> Flags:
        """Such as a count of cycles, which is each entity's own."""
        return self.time < FIRST_TIMESTAMP

    @property
    def is_ahead(self) -> Flags:
        return is_ahead(self.time, self.arrived)

    @property
    def believed(self) -> Floats:
        """Nothing happens after it has arrived."""
        return np.minimum(self.time, self.arrived)


def advance_leaders(leaders: dict[str, float], histories: Histories) -> dict[str, float]:
    """The few entities whose timestamps have come furthest, each with its latest, in that order."""
    keys, stamps = histories.keys, Stamps.of(histories)
    last_leader = min(leaders.values()) if len(leaders) == _LEADERS else -np.inf
    if not (is_further := stamps.time > last_leader).any():
        return leaders
    (rows,) = (is_further & stamps.is_timestamp & ~stamps.is_ahead).nonzero()
    reached, latest = np.full(len(keys.entities), -np.inf), dict(leaders)
    np.maximum.at(reached, keys.entity[rows], stamps.believed[rows])
    for code in np.argsort(-reached, kind="stable")[:_LEADERS].tolist():
        if reached[code] > latest.get(keys.entities[code], -np.inf):
            latest[keys.entities[code]] = float(reached[code])
    return dict(sorted(latest.items(), key=lambda pair: -pair[1])[:_LEADERS])


def find_fleet_time(latest: Iterable[float]) -> float:
    """The latest timestamp that several entities have reached, given the latest of each."""
    ranked = sorted(latest, reverse=True)
    return ranked[_WITNESSES - 1] if len(ranked) >= _WITNESSES else -math.inf


def find_present(latest: Sequence[float], now: float) -> float:
    """The time by which an entity has fallen behind. Only in a replay must others confirm it."""
    furthest = max(latest, default=-math.inf)
    if furthest >= now - _ZONES or len(latest) < _LEADERS:
        return min(furthest, now)
    return find_fleet_time(latest)


def has_kept_pace(gap: Floats, pace: Floats, arrivals: Ints) -> Flags:
    """Whether entities send as they measure, and so can be judged by their arrivals alone.

    `gap` is the usual one between timestamps, or NaN, and `pace` that between arrivals.
    """
    is_timely = (arrivals >= _DOUBTED_AT_PACE) & (2 * pace >= gap)
    return np.where(np.isnan(gap), (arrivals >= RECENT) & (pace >= _SLOWEST_LOAD), is_timely)


def find_steady_end(times: Floats, least_leap: float) -> float:
    """The last of an entity's latest times, ascending, that no leap has left in doubt."""
    gaps = np.diff(times[-_DOUBTED - 1 :])
    if not len(gaps):
        return -math.inf
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    leaps: Ints = np.flatnonzero(gaps > max(LEAP * usual, least_leap))
    return float(times[leaps[0] - len(gaps) - 1] if len(leaps) else times[-1])


def _drop_outlived(past: Stamps, time: float) -> Stamps:
    """Without a few later times that nothing bears out, if the entity has gone on below them."""
    is_later = past.time > time
    (later,) = is_later.nonzero()
    if not 0 < len(later) < _DOUBTED <= len(is_later) - 1 - later[-1]:
        return past
    if any(map(is_live, past.time[later], past.arrived[later])):
        return past
    return Stamps(past.time[~is_later], past.arrived[~is_later])


class Place(Enum):
    """Where a reading lies on its entity's clock."""

    CURRENT = auto()
    SET_BACK = auto()  # current too, though the clock has gone back
    AHEAD = auto()  # it is no old reading, but its time is not believed yet
    LATE = auto()  # it tells of the past


class Clock(msgspec.Struct, omit_defaults=True):
    """Follows one entity's readings in the order of their arrival."""

    time: float | None = None  # the latest that is believed
    arrived: float = 0.0  # when that came
    gap: float = 0.0  # the usual step in time, or 0 while it is not known
    pace: float = 0.0  # the usual step between arrivals
    before: float | None = None  # the time before a leap that nothing bears out
    is_behind: bool = False  # its timestamps went back, and stayed there
    strays: int = 0  # readings in a row that are not on this clock
    first_stray: tuple[float, float] = (0.0, 0.0)  # its time and its arrival

    @classmethod
    def recall(cls, past: Stamps, time: float) -> Self:
        """The clock as a reading of this time finds it. `past` is in the order of arrival."""
        clock, (times, arrivals) = cls(), (own.tolist() for own in _drop_outlived(past, time))
        by_time = sorted(range(len(times)), key=times.__getitem__)
        at = bisect_right(by_time, time, key=times.__getitem__)
        near, latest = by_time[max(at - RECENT, 0) : at + RECENT], by_time[at + RECENT :][-RECENT:]
        for row in sorted(near + latest):
            before = clock.before
            clock.follow(times[row], arrivals[row])
            if clock.before is not None and row in latest:
                clock.before = before  # the readings in between were left out, so it is no leap
        return clock

    @property
    def is_wrong(self) -> bool:
        return self.is_behind or bool(is_ahead(self.time or 0, self.arrived))

    def follow(self, time: float, arrived: float) -> Place:
        if self.time is None:
            self.set_to(time, arrived)
            return Place.CURRENT
        if self.doubts(time, arrived):
            self._count_stray(time, arrived)
            if self.strays < _DOUBTED:
                return Place.AHEAD
        if time >= self.time:
            self.set_to(time, arrived)
            return Place.CURRENT
        if not self._is_mended(time, arrived):
            self._count_stray(time, arrived)
            if not self._has_moved_back(time, arrived):
                return Place.LATE
        self.set_to(time, arrived)
        return Place.SET_BACK

    def doubts(self, time: float, arrived: float) -> bool:
        """Whether this time leaps from a clock that could be right to one that cannot."""
        if self.time is None or time - self.time <= LEAP * self.gap:
            return False
        return bool(is_ahead(time, arrived) and not is_ahead(self.time, self.arrived))

    def may_restart_at(self, time: float) -> bool:
        """Whether an earlier time is as likely to be a new start as a late reading."""
        return time < FIRST_TIMESTAMP or (self.time or 0) - time > _RESET_BEYOND

    def set_to(self, time: float, arrived: float) -> None:
        step = -1.0 if self.time is None else time - self.time
        if is_live(time, arrived):
            self.before, self.is_behind = None, False
        elif step < 0:
            self.before, self.is_behind = None, (self.time or 0) >= FIRST_TIMESTAMP
        elif step > LEAP * self.gap > 0:
            self.before = self.time
        if step > 0:
            # One long pause is not to hide the next leap, yet a slower pace must get through.
            wait, share = max(arrived - self.arrived, 0), _NEWEST_SHARE if self.gap else 1
            self.gap += share * (min(step, LEAP * self.gap or step) - self.gap)
            self.pace += share * (wait - self.pace)
        self.time, self.arrived, self.strays = time, arrived, 0

    def _is_mended(self, time: float, arrived: float) -> bool:
        """Whether the believed time was the mistake, and this one goes on from before it."""
        assert self.time is not None
        if self.before is not None and 0 < time - self.before < self.time - time:
            return True
        # On a clock that is always fast, a backfill passes the right time on its way.
        is_backfill = self.strays > 0 and self.first_stray[0] < time
        is_right = is_live(time, arrived) and time < self.time - SLACK and not is_backfill
        return is_right and bool(is_ahead(self.time, self.arrived))

    def _count_stray(self, time: float, arrived: float) -> None:
        assert self.time is not None
        first_time, first_arrived = self.first_stray
        goes_on = (time > self.time) == (first_time > self.time)
        if time < self.time and not self.may_restart_at(time):
            goes_on = 0 <= time - first_time <= 2 * (arrived - first_arrived) + SLACK
        if not (self.strays and goes_on):
            self.strays, self.first_stray = 0, (time, arrived)
        self.strays += 1

    def _has_moved_back(self, time: float, arrived: float) -> bool:
        """Whether the entity now sends only strays. A backfill comes beside live readings."""
        if self.may_restart_at(time):
            return self.strays >= _DOUBTED and arrived - self.arrived >= 2 * self.pace
        passed, lasted = time - self.first_stray[0], arrived - self.first_stray[1]
        keeps_pace = 0 < passed <= 2 * lasted and lasted >= 2 * min(self.gap, self.pace or self.gap)
        return self.strays >= _DOUBTED_AT_PACE and keeps_pace
