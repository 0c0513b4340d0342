"""Fetches what lies in shards, from this worker or over HTTP from the one that has them."""

from collections.abc import AsyncIterator, Container
from contextlib import asynccontextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import aiohttp
import msgspec

from qarma.core.alerts.messages import Near
from qarma.core.alerts.silence import Silences
from qarma.core.base.errors import QarmaError
from qarma.core.histories.segments import unpack_segment
from qarma.core.histories.table import Histories
from qarma.state.entity_names import scan_entities
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot, framed, packed_blocks
from qarma.stream.answers.alerts import ListedAlert, read_alert
from qarma.stream.background import Pacer
from qarma.stream.intake.batching import shard_of
from qarma.stream.kafka.waits import Waits
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.held import HeldShards
from qarma.stream.shards.journal import Journal
from qarma.stream.shards.retention import Retention
from qarma.stream.shards.screeners import Screeners
from qarma.stream.shards.silence_watch import SilenceWatch

_TIMEOUT = aiohttp.ClientTimeout(connect=3, sock_read=120)
# Of each shard. Where every part that is made is an entity, all names would fill the memory.
_MOST_LISTED = 250_000


class ShardUnavailable(QarmaError):
    """A shard is between workers, or its worker does not answer. Trying again soon may work."""


class Owner(NamedTuple):
    """Another worker, and the shards that are wanted of it."""

    worker: str
    address: str
    shards: list[int]
    headers: dict[str, str]

    @property
    def url(self) -> str:
        return f"http://{self.address}/internal/{self.worker}"

    def explain(self, error: Exception) -> ShardUnavailable:
        cause = getattr(error, "status", None) or type(error).__name__
        return ShardUnavailable(
            f"the worker at {self.address} did not give shard {self.shards[0]} ({cause}); all "
            "workers need the same token, and an --advertise address that the others can reach"
        )


class ShardAccess:
    def __init__(
        self,
        roster: Roster,
        held: HeldShards,
        journal: Journal,
        screeners: Screeners,
        retention: Retention,
        silence: SilenceWatch,
        waits: Waits,
        folder: Path,
        token: str | None,
    ) -> None:
        self._roster, self._held, self._journal = roster, held, journal
        self._retention, self._waits, self.folder = retention, waits, folder
        self.silence, self._screeners = silence, screeners
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def is_local(self, number: int) -> bool:
        return self._held.get_owned(number) is not None

    def get_local(self, number: int) -> Shard:
        if (shard := self._held.get_owned(number)) is None:
            raise ShardUnavailable(f"shard {number} is not ready on this worker")
        return shard

    async def take_snapshot(self) -> Snapshot:
        """Of all shards, or not at all."""
        snapshot = Snapshot(self.folder)
        try:
            for number in self._list_shards():
                if self.is_local(number):
                    async for block in self.read_local_blocks(number):
                        snapshot.file.write(block)
                else:
                    async with self._ask_owner(number, "snapshot") as response:
                        async for data in response.content.iter_any():
                            snapshot.file.write(data)
                snapshot.end_shard()
            snapshot.file.flush()
        except BaseException:
            snapshot.close()
            raise
        return snapshot

    def locate_shards(self) -> tuple[list[int], list[Owner]]:
        """Those of this worker, and who has the others."""
        local, others = [], dict[str, Owner]()
        for number in self._list_shards():
            if self.is_local(number):
                local.append(number)
            else:
                owner = self._find_owner(number)
                others.setdefault(owner.worker, owner._replace(shards=[])).shards.append(number)
        return local, list(others.values())

    async def settle_local(self, number: int) -> Shard:
        """Bring a shard up to date for a snapshot."""
        shard = self.get_local(number)
        await self._screeners.correct(shard)
        await self._retention.expire(shard)
        # Or a rebuild could fire the rules of this snapshot on the very histories that made them.
        await self._journal.flush(shard)
        return shard

    async def read_local_blocks(self, number: int) -> AsyncIterator[bytes]:
        shard, pacer = await self.settle_local(number), Pacer()
        for block in packed_blocks(shard):
            yield framed(block)
            await pacer.rest()
            if self.get_local(number) is not shard:
                break
        if self.get_local(number) is not shard:
            raise ShardUnavailable(f"shard {number} was rebuilt during the snapshot")

    async def fetch_histories(self, entity: str, limit: int) -> Histories:
        """An entity's histories, the latest first."""
        self._list_shards()
        number = shard_of(entity, self._roster.shard_count)
        if self.is_local(number):
            return self.get_local(number).recent(entity, limit)
        async with self._ask_owner(number, "histories", entity=entity, limit=limit) as response:
            return unpack_segment(await response.read())

    async def list_local_entities(self, number: int) -> list[str]:
        names, pacer = [], Pacer()
        for name in islice(scan_entities(self.get_local(number).database, number), _MOST_LISTED):
            names.append(name)
            await pacer.rest()
        self.get_local(number)  # if the shard has gone meanwhile, names are missing
        return names

    async def fetch_entities(self) -> tuple[list[str], bool]:
        """The names of those that have histories, and whether that is all of them."""
        parts = []
        for number in self._list_shards():
            if self.is_local(number):
                parts.append(await self.list_local_entities(number))
            else:
                async with self._ask_owner(number, "entities") as response:
                    parts.append(msgspec.msgpack.decode(await response.read(), type=list[str]))
        return [name for part in parts for name in part], max(map(len, parts)) < _MOST_LISTED

    async def fetch_open_alerts(self, entity: str | None = None) -> list[ListedAlert]:
        return list(map(read_alert, await self.fetch_packed_alerts(entity)))

    async def fetch_packed_alerts(self, entity: str | None = None) -> list[bytes]:
        """The open alerts, each as its JSON, for a reader that needs only a few of them whole."""
        numbers = self._list_shards()
        alerts: list[bytes] = []
        for number in numbers if entity is None else [shard_of(entity, len(numbers))]:
            if self.is_local(number):
                alerts += self.get_local(number).open_alerts(entity)
            else:
                wanted = {} if entity is None else {"entity": entity}
                async with self._ask_owner(number, "alerts", **wanted) as response:
                    body = await response.read()
                alerts += map(bytes, msgspec.json.decode(body, type=list[msgspec.Raw]))
        return alerts

    async def fetch_near(self, rule_ids: Container[str | None]) -> list[Near]:
        """The entities that are close to an alert by one of these rules, the most urgent first."""
        near: list[Near] = []
        for number in self._list_shards():
            if self.is_local(number):
                near += self.get_local(number).list_near()
            else:
                async with self._ask_owner(number, "near") as response:
                    near += msgspec.msgpack.decode(await response.read(), type=list[Near])
        near = [own for own in near if own.risk_rule in rule_ids]
        return sorted(near, key=lambda own: own.urgency, reverse=True)

    async def fetch_silences(self) -> Silences:
        """Of all shards, with all names."""
        found = Silences()
        for number in self._list_shards():
            if self.is_local(number):
                found = found.join(self.silence.get_silences(number))
            else:
                async with self._ask_owner(number, "silences") as response:
                    found = found.join(msgspec.msgpack.decode(await response.read(), type=Silences))
        return found

    def _list_shards(self) -> range:
        if not self._roster.shard_count:
            raise ShardUnavailable(self._waits.problem or "starting")
        return range(self._roster.shard_count)

    def _find_owner(self, number: int) -> Owner:
        owner = self._roster.find_owners().get(number)
        if owner is None or owner.worker == self._roster.name:
            raise ShardUnavailable(f"no worker has shard {number} ready")
        return Owner(owner.worker, owner.address, [number], self._headers)

    @asynccontextmanager
    async def _ask_owner(
        self, number: int, what: str, **query: str | int
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        owner = self._find_owner(number)
        url = f"{owner.url}/{number}/{what}"
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, headers=self._headers) as session,
                session.get(
                    url, params=query, raise_for_status=True, allow_redirects=False
                ) as response,
            ):
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise owner.explain(error) from None
