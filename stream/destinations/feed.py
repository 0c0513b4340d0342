"""Reads the alerts topic for one destination, from its position and without repeats."""

import time
from collections import OrderedDict, defaultdict
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import msgspec
from pyroaring import BitMap64

from qarma.state.deliveries import Ledger
from qarma.stream.answers.alerts import read_sent_alert
from qarma.stream.background import Pacer
from qarma.stream.destinations.parcels import Parcel
from qarma.stream.kafka.messages import ARRIVED
from qarma.stream.kafka.reader import Reader

# A repeat follows within seconds of a failover, so it is never further from its first than a storm.
_REMEMBERED = 50_000
_PARTITION_SECONDS = 10  # between two looks for new partitions


class Head(msgspec.Struct, frozen=True):
    """As much of an alert as it takes to tell it from others."""

    id: str
    status: str


read_head = msgspec.json.Decoder(Head).decode


class Feed:
    def __init__(self, reader: Reader, ledger: Ledger) -> None:
        self._reader, self.read_to, self.lost = reader, dict(ledger.read_to), 0
        self._unfinished = defaultdict(
            BitMap64, {n: BitMap64.deserialize(own) for n, own in ledger.unfinished.items()}
        )
        self._seen: OrderedDict[Head, None] = OrderedDict()
        self._ends: dict[int, int] = {}
        self._partitions: list[int] = []
        self._partitions_due = 0.0

    @property
    def unread(self) -> int:
        return sum(max(end - self.read_to.get(n, 0), 0) for n, end in self._ends.items())

    def pack_unfinished(self) -> dict[int, bytes]:
        for offsets in self._unfinished.values():
            offsets.run_optimize()
        return {n: offsets.serialize() for n, offsets in self._unfinished.items() if offsets}

    def hold(self, parcel: Parcel) -> None:
        """Keep it for after a restart, until it is finished."""
        if parcel.source:
            self._unfinished[parcel.source[0]].add(parcel.source[1])

    def finish(self, parcel: Parcel) -> None:
        if parcel.source:
            self._unfinished[parcel.source[0]].discard(parcel.source[1])

    async def recall(self) -> list[Parcel]:
        """Learn what came before the position, and return the parcels that were unfinished."""
        parcels, pacer = [], Pacer()
        for number in await self._reader.partitions("alerts"):
            first, end = await self._reader.bounds("alerts", number)
            stop, wanted = min(self.read_to.get(number, 0), end), self._unfinished.pop(number, ())
            start = max(first, min([stop - _REMEMBERED, *wanted]))
            async for record in self._reader.read("alerts", number, start, stop):
                self._is_new(record)
                if record.offset in wanted and (parcel := _make_parcel(record)):
                    self.hold(parcel)
                    parcels.append(parcel)
                await pacer.rest()
            self.lost += len(wanted) - len(self._unfinished[number])
        return parcels

    async def read(self, most: int) -> AsyncIterator[Parcel]:
        """Those that have come since the last call."""
        reader, pacer = self._reader, Pacer()
        if time.monotonic() >= self._partitions_due:
            self._partitions = await reader.partitions("alerts")
            self._partitions_due = time.monotonic() + _PARTITION_SECONDS
        self._ends = await reader.ends("alerts", self._partitions)
        for number, end in self._ends.items():
            if (start := self.read_to.get(number, 0)) == end:
                continue
            first = (await reader.starts("alerts", [number]))[number]
            self.lost += max(first - start, 0)
            # If the topic has been cut or made anew, `_seen` tells what was delivered.
            start = max(first, start if start < end else 0)
            stop = min(end, start + most)
            async for record in reader.read("alerts", number, start, stop):
                if self._is_new(record) and (parcel := _make_parcel(record)):
                    yield parcel
                await pacer.rest()
            self.read_to[number], most = stop, most - (stop - start)

    def _is_new(self, record: Any) -> bool:
        try:
            head = read_head(record.value or b"")
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            return False  # another program's
        is_new, self._seen[head] = head not in self._seen, None
        if len(self._seen) > _REMEMBERED * max(len(self.read_to), 1):
            self._seen.popitem(last=False)
        return is_new


def _make_parcel(record: Any) -> Parcel | None:
    if not (alert := read_sent_alert(record.value or b"")):
        return None
    arrived = record.timestamp / 1000
    with suppress(ValueError):
        arrived = float(dict(record.headers).get(ARRIVED) or arrived)
    source = record.partition, record.offset
    return Parcel(alert.status, alert.entity, alert.id, record.value, None, arrived, source)
