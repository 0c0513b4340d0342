"""The status of the whole service, as one worker knows it, and whether that worker is ready."""

import asyncio
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

from msgspec.structs import asdict, replace

from qarma.core.alerts.silence import Silences
from qarma.core.histories.options import DataOptions
from qarma.core.rules.wording import name_some
from qarma.stream.answers.status import Remine, RemineReport, Status, TargetStatus, Worker
from qarma.stream.intake.consumer import IntakeProgress
from qarma.stream.kafka.messages import Heartbeat
from qarma.stream.kafka.waits import Waits
from qarma.stream.logs import log
from qarma.stream.membership.assignment import Assignment
from qarma.stream.membership.monitor import Monitor
from qarma.stream.membership.roster import Roster
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.published_rules import PublishedRules

_FIRST_REPORT_SECONDS, _REPORT_SECONDS = 10, 60
_ONE_WORKER_ONLY = (
    "; the embedded broker waits for ever for a worker that has stopped, so start that one again "
    "on its data folder: replacing a worker needs Apache Kafka"
)


@dataclass(frozen=True)
class StatusReporter:
    settings: ServiceOptions
    options: DataOptions
    waits: Waits
    roster: Roster
    monitor: Monitor
    assignment: Assignment
    held: HeldShards
    intake: IntakeProgress
    rules: PublishedRules
    measure_store: Callable[[], int]

    @property
    def names_kafka(self) -> bool:
        """Whether `why_not_ready` may now name brokers, topics and the schema registry."""
        return bool(self.waits.problem or self.intake.problem or self.monitor.stall)

    def why_not_ready(self) -> str | None:
        roster, assignment = self.roster, self.assignment
        hint = _ONE_WORKER_ONLY if roster.service and roster.service.is_embedded else ""
        if problem := self.waits.problem or self.intake.problem:
            return problem
        if not (assignment.is_settled and assignment.lease.is_running and self.intake.has_joined):
            return "joining the consumer group" + hint
        if self.monitor.stall:
            return self.monitor.stall + hint
        if problem := self.held.why_waiting():
            return problem
        if missing := set(range(roster.shard_count)) - roster.find_owners().keys():
            return f"waiting for the worker that has shard {min(missing)}" + hint
        return None

    async def log_lasting_problems(self) -> None:
        due = time.monotonic() + _FIRST_REPORT_SECONDS
        while True:
            await asyncio.sleep(1)
            if not (problem := self.why_not_ready()):
                due = time.monotonic() + _FIRST_REPORT_SECONDS
            elif time.monotonic() >= due:
                due = time.monotonic() + _REPORT_SECONDS
                log.warning("not ready: %s", problem)

    def report(self) -> Status:
        roster, monitor, effective = self.roster, self.monitor, self.rules.effective
        model, current = effective.model, self.rules.decided.current
        summary, reports, workers = model.summary, roster.gather_reports(), roster.list_workers()
        intake, leader = roster.gather_intake_offsets(), roster.find_owners().get(0)
        remine = leader.remine if leader else RemineReport()
        answered = max(summary.request, remine.answered)
        # The rule set may get here before the leader's word that mining was given up.
        error = remine.error or summary.usage.exceeded
        is_due = remine.state == "idle" and roster.describe_self().requested > answered
        state = "waiting" if is_due else remine.state
        problem, silences = self.why_not_ready(), self._gather_silences(workers)
        notices = [*self.list_warnings(), *silences.list_notices(time.time()), *summary.notices]
        notices += [*self._tell_of_lying(silences)]
        notices += [notice for beat in workers for notice in beat.notices]
        blind = effective.hindered | set(effective.find_needing(silences.never_seen))
        status = Status(
            events=sum(report.events for report in reports.values()),
            histories=sum(report.histories for report in reports.values()),
            rejected=sum(report.rejected for report in reports.values()),
            rules_version=summary.version,
            rules=len(model.rules),
            rules_age=round(time.time() - summary.published, 1) if summary.version else None,
            open_alerts=sum(report.open_alerts for report in reports.values()),
            unsent_alerts=sum(report.unsent_alerts for report in reports.values()),
            too_old=sum(report.too_old for report in reports.values()),
            taken_over_alerts=sum(report.takeovers for report in reports.values()),
            silent_entities=silences.entities.count,
            silent_sensors=sum(silent.count for silent in silences.sensors.values()),
            stuck_sensors=sum(own.count for own in silences.stuck.values()),
            far_out_sensors=sum(own.count for own in silences.far_out.values()),
            timezone=self.options.timezone,
            blind_rules=len(blind),
            wrong_clocks=sum(beat.wrong_clocks for beat in workers),
            intake_blocked=bool(self.waits.problem or self._why_intake_waits(workers)),
            ready=problem is None,
            problem=problem,
            events_per_second=monitor.events_per_second,
            lag=sum(max(end - intake.get(n, 0), 0) for n, end in monitor.event_ends.items()),
            shard_lag=sum(
                max(monitor.shard_ends.get(n, 0) - r.offset, 0) for n, r in reports.items()
            ),
            lost=sum(beat.lost for beat in workers),
            store_bytes=self.measure_store(),
            remine=Remine(
                **asdict(replace(remine, state=state, answered=answered, error=error)),
                reused=round(summary.usage.reused, 4),
                memory_bytes=summary.usage.memory,
                budgets=summary.usage.budgets,
            ),
            targets=[
                TargetStatus(
                    target=alert_set.target,
                    alert_rules=len(alert_set.rules),
                    positives=alert_set.positives,
                    histories=alert_set.histories,
                    message=alert_set.message,
                )
                for alert_set in model.alert_sets
            ],
            promote=self.rules.decided.promote,
            alert_set=current.number if current else None,
            candidate=effective.candidate.kept.id if effective.candidate else None,
            notices=list(dict.fromkeys(notices)),
            workers=[
                Worker(
                    address=beat.address,
                    shards=sorted(beat.shards),
                    leader=leader is not None and beat.worker == leader.worker,
                    rules_version=beat.rules_version,
                )
                for beat in workers
            ],
            broker=str(self.settings.broker),
            events_topic=self.settings.topic("events"),
            waiting_for=None,
            destinations=leader.destinations if leader else [],
        )
        status.waiting_for = self._why_no_alerts(status)
        return status

    def list_warnings(self) -> list[str]:
        """The notices that may mean a missing alert, so that the page shows them too."""
        workers, warnings = self.roster.list_workers(), []
        if lost := sum(beat.lost for beat in workers):
            warnings.append(f"{lost:,} message(s) were lost before they were read; see the log")
        if (blockage := self._why_intake_waits(workers)) != self.why_not_ready():
            warnings += [blockage] if blockage else []
        if too_old := sum(report.too_old for report in self.roster.gather_reports().values()):
            warnings.append(f"{too_old:,} histories were too old for --retain when they came")
        warnings += self.rules.effective.notices
        return list(dict.fromkeys(warnings + [each for beat in workers for each in beat.warnings]))

    def _tell_of_lying(self, silences: Silences) -> Iterator[str]:
        for sensor, what, entities in silences.list_lying():
            rules = self.rules.effective.find_needing([sensor])
            named = [f"{text} ({rule_id})" for rule_id, text in rules.items()]
            yield (
                f"{sensor} is {what} on {name_some(entities.named, entities.count)}, so these "
                f"rules cannot be trusted there: {'; '.join(named)}"
            )

    def _why_intake_waits(self, workers: list[Heartbeat]) -> str | None:
        causes = [beat.intake_problem for beat in workers]
        return next(
            filter(None, [*causes, self.monitor.open_transaction, self.monitor.stall]), None
        )

    def _gather_silences(self, workers: list[Heartbeat]) -> Silences:
        known = [beat for beat in workers if beat.silences]
        found = reduce(
            Silences.join, (b.silences or Silences() for b in known), Silences()
        ).shorten()
        if sum(len(beat.shards) for beat in known) < self.roster.shard_count:
            found = replace(found, never_seen=[])  # the other shards may have them
        # The search may be older than the latest events.
        return replace(found, usual_gap=None) if self.monitor.events_per_second else found

    def _why_no_alerts(self, status: Status) -> str | None:
        """What is missing before alerts can fire."""
        if not status.events:
            return f"events: none has come on the topic {status.events_topic} yet"
        if not status.rules_version and not status.targets:
            return f"the first remine: one runs every {self.settings.remine_every}, or on request"
        if not self.options.target:
            return "a target: alerts need the service to be started with --target"
        idle = [target.message for target in status.targets if not target.alert_rules]
        return "; ".join(filter(None, idle)) or None
