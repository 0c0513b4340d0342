"""Fetches what lies in shards, from this worker or over HTTP from the one that has them."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import aiohttp
import orjson

from qarma.core.base.errors import QarmaError
from qarma.core.histories.segments import unpack_segment
from qarma.core.histories.table import Histories
from qarma.state.retention import expire
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot, framed, packed_blocks
from qarma.stream.intake.batching import shard_of
from qarma.stream.shards.journal import Journal
from qarma.stream.worker import Worker

_TIMEOUT = aiohttp.ClientTimeout(connect=3, sock_read=120)


class ShardUnavailable(QarmaError):
    """A shard is between workers, or its worker does not answer. Trying again soon may work."""


class Peers:
    def __init__(self, worker: Worker, journal: Journal) -> None:
        self._worker, self._journal = worker, journal
        token = worker.settings.token()
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}

    def local(self, number: int) -> Shard:
        if not self._worker.owns(number):
            raise ShardUnavailable(f"shard {number} is not ready on this worker")
        return self._worker.shards[number]

    async def snapshot(self) -> Snapshot:
        """Of all shards, or not at all."""
        snapshot = Snapshot(self._worker.database.folder)
        try:
            for number in self._numbers():
                if self._worker.owns(number):
                    async for block in self.local_blocks(number):
                        snapshot.file.write(block)
                else:
                    async with self._get(number, "snapshot") as response:
                        async for data in response.content.iter_any():
                            snapshot.file.write(data)
            snapshot.file.flush()
        except BaseException:
            snapshot.close()
            raise
        return snapshot

    async def local_blocks(self, number: int) -> AsyncIterator[bytes]:
        shard = self.local(number)
        await self.expire(shard)
        # Or a rebuild could fire the rules of this snapshot on the very histories that made them.
        await self._journal.flush(shard)
        for block in packed_blocks(shard):
            yield framed(block)
            await asyncio.sleep(0)
            if self.local(number) is not shard:
                break
        if self.local(number) is not shard:
            raise ShardUnavailable(f"shard {number} was rebuilt during the snapshot")

    async def expire(self, shard: Shard) -> None:
        worker = self._worker
        if worker.settings.retain and worker.holds(shard):
            for _ in expire(shard, worker.settings.retain, worker.latest_times(), time.time()):
                await asyncio.sleep(0)
                if not worker.holds(shard):
                    return

    async def histories(self, entity: str, limit: int) -> Histories:
        """An entity's histories, the latest first."""
        self._numbers()
        number = shard_of(entity, self._worker.shard_count)
        if self._worker.owns(number):
            return self.local(number).recent(entity, limit)
        async with self._get(number, "histories", entity=entity, limit=limit) as response:
            return unpack_segment(await response.read())

    async def open_alerts(self, entity: str | None = None) -> list[dict[str, Any]]:
        numbers = self._numbers()
        alerts: list[dict[str, Any]] = []
        for number in numbers if entity is None else [shard_of(entity, len(numbers))]:
            if self._worker.owns(number):
                alerts += map(orjson.loads, self.local(number).open_alerts(entity))
            else:
                wanted = {} if entity is None else {"entity": entity}
                async with self._get(number, "alerts", **wanted) as response:
                    alerts += orjson.loads(await response.read())
        return alerts

    def _numbers(self) -> range:
        if not self._worker.shard_count:
            raise ShardUnavailable(self._worker.waits.problem or "starting")
        return range(self._worker.shard_count)

    @asynccontextmanager
    async def _get(
        self, number: int, what: str, **query: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        owner = self._worker.owners().get(number)
        if owner is None or owner.worker == self._worker.name:
            raise ShardUnavailable(f"no worker has shard {number} ready")
        url = f"http://{owner.address}/internal/{owner.worker}/{number}/{what}"
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT, headers=self._headers) as session,
                session.get(
                    url, params=query, raise_for_status=True, allow_redirects=False
                ) as response,
            ):
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = getattr(error, "status", None) or type(error).__name__
            raise ShardUnavailable(
                f"the worker at {owner.address} did not give shard {number} ({cause}); all workers "
                "need the same token, and an --advertise address that the others can reach"
            ) from None
