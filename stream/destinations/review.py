"""Finds the open alerts that a destination is due, though the alerts topic has nothing new.

One that was passed over is sent once its risk has risen or live readings bear it out.
One that nobody has answered is sent again.
"""

import time
from collections import deque
from collections.abc import Iterator

import msgspec

from qarma.core.alerts.messages import Alert, decode_alert, encode_alert
from qarma.stream.background import Pacer
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.feed import read_head
from qarma.stream.destinations.marks import DUE, TOO_OLD, WARNING, Marks
from qarma.stream.destinations.parcels import Parcel
from qarma.stream.destinations.sorting import has_only_old_readings
from qarma.stream.shards.access import ShardAccess
from qarma.stream.shards.published_rules import PublishedRules

_CHECKED_AT_ONCE = 100  # old alerts, whose machines' latest readings are looked at


class Review:
    def __init__(
        self,
        destination: Destination,
        marks: Marks,
        access: ShardAccess,
        rules: PublishedRules,
    ) -> None:
        self._destination, self._marks = destination, marks
        self._access, self._rules = access, rules
        self._unchecked: deque[str] = deque()
        self._live: set[str] = set()  # the old alerts that live readings have borne out

    async def list_due(self) -> list[Parcel]:
        """May raise `ShardUnavailable`."""
        now, answered = time.time(), self._rules.decided.acknowledgements
        waits = [route.remind_after for route in self._destination.routes if route.remind_after]
        latest = now - min(waits) if waits else 0
        wanted = {
            name
            for name, mark in self._marks.items()
            if mark < latest and not (name.startswith(WARNING) or (mark > 0 and name in answered))
        }
        if not wanted:
            return []
        still_open = {read_head(own).id: own for own in await self._access.fetch_packed_alerts()}
        await self._check_old({n: own for n, own in still_open.items() if n in wanted})
        parcels, pacer = list[Parcel](), Pacer()
        for name in wanted & still_open.keys():
            if self._marks[name] != TOO_OLD or name in self._live:
                parcels += self._offer(decode_alert(still_open[name]), now)
                await pacer.rest()
        return parcels

    async def _check_old(self, still_open: dict[str, bytes]) -> None:
        old = [name for name in still_open if self._marks[name] == TOO_OLD]
        self._live.intersection_update(old)
        self._unchecked = self._unchecked or deque(old)
        for _ in range(min(len(self._unchecked), _CHECKED_AT_ONCE)):
            name = self._unchecked.popleft()
            if name in still_open and await self._is_live(decode_alert(still_open[name])):
                self._live.add(name)

    async def _is_live(self, alert: Alert) -> bool:
        if await has_only_old_readings(self._access, alert.entity, self._destination.max_age):
            return False
        # The list may date from before that reading.
        return any(own.id == alert.id for own in await self._access.fetch_open_alerts(alert.entity))

    def _offer(self, alert: Alert, now: float) -> Iterator[Parcel]:
        decided, told = self._rules.decided, self._marks[alert.id]
        if self._destination.sender.takes != "summary":  # as programs know it from Kafka
            alert = msgspec.structs.replace(alert, arrived=None, taken_over=None)
        is_answered = alert.id in decided.acknowledgements or alert.id in decided.closed
        is_open = not (is_answered or decided.is_snoozed(alert.entity, now))
        routes = self._destination.find_routes("alerts", alert)
        waits = [own.remind_after for own in routes if own.has_risk(alert.risk)]
        if told == DUE or (told < 0 and is_open and waits):
            yield Parcel("firing", alert.entity, alert.id, encode_alert(alert), arrived=now)
        elif told > 0 and is_open and any(wait and now - told >= wait for wait in waits):
            yield Parcel("reminder", alert.entity, alert.id, encode_alert(alert), number=int(told))
