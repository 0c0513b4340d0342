"""Runs the couriers while this worker holds the first shard, which has their ledgers."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack

from qarma.core.alerts.alert_states import AlertState
from qarma.core.rules.wording import count_things
from qarma.state.deliveries import Ledger
from qarma.state.shard import Shard
from qarma.stream.answers.status import DestinationStatus
from qarma.stream.background import Tasks, in_thread
from qarma.stream.destinations.alertmanager import Alertmanager
from qarma.stream.destinations.catalog import Destination, check_targets, list_destinations
from qarma.stream.destinations.courier import Courier, Depot
from qarma.stream.destinations.ledgers import match_ledgers
from qarma.stream.destinations.sorting import was_old
from qarma.stream.kafka.clients import Clients
from qarma.stream.metrics import Metrics
from qarma.stream.routing import OF_ALERTS, Route
from qarma.stream.settings import DeliveryOptions
from qarma.stream.shards.held import HeldShards

_SHARD = 0
_SECONDS_SHOWN = 3 * 86400  # so that what happened on a weekend is seen after it


class Delivery:
    def __init__(
        self,
        settings: DeliveryOptions,
        clients: Clients,
        held: HeldShards,
        metrics: Metrics,
        depot: Depot,
    ) -> None:
        self._clients, self._held, self._depot = clients, held, depot
        self._max_age, page_url = settings.max_alert_age, depot.writer.page_url
        self._destinations = list_destinations(settings, depot.writer)
        check_targets(self._destinations, depot.options)
        self._managers = [Alertmanager(url, page_url, metrics) for url in settings.alertmanager]
        self._destinations += [
            Destination(own.name, url, own, [Route(about=OF_ALERTS)], self._max_age)
            for url, own in zip(settings.alertmanager, self._managers, strict=True)
        ]
        self._ends: dict[int, int] = {}
        self._couriers: dict[str, Courier] = {}  # by the key of its ledger
        self.warnings: list[str] = []

    def report(self) -> list[DestinationStatus]:
        return [courier.report() for courier in self._couriers.values()]

    async def note_start(self) -> None:
        """Before this worker sends an alert: a new destination gets those from here on."""
        if self._destinations:
            offsets = self._clients.offsets
            self._ends = await offsets.ends("alerts", await offsets.partitions("alerts"))

    async def run(self) -> None:
        await asyncio.gather(
            self._lead(),
            *(
                own.keep_open(self._list_alerting_shards, self._is_recent, self._clients.notices)
                for own in self._managers
            ),
        )

    async def _lead(self) -> None:
        hashes = [await in_thread(own.hash_address) for own in self._destinations]
        while True:
            shard = self._held.get(_SHARD)
            if shard is None or not self._depot.journal.may_deliver(shard):
                await asyncio.sleep(0.1)
                continue
            keys, changes = match_ledgers(hashes, shard.deliveries.ledgers, self._ends, time.time())
            self._depot.journal.store_deliveries(shard, changes)
            await self._deliver_from(shard, keys)

    async def _deliver_from(self, shard: Shard, keys: list[str]) -> None:
        tasks = Tasks()
        async with AsyncExitStack() as readers:
            try:
                for key, destination in zip(keys, self._destinations, strict=True):
                    reader = await readers.enter_async_context(self._clients.make_reader())
                    self._couriers[key] = Courier(destination, key, shard, reader, self._depot)
                    tasks.start(self._couriers[key].run())
                while self._held.holds(shard):
                    self._tell(shard)
                    if (await asyncio.wait([tasks.ended], timeout=0.25))[0]:
                        tasks.ended.result()
            finally:
                self._couriers = {}
                self._tell(shard)
                await tasks.cancel(timeout=1)

    def _tell(self, shard: Shard) -> None:
        since, ledgers = time.time() - _SECONDS_SHOWN, shard.deliveries.ledgers
        self.warnings = [
            warning
            for key, own in self._couriers.items()
            for warning in _warn(own, ledgers[key], since)
        ]
        skipping = [
            f"{own.destination.name} has skipped some alerts, because their readings were older "
            "than --max-alert-age when they came"
            for key, own in self._couriers.items()
            if ledgers[key].last_skipped > since
        ]
        self._clients.notices.replace(self, [*self.warnings, *skipping])

    def _list_alerting_shards(self) -> list[Shard]:
        """While Kafka is down the lease lapses, yet open alerts must not expire."""
        return self._held.list_all() if self._clients.waits.problem else self._held.list_leased()

    def _is_recent(self, state: AlertState) -> bool:
        """Whether any reading that has kept an alert open was no older than the limit."""
        last = (state.last_firing[0] if state.last_firing else None) or 0
        arrived = max(state.opened_at, state.clock.arrived if state.clock else 0)
        first = (state.opener[0] if state.opener else None) or 0
        return state.is_misdated or not all(
            was_old(moment + self._depot.window, came, self._max_age)
            for moment, came in ((first, state.opened_at), (last, arrived))
        )


def _warn(courier: Courier, ledger: Ledger, since: float) -> Iterator[str]:
    name = courier.destination.name
    if problem := courier.report().problem:
        yield f"cannot deliver to {name} ({problem}); trying again"
    for latest in [own for own in ledger.latest_set_aside[:1] if own.time > since]:
        yield (
            f"{name} refused {latest.what} ({latest.cause}); "
            f"{count_things(ledger.set_aside, 'message is', 'messages are')} set aside"
        )
    if ledger.last_lost > since:
        yield f"some alerts aged out of the alerts topic before {name} had them"
