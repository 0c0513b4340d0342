"""Judges a service's stored failures by the alerts that it really sent."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from enum import StrEnum
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.catches import find_catches
from qarma.core.base.arrays import Flags, Floats
from qarma.core.events.times import FIRST_TIMESTAMP, TIME_STEP
from qarma.core.histories.clocks import SLACK, is_ahead
from qarma.core.histories.grouping import find_first_arrivals
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    Labelled,
    find_holding,
    find_occurrences,
    has_evidence,
)
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.screening.corrections import AlertSpan
from qarma.core.histories.table import Histories
from qarma.core.rules.recounts import slim_for_labelling

_get_date = attrgetter("date")


class Fate(StrEnum):
    CAUGHT = "caught"
    CAUGHT_AFTERWARDS = "caught afterwards"  # its readings came late, so the alert did too
    MISSED = "missed"
    MISSED_AFTERWARDS = "missed afterwards"  # and its readings came only after it
    TOO_LATE = "too late"  # an alert was open only within the lead
    # Nothing can be said of these:
    NO_RULES = "no rules"
    NO_READINGS = "no readings"
    NO_TIME = "no time"
    ALERTS_LOST = "alerts lost"


class Readings(NamedTuple):
    """One entity's histories on which a rule can fire, by time."""

    time: Floats
    arrived: Floats
    is_excused: Flags


class Failure(NamedTuple):
    entity: str
    target: str
    time: float  # or NaN
    date: float  # where it stands in the calendar: its time if that is believable, or its arrival


class StoredFailures(NamedTuple):
    failures: list[Failure]  # by date
    readings: dict[tuple[str, str], Readings]  # by entity and target, for those that have failed

    def list_between(self, start: float, end: float) -> list[Failure]:
        """The end is not included."""
        first, last = (bisect_left(self.failures, date, key=_get_date) for date in (start, end))
        return self.failures[first:last]


class SentAlert(NamedTuple):
    id: str
    span: AlertSpan
    sent: float | None


class Watch(NamedTuple):
    """When the service's alerts are known, by its own clock."""

    since: float  # when it first had a rule
    gaps: Sequence[tuple[float, float]]


class JudgedFailure(NamedTuple):
    failure: Failure
    fate: Fate
    alert: str | None = None  # the first that caught it

    @property
    def is_missed(self) -> bool:
        return self.fate in (Fate.MISSED, Fate.MISSED_AFTERWARDS, Fate.TOO_LATE)


def gather_failures(blocks: Iterable[Histories], options: HistoryOptions) -> StoredFailures:
    """`blocks` are screened. A failure that an alert prevented is none here."""
    slim, is_read, arrivals = [], [np.zeros(0, np.bool_)], [np.zeros(0)]
    for block in blocks:
        slim.append(slim_for_labelling(block, options))
        is_read.append(has_evidence(block, options) & ~np.isnan(block.keys.time))
        arrivals.append(find_first_arrivals(block))
    histories, arrived, found = stack(slim), np.concatenate(arrivals), StoredFailures([], {})
    del slim, arrivals
    keys = histories.keys
    for outcomes in Labelled(histories, options).outcomes if len(histories) else ():
        name, holds = str(outcomes.target), find_holding(histories, outcomes.target, options)
        rows, time = find_occurrences(histories, outcomes.target, holds, options)
        untimed = np.flatnonzero(holds & np.isnan(keys.time))
        rows, time = np.append(rows, untimed), np.append(time, keys.time[untimed])
        # The first release did not note arrivals.
        came = np.where(arrived[rows] > 0, arrived[rows], np.nan_to_num(time))
        date = np.where((time >= FIRST_TIMESTAMP) & ~is_ahead(time, came), time, came)
        names = (keys.entities[code] for code in keys.entity[rows].tolist())
        found.failures.extend(
            Failure(entity, name, *times)
            for entity, *times in zip(names, time.tolist(), date.tolist(), strict=True)
        )
        failed = np.unique(keys.entity[rows])
        read = np.flatnonzero(np.concatenate(is_read) & np.isin(keys.entity, failed))
        read = read[np.lexsort((keys.time[read], keys.entity[read]))]
        is_excused = ~outcomes.drop_excused(np.ones(len(histories), np.bool_))
        parts = np.split(read, np.searchsorted(keys.entity[read], failed[1:]))
        for code, own in zip(failed.tolist(), parts, strict=False):
            readings = Readings(keys.time[own], arrived[own], is_excused[own])
            found.readings[keys.entities[code], name] = readings
    found.failures.sort(key=_get_date)
    return found


def judge_entity(
    failures: Sequence[Failure],
    readings: Readings,
    alerts: Sequence[SentAlert],
    watch: Watch,
    options: HistoryOptions,
) -> list[JudgedFailure]:
    """All are of one entity and target."""
    horizon, lead = options.horizon or 0, options.lead or 0
    failed_at = np.array([failure.time for failure in failures])
    alerts = sorted(alerts, key=lambda alert: alert.span.opened)
    caught_by: dict[int, SentAlert] = {}
    is_too_late = np.zeros(len(failures), np.bool_)
    for alert in alerts:
        fired, is_excused = _list_firings(alert.span, readings)
        if not len(fired) or fired[0] > alert.span.opened + TIME_STEP:
            # Retention has dropped the history that opened it, but the alert tells its time.
            is_near = (alert.span.opened <= failed_at) & (failed_at < alert.span.opened + lead)
            fired = np.append(alert.span.opened, fired)
            is_excused = np.append(is_near.any(), is_excused)
        for number in np.flatnonzero(_is_caught(failed_at, fired[~is_excused], horizon)).tolist():
            caught_by.setdefault(number, alert)
        is_too_late |= _is_caught(failed_at, fired, horizon) & bool(lead)

    def judge(number: int, failure: Failure) -> JudgedFailure:
        if math.isnan(failure.time):
            return JudgedFailure(failure, Fate.NO_TIME)
        arrived = readings.arrived[_find_between(readings, failure.time - horizon, failure.time)]
        due = failure.time + SLACK + (options.window or 0)
        due = due if failure.time >= FIRST_TIMESTAMP else math.inf
        if alert := caught_by.get(number) or _find_in_window(failure, alerts, options):
            is_late = math.isfinite(due) and (alert.sent or 0) > failure.time - lead + SLACK
            fate = Fate.CAUGHT_AFTERWARDS if is_late else Fate.CAUGHT
            return JudgedFailure(failure, fate, alert.id)
        fate = Fate.TOO_LATE if is_too_late[number] else _explain_silence(arrived, due, watch)
        return JudgedFailure(failure, fate)

    return [judge(*pair) for pair in enumerate(failures)]


def _find_in_window(
    failure: Failure, alerts: Sequence[SentAlert], options: HistoryOptions
) -> SentAlert | None:
    """A window's alert is dated at its end, but may be sent before a failure within it."""
    for alert in alerts:
        is_within = 0 < alert.span.opened - failure.time <= (options.window or 0)
        if is_within and alert.sent and alert.sent <= failure.time - (options.lead or 0):
            return alert
    return None


def _explain_silence(arrived: Floats, due: float, watch: Watch) -> Fate:
    """By when the readings of a failure's horizon arrived."""
    if not len(arrived):
        return Fate.NO_READINGS
    if any(((start <= arrived) & (arrived <= end)).any() for start, end in watch.gaps):
        return Fate.ALERTS_LOST
    if arrived.max() < watch.since:
        return Fate.NO_RULES
    return Fate.MISSED_AFTERWARDS if arrived.min() > due else Fate.MISSED


def _list_firings(span: AlertSpan, readings: Readings) -> tuple[Floats, Flags]:
    rows = _find_between(readings, span.opened, np.inf if span.resolved is None else span.resolved)
    rows = rows[: max(len(rows) - span.clear, 0)]
    return readings.time[rows], readings.is_excused[rows]


def _find_between(readings: Readings, first: float, last: float) -> range:
    """With both ends, whose times an alert has rounded."""
    return range(*np.searchsorted(readings.time, [first - TIME_STEP, last + TIME_STEP]).tolist())


def _is_caught(failed_at: Floats, fired: Floats, horizon: float) -> Flags:
    failures, firings = ((np.zeros(len(own), np.int64), own) for own in (failed_at, fired))
    return find_catches(failures, firings, horizon).is_caught
