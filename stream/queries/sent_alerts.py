"""Finds an alert among the open ones, or in the alerts topic."""

from collections.abc import Callable

from qarma.core.alerts.messages import Alert
from qarma.stream.answers.alerts import read_sent_alert
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.reader import Reader
from qarma.stream.shards.access import ShardAccess

# The topic has no index, so a search for an id that is not there must end somewhere.
MOST_SEARCHED = 50_000
_AT_ONCE = 2000


class SentAlerts:
    def __init__(self, clients: Clients, access: ShardAccess) -> None:
        self._clients, self._access = clients, access

    async def find_alert(self, alert_id: str) -> Alert | None:
        return await self._find(alert_id, lambda alert: alert.id == alert_id)

    async def is_open(self, alert_id: str, entity: str) -> bool:
        return any(a.id == alert_id for a in await self._access.fetch_open_alerts(entity))

    async def find_raised_by(self, rule_id: str) -> Alert | None:
        return await self._find(rule_id, lambda a: any(r.id == rule_id for r in a.rules))

    async def _find(self, word: str, is_wanted: Callable[[Alert], bool]) -> Alert | None:
        if still_open := next(filter(is_wanted, await self._access.fetch_open_alerts()), None):
            return still_open
        async with self._clients.make_reader() as reader:
            for partition in await reader.partitions("alerts"):
                if found := await _search_backwards(reader, partition, word.encode(), is_wanted):
                    return found
        return None


async def _search_backwards(
    reader: Reader, partition: int, word: bytes, is_wanted: Callable[[Alert], bool]
) -> Alert | None:
    first, end = await reader.bounds("alerts", partition)
    for stop in range(end, max(first, end - MOST_SEARCHED), -_AT_ONCE):
        records = reader.read("alerts", partition, max(first, stop - _AT_ONCE), stop)
        for message in [r.value async for r in records if word in (r.value or b"")]:
            if (alert := read_sent_alert(message)) and is_wanted(alert):
                return alert
    return None
