"""Builds a worker from its parts, starts them in order, and stops them."""

import asyncio
import gc
import signal
import sys
from collections.abc import Mapping
from contextlib import aclosing
from functools import partial

from qarma.core.histories.outcomes import is_evidence
from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.shard import Shard
from qarma.stream.background import Tasks, in_thread
from qarma.stream.destinations.courier import Depot
from qarma.stream.destinations.delivery import Delivery
from qarma.stream.destinations.wording import Writer
from qarma.stream.governance.correction_service import CorrectionService
from qarma.stream.governance.dating import AnswerDates
from qarma.stream.governance.decision_log import DecisionLog
from qarma.stream.governance.deployment import Deployment, decide_at_start
from qarma.stream.intake.batching import Batcher
from qarma.stream.intake.consumer import Intake, IntakeProgress
from qarma.stream.intake.gaps import GapFinder
from qarma.stream.intake.reading import MessageReader
from qarma.stream.intake.registry.schemas import Schemas
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.messages import Heartbeat
from qarma.stream.logs import log
from qarma.stream.membership.assignment import Assignment
from qarma.stream.membership.control import ControlTopic
from qarma.stream.membership.losses import Losses
from qarma.stream.membership.monitor import Monitor, watch_login
from qarma.stream.membership.roster import JoinedService, Roster
from qarma.stream.membership.startup_checks import create_topics, join_service
from qarma.stream.membership.totals import Totals
from qarma.stream.metrics import Metrics
from qarma.stream.queries.monthly_record import MonthlyRecords
from qarma.stream.queries.past_alerts import PastAlerts
from qarma.stream.queries.service import Queries
from qarma.stream.queries.status import StatusReporter
from qarma.stream.remine.answering import Answerer
from qarma.stream.remine.publishing import RuleFeed
from qarma.stream.remine.scheduler import Reminer
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.access import ShardAccess
from qarma.stream.shards.agent import Agent
from qarma.stream.shards.app import ShardApp
from qarma.stream.shards.closing import end_closed_alerts
from qarma.stream.shards.compiling import compile_agent_kernels
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.journal import Journal
from qarma.stream.shards.published_rules import PublishedRules
from qarma.stream.shards.restore import Restorer
from qarma.stream.shards.retention import Retention
from qarma.stream.shards.screeners import Screeners
from qarma.stream.shards.silence_watch import SilenceWatch
from qarma.stream.shards.wrong_clocks import WrongClocks
from qarma.stream.web.server import open_listener, serve_site
from qarma.stream.web.site import Site

_STOP_SECONDS = 2.5  # for each step of stopping


def serve(
    settings: ServiceOptions,
    options: Options,
    database: Database,
    labels: Mapping[str, str],
    saved: Deployment | None,
) -> None:
    """Run until SIGTERM or SIGINT; or raise the error that ended the service.

    `saved` is the alert set that `--rules` names.
    """

    async def run() -> None:
        listener = await open_listener(settings)
        worker = _Worker(settings, options, database, labels, listener.address)
        async with (
            aclosing(worker.clients),
            serve_site(worker.app.web_app, listener, settings, worker.site),
        ):
            log.info("the rules page is at http://%s/", listener.address)
            await worker.run(saved)

    # A batch makes many short-lived objects, and the collector would walk them again and again.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
    # Faust fetches on a thread of its own, which would wait 5 ms for the GIL at every step.
    sys.setswitchinterval(0.001)
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    # Not `asyncio.run`, which would wait for the Kafka clients' tasks while a broker is down.
    loop.run_until_complete(run())


class _Worker:
    """Only wiring. Each part owns its state, is handed what it uses, and never sees this object."""

    def __init__(
        self,
        settings: ServiceOptions,
        options: Options,
        database: Database,
        labels: Mapping[str, str],
        address: str,
    ) -> None:
        name, metrics = database.identity.worker, Metrics()
        self._settings, self._data_options, self._database = settings, options.data, database
        self._tasks = Tasks()
        self.clients = clients = Clients(settings)

        self._roster = roster = Roster(name, address, self._make_heartbeat)
        self._assignment = assignment = Assignment()
        self._losses = losses = Losses(database, settings)
        self._control = ControlTopic(clients, roster, settings.data_dir)
        self._monitor = Monitor(clients, roster)
        self._intake_progress = progress = IntakeProgress()
        self._vocabulary = Vocabulary(settings.max_distinct_items)
        schemas = Schemas(settings) if settings.schema_registry else None
        self._reader = MessageReader(options.data, schemas)

        self._held = held = HeldShards(assignment)
        self._rules = rules = PublishedRules(options)
        self._clocks = clocks = WrongClocks()
        self._retention = retention = Retention(settings, options.data, held, roster, rules, clocks)
        self._screeners = screeners = Screeners(options.data, held, roster, rules.decided)
        self._silence = SilenceWatch(options.data, held, roster, rules, screeners, retention)
        self._journal = Journal(name, clients, held, metrics)
        agent = Agent(
            clients, held, rules, screeners, retention, clocks, losses, settings.derive_cache
        )
        open_shard = partial(
            Shard, database, is_evidence=partial(is_evidence, options=options.data)
        )
        restorer = Restorer(
            database,
            open_shard,
            clients,
            assignment,
            held,
            agent,
            self._vocabulary,
            losses,
            self._tasks,
        )
        self.app = ShardApp(settings, roster, assignment, held, restorer, agent, self._journal)
        access = ShardAccess(
            roster,
            held,
            self._journal,
            screeners,
            retention,
            self._silence,
            clients.waits,
            database.folder,
            settings.token(),
        )

        page_url, horizon = settings.page_url or f"http://{address}", options.horizon
        writer = Writer(page_url, options.zone, str(horizon or ""), labels)
        depot = Depot(options.data, self._journal, access, roster, rules, writer)
        self._delivery = Delivery(settings, clients, held, metrics, depot)

        self._decisions = DecisionLog(clients, roster, rules, database)
        self._past_alerts = past_alerts = PastAlerts(clients, database, rules.decided)
        queries = Queries(options.alerts, labels, rules, roster, access, clients, past_alerts)
        self._governance = CorrectionService(options, queries, self._decisions, clients.waits)
        self._dates = AnswerDates(queries, self._decisions)

        self._feed = RuleFeed(name, clients, rules)
        self._reminer = Reminer(
            settings,
            options,
            clients,
            self._control,
            roster,
            assignment,
            access,
            self._feed,
            metrics,
            self._dates.update,
        )

        self._status = StatusReporter(
            settings,
            options.data,
            clients.waits,
            roster,
            self._monitor,
            assignment,
            held,
            progress,
            rules,
            database.size,
        )
        self.site = Site(
            name,
            options.data,
            queries,
            self._status,
            access,
            metrics,
            Totals(roster),
            self._reminer.request,
            self._governance,
            Answerer(access, options),
            MonthlyRecords(settings, options.data, queries, access),
        )

    async def run(self, saved: Deployment | None) -> None:
        tasks = self._tasks
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, tasks.end)
        tasks.start(self._start(saved))
        tasks.start(self._status.log_lasting_problems())
        try:
            await tasks.ended
            log.info("stopping")
            self._assignment.give_up()
            await self._journal.flush_all(_STOP_SECONDS)
        finally:
            self._held.release_all()
            await asyncio.gather(tasks.cancel(_STOP_SECONDS), self.app.stop(_STOP_SECONDS))

    async def _start(self, saved: Deployment | None) -> None:
        tasks, clients = self._tasks, self.clients
        compiling = tasks.start(in_thread(compile_agent_kernels))
        shards = await create_topics(clients)
        tasks.start(watch_login(clients))
        shape = self._data_options.shape()
        service = await join_service(clients, self._database, shards, shape)
        self._roster.join(service)
        tasks.start(self._control.listen())
        tasks.start(self._monitor.run())
        await compiling
        tasks.start(self._feed.follow())
        tasks.start(self._decisions.follow())
        # No batch may pass before the rules are there.
        await self._feed.caught_up.wait()
        await self._decisions.caught_up.wait()
        await self._control.has_name.wait()
        await decide_at_start(self._decisions, self._rules, saved, self._settings.promote)
        await self._delivery.note_start()
        self._governance.is_open.set()
        for work in (
            self._control.announce(),
            self._make_intake(service).run(),
            self._journal.send_alerts(),
            self._delivery.run(),
            self._journal.keep_checkpoints(self._settings.checkpoint_after),
            self._reminer.run(),
            self._governance.list_learned_sets(self._reminer.is_leader),
            self._dates.run(self._reminer.is_leader),
            self._screeners.run(),
            self._retention.run(),
            self._silence.run(),
            self._past_alerts.follow(),
            end_closed_alerts(self._held, self._rules.decided),
            self.app.raise_on_failure(),
        ):
            tasks.start(work)
        await self.app.start()

    def _make_intake(self, service: JoinedService) -> Intake:
        clients, roster = self.clients, self._roster
        batcher = Batcher(
            self._data_options,
            service.shard_count,
            self._vocabulary,
            clients.sender.limit,
            self._reader,
        )
        gaps = GapFinder(clients.offsets, roster, service, self._losses)
        return Intake(
            roster.name,
            clients,
            batcher,
            gaps,
            self._intake_progress,
            self._monitor.has_unassigned_partition,
        )

    def _make_heartbeat(self) -> Heartbeat:
        wrong_clocks, of_clocks = self._clocks.summarise()
        return Heartbeat(
            worker=self._roster.name,
            address=self._roster.address,
            generation=self._assignment.generation,
            shards=self._held.make_reports(),
            intake=self._intake_progress.offsets,
            requested=self._control.last_request,
            remine=self._reminer.report,
            rules_version=self._rules.model.summary.version,
            lost=self._losses.count,
            notices=[*self.clients.notices, *self._vocabulary.notices],
            decisions=self._decisions.offset,
            warnings=[*of_clocks, *self._retention.warnings, *self._delivery.warnings],
            wrong_clocks=wrong_clocks,
            silences=self._silence.summary,
            intake_problem=self._intake_progress.problem,
            destinations=self._delivery.report(),
        )
