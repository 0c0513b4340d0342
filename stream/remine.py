"""The leader's remines: on a timer, after enough events, and on request. Requests coalesce."""

import asyncio
import logging
import time

from qarma.core.alerts.learning import settings_digest
from qarma.core.children import Child
from qarma.core.errors import QarmaError
from qarma.stream.background import in_thread, until
from qarma.stream.messages import RemineReport
from qarma.stream.peers import Peers, ShardUnavailable
from qarma.stream.remine_process import Job, run_job
from qarma.stream.rulefeed import RuleFeed
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_RETRY_SECONDS = 2


class Reminer:
    def __init__(self, worker: Worker, peers: Peers, feed: RuleFeed) -> None:
        self._worker, self._peers, self._feed = worker, peers, feed
        self._digest = settings_digest(worker.options)
        self._last_try = time.monotonic()
        self._events_tried = 0
        self._tried_settings = False

    async def run(self) -> None:
        worker = self._worker
        while True:
            await until(self._is_due)
            report, request = worker.remine, worker.requested
            try:
                await self._remine(request)
            except ShardUnavailable as error:
                if report.error != str(error):
                    log.warning("the remine waits: %s", error)
                report.error = str(error)
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            except (QarmaError, OSError) as error:
                log.error("the remine failed, and the previous rules stay: %s", error)
                worker.metrics.remine_failures.inc()
                worker.remine = RemineReport(error=str(error), answered=request)
            finally:
                worker.remine.state, worker.remine.progress = "idle", 0.0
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
        """Wait for all the events that were sent before now, so that the rules reflect them."""
        worker = self._worker

        def reached(ends: dict[int, int], offsets: dict[int, int]) -> bool:
            if self._is_deposed():
                raise ShardUnavailable("another worker now leads")
            return all(offsets.get(number, -1) >= end for number, end in ends.items())

        ends = await worker.offsets.ends("events", await worker.offsets.partitions("events"))
        await until(lambda: reached(ends, worker.intake_offsets()))
        ends = await worker.offsets.ends("shards", range(worker.shard_count))
        await until(lambda: reached(ends, {n: each.offset for n, each in worker.reports().items()}))

    def _converse(self, child: Child, job: Job) -> bytes:
        child.send(job)
        while isinstance(answer := child.receive(), float):
            self._worker.remine.progress = answer
        if isinstance(answer, str):
            raise QarmaError(answer)
        return bytes(answer)
