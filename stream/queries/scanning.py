"""The one scan of the store: a snapshot of all shards, which every count reads until it is old."""

import asyncio
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import closing
from functools import cached_property, partial

from qarma.core.alerts.model import Model
from qarma.core.alerts.training import Training, backdate_training
from qarma.core.governance.effective_rules import EffectiveRules
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.derived.plan import derives_anything
from qarma.core.histories.screening.screen import Signs, needs_screening
from qarma.core.histories.table import Histories
from qarma.core.rules.recounts import Recounter
from qarma.state.snapshot import Snapshot, read_snapshot
from qarma.stream.background import in_thread
from qarma.stream.membership.roster import Roster
from qarma.stream.queries.cache import REST_PER_SECOND_OF_WORK, Query, Result
from qarma.stream.shards.access import ShardAccess
from qarma.stream.shards.published_rules import PublishedRules


class Scan:
    """The stored histories, screened and with a model's derived items."""

    def __init__(
        self, snapshot: Snapshot, model: Model, number: int, deployed: dict[Training, float]
    ) -> None:
        self.snapshot, self.number, self._deployed = snapshot, number, deployed
        self._options, self._derivation = model.options, model.derivation

    def suits(self, model: Model) -> bool:
        return (self._options, self._derivation) == (model.options, model.derivation)

    def blocks(self) -> Iterator[Histories]:
        """Those that a deployed set has learned from do not count as having arrived since."""
        return backdate_training(self.read_as_arrived(), self._deployed.items())

    def read_as_arrived(self) -> Iterator[Histories]:
        return read_snapshot(self.snapshot.file.fileno())

    @cached_property
    def recounter(self) -> Recounter:
        return Recounter.of(self.blocks, self._options)


class Scanner:
    """Runs one count at a time."""

    def __init__(self, access: ShardAccess, roster: Roster, rules: PublishedRules) -> None:
        self._access, self._roster, self._rules = access, roster, rules
        self._turn = asyncio.Lock()
        self._scan: Scan | None = None
        self._wanted = 0  # the number of the scan that is recent enough, which may be yet to take
        self._basis, self._size = self._list_basis(), (0, 0)  # as they were when it was wanted
        self._rest_until = 0.0

    def query(self, key: Hashable, model: Model, count: Callable[[Scan], Result]) -> Query[Result]:
        """Its answer may lag behind the events, but never behind a remine or a decision."""
        has_rested = not self._turn.locked() and time.monotonic() > self._rest_until
        if self._list_basis() != self._basis or (
            has_rested and self._measure_store() != self._size
        ):
            self._want_new_scan()
        return Query(key, partial(self._count, model, count), (self._wanted, model.summary.options))

    async def count_now(self, model: Model, count: Callable[[Scan], Result]) -> Result:
        """On the histories as they are now."""
        self._want_new_scan()
        # Shielded, or the next count could close the snapshot under this one's thread.
        return await asyncio.shield(self._count(model, count))

    def _want_new_scan(self) -> None:
        self._wanted += 1
        self._basis, self._size = self._list_basis(), self._measure_store()

    def _list_basis(self) -> tuple[EffectiveRules, int]:
        return self._rules.effective, self._rules.decided.record.changes

    def _list_deployed(self) -> dict[Training, float]:
        """What each deployed set has learned from, and when it was first deployed."""
        return {
            training: adopted.time
            for adopted in reversed(self._rules.decided.sets)
            for target in adopted.kept.targets
            if (training := target.to_alert_set(0, {}, 0.0).training)
        }

    def _measure_store(self) -> tuple[int, int]:
        reports = self._roster.gather_reports().values()
        return sum(each.events for each in reports), sum(each.histories for each in reports)

    async def _count(self, model: Model, count: Callable[[Scan], Result]) -> Result:
        async with self._turn:
            started, scan, wanted = time.monotonic(), self._scan, self._wanted
            if scan is None or scan.number < wanted or not scan.suits(model):
                scan = Scan(await self._take_snapshot(model), model, wanted, self._list_deployed())
                if self._scan:
                    self._scan.snapshot.close()
                self._scan, self._rest_until = scan, started
            result = await in_thread(count, scan)
            self._rest_until += (time.monotonic() - started) * REST_PER_SECOND_OF_WORK
            return result

    async def _take_snapshot(self, model: Model) -> Snapshot:
        snapshot, options = await self._access.take_snapshot(), model.options
        corrections, derives = (
            self._rules.decided.corrections,
            derives_anything(options, model.derivation),
        )
        signs = (Signs.of(block, options) for block in read_snapshot(snapshot.file.fileno()))
        if not (derives or await in_thread(needs_screening, signs, options, corrections)):
            return snapshot
        how = options, model.derivation, None, corrections
        with closing(snapshot):
            return await in_thread(
                snapshot.transform, lambda shard: derive_everything(shard, *how).histories
            )
