"""A month's alerts, their answers and its failures, from the archive, decisions and the store."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.sent_alerts import (
    Failure,
    Fate,
    JudgedFailure,
    SentAlert,
    StoredFailures,
    Watch,
    judge_entity,
)
from qarma.core.alerts.timelines import find_span
from qarma.core.base.errors import QarmaError
from qarma.core.base.option_sets import Duration
from qarma.core.events.times import FIRST_TIMESTAMP, as_time, format_time
from qarma.core.governance.decision_state import Acknowledgement
from qarma.core.histories.clocks import SLACK
from qarma.core.histories.options import DataOptions
from qarma.core.histories.targets import UNUSUAL, ImpliedTarget, spell_target
from qarma.core.rules.rendered import RenderedRule
from qarma.core.rules.wording import count_things, span_text
from qarma.state.alert_archive import PastAlert
from qarma.stream.background import in_thread
from qarma.stream.queries.cache import Query
from qarma.stream.queries.months import Month
from qarma.stream.queries.past_alerts import paced
from qarma.stream.queries.service import Queries
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.access import ShardAccess

_OLD_READING = 3600  # seconds: a reading that takes longer to arrive was loaded afterwards
_MOST_PASSED = 1000  # an entity's earlier alerts, among which one may have stayed open


class AnsweredAlert(NamedTuple):
    alert: PastAlert
    answer: Acknowledgement | None
    is_backfilled: bool

    @property
    def wait(self) -> float | None:
        """The seconds from its sending to its first answer."""
        if self.answer is None or self.alert.sent is None:
            return None
        return max(self.answer.first_time - self.alert.sent, 0)


@dataclass
class Tally:
    alerts: int = 0
    real_faults: int = 0
    false_alarms: int = 0
    unanswered: int = 0

    @property
    def seen(self) -> int:
        """Those that were answered without an outcome."""
        return self.alerts - self.real_faults - self.false_alarms - self.unanswered

    def add(self, answer: Acknowledgement | None) -> None:
        self.alerts += 1
        if answer is None:
            self.unanswered += 1
        else:
            self.real_faults += answer.outcome == "real_fault"
            self.false_alarms += answer.outcome == "false_alarm"


@dataclass
class MonthRecord:
    month: Month
    alerts: list[AnsweredAlert] = field(default_factory=list)  # the earliest first
    total: Tally = field(default_factory=Tally)
    backfilled: int = 0
    waits: list[float] = field(default_factory=list)  # in ascending order
    # Both with the noisiest first:
    by_rule: dict[str, Tally] = field(default_factory=dict)
    by_entity: dict[str, Tally] = field(default_factory=dict)
    rules: dict[str, RenderedRule] = field(default_factory=dict)
    failures: list[JudgedFailure] | None = None  # None if they are not known
    notes: list[str] = field(default_factory=list)  # sentences on what it does not know

    @property
    def median_wait(self) -> float | None:
        return statistics.median(self.waits) if self.waits else None

    @cached_property
    def unwarned(self) -> list[JudgedFailure]:
        """The failures that were missed, and then those that cannot be judged."""
        found = (own for own in self.failures or () if not own.alert)
        return sorted(found, key=lambda own: not own.is_missed)

    @cached_property
    def missed(self) -> int:
        return sum(own.is_missed for own in self.unwarned)

    @property
    def unjudged(self) -> int:
        return len(self.unwarned) - self.missed

    def count_fate(self, fate: Fate) -> int:
        return sum(own.fate == fate for own in self.failures or ())


class MonthlyRecords:
    def __init__(
        self, settings: ServiceOptions, options: DataOptions, queries: Queries, access: ShardAccess
    ) -> None:
        self._settings, self._options, self._zone = settings, options, options.zone
        self._queries, self._access = queries, access
        self._past, self._decided = queries.past_alerts, queries.rules.decided

    def query_failures(self) -> Query[StoredFailures]:
        return self._queries.stored_failures(self._options)

    def list_months(self, stored: StoredFailures | None) -> list[Month]:
        """This one, and those with an alert or a failure; the latest first."""
        months = {Month.of(time.time(), self._zone), *self._list_alerted_months()}
        end = 0.0
        for own in stored.list_between(FIRST_TIMESTAMP, time.time() + SLACK) if stored else ():
            if own.date >= end:
                months.add(month := Month.of(own.date, self._zone))
                _, end = month.find_bounds(self._zone)
        return sorted(months, reverse=True)

    def choose_month(self, asked: str | None) -> Month:
        """By default, the latest that has an alert."""
        if asked is not None:
            return Month.parse(asked)
        return max(self._list_alerted_months(), default=Month.of(time.time(), self._zone))

    def _list_alerted_months(self) -> list[Month]:
        months, start, end = [], 0.0, time.time() + SLACK
        while row := next(self._past.archive.read_period(start, end), None):
            months.append(Month.of(row.date, self._zone))
            start = max(months[-1].find_bounds(self._zone)[1], math.nextafter(row.date, math.inf))
        return months

    async def compile(self, month: Month, stored: StoredFailures | None) -> MonthRecord:
        record, (start, end) = MonthRecord(month), month.find_bounds(self._zone)
        await self._add_alerts(record, start, end)
        record.notes = self._list_notes(record, start, end)
        if stored and self._options.target:
            try:
                record.failures = await self._judge(stored, start, end)
            except QarmaError as error:
                record.notes.append(f"The failures cannot be judged just now: {error}.")
        return record

    async def _add_alerts(self, record: MonthRecord, start: float, end: float) -> None:
        by_rule, by_entity = defaultdict[str, Tally](Tally), defaultdict[str, Tally](Tally)
        age = _OLD_READING + (self._options.window or 0)
        async for row in paced(self._past.archive.read_period(start, end)):
            answer = self._decided.acknowledgements.get(row.id)
            is_old = row.is_late or (row.sent is not None and row.sent - row.date > age)
            record.alerts.append(own := AnsweredAlert(row, answer, is_old))
            record.backfilled += is_old
            record.waits += [] if own.wait is None else [own.wait]
            if not by_rule.keys() >= set(row.rules) and (alert := self._past.find(row.id)):
                record.rules |= {rule.id: rule for rule in alert.rules}
            for tally in (record.total, by_entity[row.entity], *(by_rule[r] for r in row.rules)):
                tally.add(answer)
        record.waits.sort()
        record.by_entity = _rank(by_entity)
        record.by_rule = _rank({id_: own for id_, own in by_rule.items() if id_ in record.rules})

    async def _judge(self, stored: StoredFailures, start: float, end: float) -> list[JudgedFailure]:
        groups: dict[tuple[str, str], list[Failure]] = {}
        for failure in stored.list_between(start, end):
            groups.setdefault(failure[:2], []).append(failure)
        still_open: dict[str, list[Alert]] = {}
        for alert in await self._access.fetch_open_alerts() if groups else ():
            still_open.setdefault(alert.entity, []).append(alert)
        watch, judged = Watch(self._find_first_rule(), self._past.gaps), []
        for (entity, target), own in groups.items():
            alerts = await self._list_alerts_before(own, still_open.get(entity, []), end)
            readings = stored.readings[entity, target]
            judged += await in_thread(judge_entity, own, readings, alerts, watch, self._options)
        return sorted(judged, key=lambda own: own.failure.date)

    async def _list_alerts_before(
        self, failures: Sequence[Failure], still_open: Sequence[Alert], end: float
    ) -> list[SentAlert]:
        """Those that can have caught these failures, which are of one entity and target."""
        entity, target = failures[0][:2]
        times = [own.time for own in failures if not math.isnan(own.time)]
        if not times:
            return []
        earliest, passed = min(times) - (self._options.horizon or 0), 0
        # A target has one alert at a time, so only its last before then can have lasted.
        wanted = {False, True} if self._options.unusual else {False}
        alerts = {own.id: own for own in still_open if self._warns_of(own.target, target)}
        open_ids, sent = set(alerts), {}
        async for row in paced(self._past.archive.read_entity(entity, end + SLACK)):
            passed += row.opened < earliest
            if not wanted or passed > _MOST_PASSED:
                break
            if not self._warns_of(row.target, target):
                continue
            if row.opened < earliest and not row.is_late:
                wanted.discard(row.target == str(UNUSUAL) and self._options.unusual)
            if not row.resolved < earliest and (message := self._past.find(row.id)):
                alerts[row.id], sent[row.id] = message, row.sent
        found = []
        async for alert in paced(alerts.values()):
            if alert.status == "firing" and alert.id not in open_ids:
                alert.late = True  # its end was lost, so only its first history is certain
            if span := find_span(alert, self._queries.count_clear(alert)):
                found.append(SentAlert(alert.id, span, sent.get(alert.id)))
        return found

    def _warns_of(self, alerted: str, target: str) -> bool:
        """An unusual alert names no kind of failure, so it counts for the first."""
        if self._options.unusual and alerted == str(UNUSUAL):
            alerted = str(self._options.target[0])
        one, other = spell_target(alerted), spell_target(target)
        # A bare target gets a level, once its values are known.
        return one in (other, other.rpartition(">=")[0]) or other == one.rpartition(">=")[0]

    def _find_first_rule(self) -> float:
        """When the service first had a rule to alert on."""
        decided, sets = self._decided, self._queries.rules.model.alert_sets
        times = [own.time for own in decided.sets[:1]]
        times += [since for own in sets for since in own.since]
        entries = decided.entries.values()
        times += [as_time(own.time) for own in entries if own.action in ("add", "pin")]
        # The first release listed no sets.
        first = next(self._past.archive.read_period(0, math.inf), None)
        return min([*times, first.first_seen if first else math.inf])

    def _list_notes(self, record: MonthRecord, start: float, end: float) -> list[str]:
        notes, now, options = [], time.time(), self._options

        def show(moment: float) -> str:
            return format_time(moment // 60 * 60, self._zone)

        if self._past.problem:
            notes.append(f"Alerts may be missing, as they cannot be read: {self._past.problem}.")
        elif self._past.is_behind:
            notes.append("Not all alerts have been read from Kafka yet, so some may be missing.")
        for first, last in self._past.gaps:
            if not first and start <= last:
                notes.append(
                    f"This record begins at {show(last)}. Alerts that were sent earlier are not in "
                    "it, since Kafka had deleted them before they were copied."
                )
            elif first < end and start <= last:
                notes.append(
                    f"Alerts that were sent from {show(first)} to {show(last + 59)} may be "
                    "missing, since Kafka had deleted them before they were copied."
                )
        if start > now:
            notes.append("This month has not begun.")
        elif not record.alerts and end <= (since := self._find_first_rule()):
            when = f" until {show(since)}" if since < math.inf else ""
            notes.append(f"No alert rule is known to have been in force{when}.")
        if record.backfilled:
            notes.append(
                f"{count_things(record.backfilled, 'alert')} came from old readings, which arrived "
                "more than an hour after they were taken."
            )
        window = options.window or 0  # an alert is dated at its end, which may lie ahead
        dated = sum(
            0 <= own.alert.opened - own.alert.date <= window + SLACK for own in record.alerts
        )
        if undated := len(record.alerts) - dated:
            notes.append(
                f"The readings behind {count_things(undated, 'alert')} have no date, or a wrong "
                "one. Such alerts and failures count in the month in which they came."
            )
        if options.target and isinstance(options.target[0], ImpliedTarget):
            notes.append("The service has no --target, so it knows only the failures told to it.")
        kept = self._settings.retain_failures or self._settings.retain
        if kept and options.target and (start < now - kept or not kept.has_unit):
            notes.append(
                f"Failures and readings are kept for only {write_length(kept)}, so some of this "
                "month's failures may have been deleted, and are then not counted."
            )
        return notes


def write_length(length: Duration) -> str:
    """A manager may take `2m` for months."""
    return span_text(length, "seconds" if length.has_unit else "units")


def _rank(tallies: dict[str, Tally]) -> dict[str, Tally]:
    """Noise is the alerts that found no real fault, and false alarms above all."""

    def measure(name: str) -> tuple[int, int, int]:
        own = tallies[name]
        return own.alerts - own.real_faults, own.false_alarms, own.alerts

    return {name: tallies[name] for name in sorted(tallies, key=measure, reverse=True)}
