"""The leader's remines: on a timer, after enough events, and on request. Requests coalesce."""

import asyncio
import logging
import time
from collections.abc import Callable

from qarma.core.base.errors import QarmaError
from qarma.core.base.subprocesses import Child
from qarma.core.learning import digest_settings
from qarma.stream.background import in_thread, until
from qarma.stream.kafka.failures import Backoff, Refused
from qarma.stream.kafka.messages import RemineReport
from qarma.stream.remine.process import Job, run_job
from qarma.stream.remine.publishing import RuleFeed
from qarma.stream.shards.access import Peers, ShardUnavailable
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_LONG_WAIT_SECONDS = 10


class Reminer:
    def __init__(self, worker: Worker, peers: Peers, feed: RuleFeed) -> None:
        self._worker, self._peers, self._feed = worker, peers, feed
        self._digest = digest_settings(worker.options)
        self._last_try = time.monotonic()
        self._events_tried = 0
        self._tried_settings = False

    async def run(self) -> None:
        worker, backoff = self._worker, Backoff(1, 4)
        while True:
            await until(self._is_due)
            report, request = worker.remine, worker.requested
            try:
                await self._remine(request)
            except ShardUnavailable as error:
                if report.error != str(error):
                    log.warning("the remine waits: %s", error)
                report.error = str(error)
                await backoff.pause()
                continue
            except Refused:
                raise
            except (QarmaError, OSError) as error:
                log.error("the remine failed, and the previous rules stay: %s", error)
                worker.metrics.remine_failures.inc()
                worker.remine = RemineReport(error=str(error), answered=request)
            finally:
                worker.remine.state, worker.remine.progress = "idle", 0.0
                worker.remine.waiting_for = None
            backoff.reset()
            self._last_try, self._tried_settings = time.monotonic(), True

    def _is_due(self) -> bool:
        worker, summary = self._worker, self._worker.model.summary
        if not worker.is_leader:
            return False
        if worker.requested > max(summary.request, worker.remine.answered):
            return True
        if summary.version and summary.settings != self._digest and not self._tried_settings:
            return True
        events, after = worker.events(), worker.settings.remine_after
        if after and events - max(summary.events, self._events_tried) >= after:
            return True
        is_time = time.monotonic() - self._last_try >= worker.settings.remine_every
        return is_time and (events != summary.events or bool(events and worker.remine.error))

    def _is_deposed(self) -> bool:
        return self._worker.assigned is not None and 0 not in self._worker.assigned

    async def _remine(self, request: int) -> None:
        worker, previous = self._worker, self._worker.packed_model
        worker.remine.state = "waiting"
        await self._catch_up()
        started, events = time.monotonic(), worker.events()
        worker.remine.state = "mining"
        snapshot = await self._peers.snapshot()
        self._events_tried = events
        try:
            job = Job(worker.options, snapshot.file.fileno(), previous, events, request)
            child = Child(run_job, "the remine process", share=[job.snapshot])
        finally:
            snapshot.close()
        try:
            packed = await in_thread(self._converse, child, job)
        finally:
            child.kill()
        worker.remine.state, worker.remine.error = "publishing", None
        await until(lambda: worker.lease.covers(0) or self._is_deposed())
        if self._is_deposed() or not await self._feed.publish(packed):
            log.info("dropped a remine, since another worker has led meanwhile")
            return
        seconds = time.monotonic() - started
        worker.metrics.remine_time.observe(seconds)
        worker.remine = RemineReport(answered=request, seconds=round(seconds, 2))

    async def _catch_up(self) -> None:
        """Wait for all the events that were sent before now, so that the rules reflect them.

        Those behind a transaction that is still open do not count as sent.
        """
        worker = self._worker
        ends = await worker.offsets.ends("events", await worker.offsets.partitions("events"))
        await self._wait_until_read("events", ends, worker.intake_offsets)
        ends = await worker.offsets.ends("shards", range(worker.shard_count))
        await self._wait_until_read(
            "shards", ends, lambda: {n: each.offset for n, each in worker.reports().items()}
        )

    async def _wait_until_read(
        self, topic: str, ends: dict[int, int], offsets: Callable[[], dict[int, int]]
    ) -> None:
        worker, report_at = self._worker, time.monotonic() + _LONG_WAIT_SECONDS
        while True:
            if self._is_deposed():
                raise ShardUnavailable("another worker now leads")
            read = offsets()
            if not (behind := [n for n, end in ends.items() if read.get(n, -1) < end]):
                worker.remine.waiting_for = None
                return
            worker.remine.waiting_for = (
                f"partition {behind[0]} of {worker.settings.topic(topic)} to be read up to offset "
                f"{ends[behind[0]]:,}"
            )
            if time.monotonic() > report_at:
                report_at += 6 * _LONG_WAIT_SECONDS
                log.info("the remine waits for %s", worker.remine.waiting_for)
            await asyncio.sleep(0.02)

    def _converse(self, child: Child, job: Job) -> bytes:
        child.send(job)
        while isinstance(answer := child.receive(), float):
            self._worker.remine.progress = answer
        if isinstance(answer, str):
            raise QarmaError(answer)
        return bytes(answer)
