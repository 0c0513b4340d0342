"""The status of the whole service, as one worker knows it."""

import asyncio
import logging
import time
from typing import Any

from qarma.stream.kafka.messages import RemineReport
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_FIRST_REPORT_SECONDS, _REPORT_SECONDS = 10, 60
_ONE_WORKER_ONLY = (
    "; the embedded broker waits for ever for a worker that has stopped, so start that one again "
    "on its data folder: replacing a worker needs Apache Kafka"
)


async def report_unreadiness(worker: Worker) -> None:
    """Log why the worker is not ready, when that lasts, and then every minute."""
    due = time.monotonic() + _FIRST_REPORT_SECONDS
    while True:
        await asyncio.sleep(1)
        if not (problem := why_not_ready(worker)):
            due = time.monotonic() + _FIRST_REPORT_SECONDS
        elif time.monotonic() >= due:
            due = time.monotonic() + _REPORT_SECONDS
            log.warning("not ready: %s", problem)


def why_not_ready(worker: Worker) -> str | None:
    hint = _ONE_WORKER_ONLY * worker.is_embedded
    if worker.waits.problem:
        return worker.waits.problem
    if worker.assigned is None or not (worker.intake_joined and worker.lease.is_running):
        return "joining the consumer group" + hint
    if worker.stall:
        return worker.stall + hint
    for number in sorted(worker.assigned):
        shard = worker.shards.get(number)
        if shard is None or not worker.lease.covers(number):
            return f"restoring shard {number}"
        if shard.progress.offset < worker.behind[number]:
            return f"catching up on shard {number}"
    if missing := set(range(worker.shard_count)) - worker.owners().keys():
        return f"waiting for the worker that has shard {min(missing)}" + hint
    return None


def status(worker: Worker) -> dict[str, Any]:
    summary, reports, everyone = worker.model.summary, worker.reports(), worker.everyone()
    intake, leader = worker.intake_offsets(), worker.owners().get(0)
    remine = leader.remine if leader else RemineReport()
    answered = max(summary.request, remine.answered)
    lost, problem = sum(beat.lost for beat in everyone), why_not_ready(worker)
    notices = [*summary.notices, *(notice for beat in everyone for notice in beat.notices)]
    if lost:
        notices.insert(0, f"{lost:,} message(s) were lost before they were read; see the log")
    answer = {
        "events": sum(report.events for report in reports.values()),
        "histories": sum(report.histories for report in reports.values()),
        "rejected": sum(report.rejected for report in reports.values()),
        "rules_version": summary.version,
        "rules": len(worker.model.rules),
        "rules_age": round(time.time() - summary.published, 1) if summary.version else None,
        "open_alerts": sum(report.open_alerts for report in reports.values()),
        "unsent_alerts": sum(report.unsent_alerts for report in reports.values()),
        "ready": problem is None,
        "problem": problem,
        "events_per_second": _rate(worker),
        "lag": sum(max(end - intake.get(n, 0), 0) for n, end in worker.event_ends.items()),
        "shard_lag": sum(
            max(worker.shard_ends.get(n, 0) - r.offset, 0) for n, r in reports.items()
        ),
        "lost": lost,
        "store_bytes": worker.database.size(),
        "remine": {
            "state": "waiting"
            if remine.state == "idle" and worker.requested > answered
            else remine.state,
            "progress": remine.progress,
            "error": remine.error,
            "seconds": remine.seconds,
            "answered": answered,
            "waiting_for": remine.waiting_for,
        },
        "targets": [
            {
                "target": each.target,
                "alert_rules": len(each.rules),
                "positives": each.positives,
                "histories": each.histories,
                "message": each.message,
            }
            for each in worker.model.alert_sets
        ],
        "notices": list(dict.fromkeys(notices)),
        "workers": [
            {
                "address": beat.address,
                "shards": sorted(beat.shards),
                "leader": leader is not None and beat.worker == leader.worker,
                "rules_version": beat.rules_version,
            }
            for beat in everyone
        ],
        "broker": worker.settings.broker,
        "events_topic": worker.settings.topic("events"),
    }
    return answer | {"waiting_for": _waiting_for(worker, answer)}


def _rate(worker: Worker) -> float:
    if len(worker.event_counts) < 2:
        return 0.0
    (then, before), (now, after) = worker.event_counts[0], worker.event_counts[-1]
    return round(max(after - before, 0) / (now - then), 1)


def _waiting_for(worker: Worker, answer: dict[str, Any]) -> str | None:
    """What is missing before alerts can fire."""
    if not answer["events"]:
        return f"events: none has come on the topic {answer['events_topic']} yet"
    if not answer["rules_version"]:
        return f"the first remine: one runs every {worker.settings.remine_every}, or on request"
    if not worker.options.target:
        return "a target: alerts need the service to be started with --target"
    idle = [each["message"] for each in answer["targets"] if not each["alert_rules"]]
    return "; ".join(filter(None, idle)) or None
