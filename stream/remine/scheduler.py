"""The leader's remines: on a timer, after enough events, and on request. Requests coalesce."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from qarma.core.base.errors import QarmaError
from qarma.core.base.subprocesses import Child
from qarma.core.learning import digest_settings
from qarma.core.options import Options
from qarma.stream.answers.status import RemineReport
from qarma.stream.background import in_thread, until
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.failures import Backoff, Refused
from qarma.stream.logs import log
from qarma.stream.membership.assignment import Assignment
from qarma.stream.membership.control import ControlTopic
from qarma.stream.membership.roster import Roster
from qarma.stream.metrics import Metrics
from qarma.stream.remine.handover import Failure, hand_over
from qarma.stream.remine.priority import run_gently
from qarma.stream.remine.process import Job, run_job
from qarma.stream.remine.publishing import RuleFeed
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.access import ShardAccess, ShardUnavailable
from qarma.stream.shards.published_rules import PublishedRules

_LONG_WAIT_SECONDS = 10
_COPYING_SHARE = 0.1  # of a first remine's time, for the snapshot
_LEADERS_SHARD = 0  # the consumer group gives it to one worker, and so elects that one


class Schedule:
    """Says when a remine is due though nobody has asked for one."""

    def __init__(
        self, settings: ServiceOptions, options: Options, rules: PublishedRules, roster: Roster
    ) -> None:
        self._every, self._after = settings.remine_every, settings.remine_after
        self._rules, self._roster = rules, roster
        self._digest = digest_settings(options)
        self._last_try, self._events_tried, self._has_tried = time.monotonic(), 0, False

    def is_due(self, has_failed: bool) -> bool:
        summary, events = self._rules.model.summary, self._roster.count_events()
        if summary.version and summary.settings != self._digest and not self._has_tried:
            return True
        if self._after and events - max(summary.events, self._events_tried) >= self._after:
            return True
        is_time = time.monotonic() - self._last_try >= self._every
        has_news = events != summary.events or self._is_corrected()
        return is_time and (has_news or bool(events and has_failed))

    def _is_corrected(self) -> bool:
        return self._rules.learned.summary.corrections != self._rules.decided.corrections.revision

    def has_nothing_new(self) -> bool:
        """Whether a remine would meet the same histories and settings as the last one."""
        model, roster = self._rules.learned, self._roster
        stored = sum(report.histories for report in roster.gather_reports().values())
        then = model.summary.events, model.summary.histories, model.summary.settings
        # Only a remine of an earlier release has no budgets, and this one may choose better.
        is_ours = bool(model.summary.usage.budgets)
        is_complete = is_ours and not (model.summary.usage.exceeded or self._is_corrected())
        return is_complete and then == (roster.count_events(), stored, self._digest)

    def note_try(self, events: int) -> None:
        self._events_tried = events

    def note_end(self) -> None:
        self._last_try, self._has_tried = time.monotonic(), True


class Reminer:
    def __init__(
        self,
        settings: ServiceOptions,
        options: Options,
        clients: Clients,
        control: ControlTopic,
        roster: Roster,
        assignment: Assignment,
        access: ShardAccess,
        feed: RuleFeed,
        metrics: Metrics,
        date_answers: Callable[[], Awaitable[None]],
    ) -> None:
        self._date_answers = date_answers
        self._options, self._keeps_all, self._clients = options, not settings.retain, clients
        self._schedule = Schedule(settings, options, feed.rules, roster)
        self._control, self._roster, self._assignment = control, roster, assignment
        self._access, self._feed, self._metrics = access, feed, metrics
        self.report, self._has_mined = RemineReport(), False

    @property
    def _answered(self) -> int:
        return max(self._feed.rules.model.summary.request, self.report.answered)

    async def request(self) -> int:
        """Ask whichever worker leads for a remine. Returns the request's number."""
        return await self._control.request_remine(self._answered)

    async def run(self) -> None:
        backoff = Backoff(1, 4)
        # A remine that found nothing new published nothing, so the rules do not tell of it.
        self.report.answered = self._control.answered_before
        while True:
            await until(self._is_due)
            request = self._control.last_request
            try:
                await self._remine(request)
            except ShardUnavailable as error:
                if self.report.error != str(error):
                    log.warning("the remine waits: %s", error)
                self.report.error = str(error)
                await backoff.pause()
                continue
            except Refused:
                raise
            except (QarmaError, OSError) as error:
                log.error("the remine failed, and the previous rules stay: %s", error)
                self._metrics.remine_failures.inc()
                self._schedule.note_try(self._roster.count_events())  # or it would be due at once
                self.report = RemineReport(error=str(error), answered=request)
            finally:
                self.report.state, self.report.progress, self.report.waiting_for = "idle", 0.0, None
            backoff.reset()
            self._schedule.note_end()

    def is_leader(self) -> bool:
        return self._access.is_local(_LEADERS_SHARD)

    def _is_due(self) -> bool:
        if not self.is_leader():
            return False
        is_requested = self._control.last_request > self._answered
        return is_requested or self._schedule.is_due(has_failed=bool(self.report.error))

    def _is_deposed(self) -> bool:
        return self._assignment.is_settled and _LEADERS_SHARD not in self._assignment

    async def _remine(self, request: int) -> None:
        rules = self._feed.rules
        previous = await rules.pack_start()
        self.report.state = "waiting"
        await self._wait_for_sent_events()
        started, events = time.monotonic(), self._roster.count_events()
        self.report.state = "mining"
        local, others = self._access.locate_shards()
        for number in local:
            await self._access.settle_local(number)
        await self._date_answers()
        corrections = rules.decided.corrections
        is_same = previous is rules.packed and self._schedule.has_nothing_new()
        exceeded = None
        # A worker's first remine always runs: that tries its store and its budgets.
        if not (is_same and self._has_mined):
            async with AsyncExitStack() as running:
                copying = hand_over(self._access, local, self._options, self._show_copying)
                async with copying as handover:
                    self._schedule.note_try(events)
                    launch = run_gently(run_job, handover.snapshot)
                    child = await running.enter_async_context(launch)
                job = Job(handover, others, previous, events, request, self._keeps_all, corrections)
                packed, exceeded = await in_thread(self._follow_job, child, job)
            self._has_mined = not exceeded
            if not is_same and not await self._publish(packed):
                log.info("dropped a remine, since another worker has led meanwhile")
                return
        seconds = time.monotonic() - started
        if is_same:
            self._metrics.remines_skipped.inc()
        else:
            self._metrics.remine_time.observe(seconds)
        if exceeded:
            log.error("%s", exceeded)
            self._metrics.remine_failures.inc()
        self.report = RemineReport(error=exceeded, answered=request, seconds=round(seconds, 2))

    async def _publish(self, packed: bytes) -> bool:
        self.report.state, self.report.error = "publishing", None
        await until(lambda: self._assignment.lease.covers(_LEADERS_SHARD) or self._is_deposed())
        return not self._is_deposed() and await self._feed.publish(packed)

    async def _wait_for_sent_events(self) -> None:
        """So that the rules reflect them. Those behind an open transaction are not sent yet."""
        offsets, roster = self._clients.offsets, self._roster
        ends = await offsets.ends("events", await offsets.partitions("events"))
        await self._wait_until_read("events", ends, roster.gather_intake_offsets)
        ends = await offsets.ends("shards", range(roster.shard_count))
        await self._wait_until_read("shards", ends, roster.gather_shard_offsets)

    async def _wait_until_read(
        self, topic: str, ends: dict[int, int], gather_offsets: Callable[[], dict[int, int]]
    ) -> None:
        name, log_at = self._clients.options.topic(topic), time.monotonic() + _LONG_WAIT_SECONDS
        while True:
            if self._is_deposed():
                raise ShardUnavailable("another worker now leads")
            read = gather_offsets()
            if not (behind := [n for n, end in ends.items() if read.get(n, -1) < end]):
                self.report.waiting_for = None
                return
            self.report.waiting_for = (
                f"partition {behind[0]} of {name} to be read up to offset {ends[behind[0]]:,}"
            )
            if time.monotonic() > log_at:
                log_at += 6 * _LONG_WAIT_SECONDS
                log.info("the remine waits for %s", self.report.waiting_for)
            await asyncio.sleep(0.02)

    def _show_copying(self, done: float) -> None:
        self.report.progress = round(_COPYING_SHARE * done, 2)

    def _follow_job(self, child: Child, job: Job) -> tuple[bytes, str | None]:
        child.send(job)
        while isinstance(answer := child.receive(), float):
            self.report.progress = round(_COPYING_SHARE + (1 - _COPYING_SHARE) * answer, 2)
        if isinstance(answer, Failure):
            raise answer.as_error()
        packed, exceeded = answer
        return packed, exceeded
