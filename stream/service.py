"""Starts a worker's parts in order, and stops them."""

import asyncio
import gc
import logging
import signal
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack

from qarma.core.options import Options
from qarma.state.database import Database
from qarma.state.shard import Shard
from qarma.stream.background import Tasks, in_thread
from qarma.stream.destinations.alertmanager import Alertmanager
from qarma.stream.intake.consumer import Intake
from qarma.stream.kafka.reader import Reader
from qarma.stream.kafka.sender import Sender
from qarma.stream.membership import control
from qarma.stream.membership.monitor import Monitor, watch_login
from qarma.stream.membership.startup_checks import create_topics, join_service
from qarma.stream.membership.status import report_unreadiness
from qarma.stream.remine.publishing import RuleFeed
from qarma.stream.remine.scheduler import Reminer
from qarma.stream.settings import ServiceOptions
from qarma.stream.shards.access import Peers
from qarma.stream.shards.app import ShardApp
from qarma.stream.shards.compiling import warm_up_agent
from qarma.stream.shards.journal import Journal
from qarma.stream.web.server import serving
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")


def serve(
    settings: ServiceOptions, options: Options, database: Database, labels: Mapping[str, str]
) -> None:
    """Run until SIGTERM or SIGINT; or raise the error that ended the service."""
    # A batch makes many short-lived objects, and the collector would walk them again and again.
    gc.freeze()
    gc.set_threshold(200_000, 10, 10)
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    # Not `asyncio.run`, which would wait for the Kafka clients' tasks while a broker is down.
    loop.run_until_complete(_run(Worker(settings, options, database, labels)))


async def _run(worker: Worker) -> None:
    tasks = Tasks()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, tasks.end)
    managers = [Alertmanager(worker, url) for url in worker.settings.alertmanager]

    def on_alerts(shard: Shard, alerts: list[bytes]) -> None:
        for manager in managers:
            manager.add(shard, alerts)

    journal = Journal(worker, on_alerts)
    peers, app = Peers(worker, journal), ShardApp(worker, journal, tasks)
    async with serving(app, worker, peers), AsyncExitStack() as clients:
        log.info("the rules page is at http://%s/", worker.address)
        tasks.start(_start(worker, app, journal, peers, tasks, clients))
        tasks.start(report_unreadiness(worker))
        for manager in managers:
            tasks.start(manager.run())
        try:
            await tasks.ended
            log.info("stopping")
            worker.assigned = None  # the agent takes no more batches
            await journal.flush_all(timeout=2.5)
        finally:
            worker.shards.clear()
            await asyncio.gather(tasks.cancel(2.5), _stop(app))


async def _start(
    worker: Worker,
    app: ShardApp,
    journal: Journal,
    peers: Peers,
    tasks: Tasks,
    clients: AsyncExitStack,
) -> None:
    warming = tasks.start(in_thread(warm_up_agent))
    await create_topics(worker)
    tasks.start(watch_login(worker))
    settings, waits = worker.settings, worker.waits
    worker.sender = await clients.enter_async_context(
        Sender(settings, waits, worker.message_limits)
    )
    worker.offsets = await clients.enter_async_context(Reader(settings, waits, committed=True))
    await join_service(worker)
    feed, listener = RuleFeed(worker), control.Listener(worker)
    tasks.start(listener.run())
    tasks.start(Monitor(worker).run())
    await warming
    tasks.start(feed.follow())
    await feed.caught_up.wait()  # no batch may pass before the rules are there
    await listener.has_name.wait()
    for part in (
        control.announce(worker),
        app.watch_for_failure(),
        Intake(worker).run(),
        journal.send_alerts(),
        journal.keep_checkpoints(),
        Reminer(worker, peers, feed).run(),
        _expire(worker, peers),
    ):
        tasks.start(part)
    await app.start()


async def _expire(worker: Worker, peers: Peers) -> None:
    while worker.settings.retain:
        started = time.monotonic()
        for shard in worker.owned():
            await peers.expire(shard)
        await asyncio.sleep(1 + 20 * (time.monotonic() - started))


async def _stop(app: ShardApp) -> None:
    if app.started:
        await asyncio.wait([asyncio.create_task(app.stop())], timeout=2.5)
