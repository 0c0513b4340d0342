"""The status of the whole service, as one worker knows it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qarma.core.governance.ledger import Ledger
from qarma.core.governance.standing import Standing
from qarma.stream.kafka.messages import RemineReport
from qarma.stream.membership.monitor import Monitor
from qarma.stream.membership.readiness import Readiness
from qarma.stream.membership.roster import Roster
from qarma.stream.settings import ServiceOptions


@dataclass(frozen=True)
class Status:
    settings: ServiceOptions
    has_target: bool
    readiness: Readiness
    roster: Roster
    monitor: Monitor
    ledger: Ledger
    get_standing: Callable[[], Standing]
    measure_store: Callable[[], int]

    def to_json(self) -> dict[str, Any]:
        roster, monitor, standing = self.roster, self.monitor, self.get_standing()
        model, current = standing.model, self.ledger.current
        summary, reports, workers = model.summary, roster.gather_reports(), roster.list_workers()
        intake, leader = roster.gather_intake_offsets(), roster.find_owners().get(0)
        remine = leader.remine if leader else RemineReport()
        answered = max(summary.request, remine.answered)
        lost, problem = sum(beat.lost for beat in workers), self.readiness.why_not_ready()
        notices = [*summary.notices, *standing.notices]
        notices += [notice for beat in workers for notice in beat.notices]
        if lost:
            notices.insert(0, f"{lost:,} message(s) were lost before they were read; see the log")
        answer = {
            "events": sum(report.events for report in reports.values()),
            "histories": sum(report.histories for report in reports.values()),
            "rejected": sum(report.rejected for report in reports.values()),
            "rules_version": summary.version,
            "rules": len(model.rules),
            "rules_age": round(time.time() - summary.published, 1) if summary.version else None,
            "open_alerts": sum(report.open_alerts for report in reports.values()),
            "unsent_alerts": sum(report.unsent_alerts for report in reports.values()),
            "ready": problem is None,
            "problem": problem,
            "events_per_second": monitor.events_per_second,
            "lag": sum(max(end - intake.get(n, 0), 0) for n, end in monitor.event_ends.items()),
            "shard_lag": sum(
                max(monitor.shard_ends.get(n, 0) - r.offset, 0) for n, r in reports.items()
            ),
            "lost": lost,
            "store_bytes": self.measure_store(),
            "remine": {
                "state": "waiting"
                if remine.state == "idle" and roster.describe_self().requested > answered
                else remine.state,
                "progress": remine.progress,
                "error": remine.error,
                "seconds": remine.seconds,
                "answered": answered,
                "waiting_for": remine.waiting_for,
            },
            "targets": [
                {
                    "target": alert_set.target,
                    "alert_rules": len(alert_set.rules),
                    "positives": alert_set.positives,
                    "histories": alert_set.histories,
                    "message": alert_set.message,
                }
                for alert_set in model.alert_sets
            ],
            "promote": self.ledger.promote,
            "alert_set": current.number if current else None,
            "candidate": standing.candidate.kept.id if standing.candidate else None,
            "notices": list(dict.fromkeys(notices)),
            "workers": [
                {
                    "address": beat.address,
                    "shards": sorted(beat.shards),
                    "leader": leader is not None and beat.worker == leader.worker,
                    "rules_version": beat.rules_version,
                }
                for beat in workers
            ],
            "broker": self.settings.broker,
            "events_topic": self.settings.topic("events"),
        }
        return answer | {"waiting_for": self._why_no_alerts(answer)}

    def _why_no_alerts(self, answer: dict[str, Any]) -> str | None:
        """What is missing before alerts can fire."""
        if not answer["events"]:
            return f"events: none has come on the topic {answer['events_topic']} yet"
        if not answer["rules_version"] and not answer["targets"]:
            return f"the first remine: one runs every {self.settings.remine_every}, or on request"
        if not self.has_target:
            return "a target: alerts need the service to be started with --target"
        idle = [target["message"] for target in answer["targets"] if not target["alert_rules"]]
        return "; ".join(filter(None, idle)) or None
