"""Watches the cluster: measures the lag, and finds what is wrong even if no write fails."""

import asyncio
import time
from collections import deque
from collections.abc import Hashable, Iterable, Iterator

from kafka.errors import UnknownTopicOrPartitionError

from qarma.core.base.errors import InputError, QarmaError
from qarma.state.tally import offset_of
from qarma.stream.background import until
from qarma.stream.kafka import admin
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.failures import Unreachable, explain, raise_if_refusal
from qarma.stream.kafka.messages import ShardReport
from qarma.stream.kafka.oauth import NoToken
from qarma.stream.kafka.reader import Cluster, Reader
from qarma.stream.membership.roster import Roster
from qarma.stream.membership.topic_checks import note_settings

_SETTINGS_SECONDS = 60
_CONFIRM_SECONDS = 6  # one broker's view may be stale, so a grave finding must last
_STALL_SECONDS = 20  # well over a takeover
_LOGIN_SECONDS = 3


class Monitor:
    def __init__(self, clients: Clients, roster: Roster) -> None:
        self._clients, self._roster, self._topic = clients, roster, clients.options.topic
        self.event_ends: dict[int, int] = {}
        self.shard_ends: dict[int, int] = {}
        self.stall: str | None = None
        self.open_transaction: str | None = None
        self._event_counts: deque[tuple[float, int]] = deque(maxlen=6)
        self._since: dict[Hashable, float] = {}  # each condition of the last round, and its start
        self._seen: dict[Hashable, float] = {}
        self._settings_read = time.monotonic()

    @property
    def events_per_second(self) -> float:
        if len(self._event_counts) < 2:
            return 0.0
        (then, before), (now, after) = self._event_counts[0], self._event_counts[-1]
        return round(max(after - before, 0) / (now - then), 1)

    def has_unassigned_partition(self) -> bool:
        """Whether the events topic has a partition that no worker says it reads."""
        return not self.event_ends.keys() <= self._roster.gather_intake_offsets().keys()

    async def run(self) -> None:
        async with self._clients.make_reader() as uncommitted:
            while True:
                self._since, self._seen = self._seen, {}
                cluster = await self._clients.offsets.describe_cluster()
                finding = next(self._find_unavailable(cluster), None)
                if finding is None:
                    finding = await self._find_too_few_replicas(cluster)
                if finding is None:
                    await self._measure_ends(cluster, uncommitted)
                    self.stall = self._find_stall()
                self._clients.waits.report(finding)
                if len(self._roster.find_owners()) == self._roster.shard_count:
                    self._event_counts.append((time.monotonic(), self._roster.count_events()))
                await asyncio.sleep(1)

    def _has_lasted(self, condition: Hashable, seconds: float) -> bool:
        self._seen[condition] = self._since.get(condition, now := time.monotonic())
        return now - self._seen[condition] >= seconds

    def _find_unavailable(self, cluster: Cluster) -> Iterator[str]:
        for name, partitions in cluster.topics.items():
            if isinstance(partitions, Exception):
                raise_if_refusal(partitions, f"to describe {name}")
                is_gone = isinstance(partitions, UnknownTopicOrPartitionError)
                if is_gone and self._has_lasted(name, _CONFIRM_SECONDS):
                    raise QarmaError(f"the topic {name} has been deleted: {explain(partitions)}")
                yield f"waiting for the topic {name}: {explain(partitions)}"
            else:
                for partition in partitions:
                    if not partition.has_leader:
                        yield f"partition {partition.number} of {name} has no leader"

    async def _find_too_few_replicas(self, cluster: Cluster) -> str | None:
        short = [
            (name, partition)
            for name, partitions in cluster.topics.items()
            if not isinstance(partitions, Exception)
            for partition in partitions
            if partition.in_sync < partition.replicas
        ]
        if not short and time.monotonic() - self._settings_read < _SETTINGS_SECONDS:
            return None
        settings = await self._clients.offsets.describe_settings()
        self._settings_read = time.monotonic()
        note_settings(self._clients, cluster, settings)
        for name, partition in short:
            found = settings[name]
            least = 1 if isinstance(found, Exception) else int(found.get("min.insync.replicas", 1))
            if partition.in_sync < least:
                return (
                    f"too few replicas are in sync: partition {partition.number} of {name} has "
                    f"{partition.in_sync}, and its min.insync.replicas is {least}"
                )
        return None

    async def _measure_ends(self, cluster: Cluster, uncommitted: Reader) -> None:
        # Taken first, so that nothing in them is beyond the ends unless Kafka has lost it.
        reports, held = self._roster.gather_reports(), self._roster.describe_self().shards
        partitions, offsets = cluster.topics[self._topic("events")], self._clients.offsets
        assert not isinstance(partitions, Exception)
        numbers = [partition.number for partition in partitions]
        self.event_ends = await offsets.ends("events", numbers)
        written = await uncommitted.ends("events", numbers)
        self.shard_ends = await offsets.ends("shards", range(self._roster.shard_count))

        held_up = list(self._find_open_transactions(written))
        self.open_transaction = held_up[0] if held_up else None
        rewinds = self._find_rewinds(reports.values(), written)
        self._clients.notices.replace("events", [*held_up, *rewinds])
        for number, report in held.items():
            is_cut = report.offset > self.shard_ends[number]
            if is_cut and self._has_lasted(("cut", number), _CONFIRM_SECONDS):
                raise QarmaError(
                    f"Kafka has lost the end of partition {number} of {self._topic('shards')}; "
                    "start again, and what is left is read anew"
                )

    def _find_open_transactions(self, written: dict[int, int]) -> Iterator[str]:
        topic = self._topic("events")
        for number, end in self.event_ends.items():
            if end < written[number] and self._has_lasted(("held", number, end), _CONFIRM_SECONDS):
                yield (
                    f"a producer holds a transaction open in partition {number} of {topic}; the "
                    f"events from offset {end:,} on wait until it ends"
                )

    def _find_rewinds(
        self, reports: Iterable[ShardReport], written: dict[int, int]
    ) -> Iterator[str]:
        topic = self._topic("events")
        for number, position in (pair for report in reports for pair in report.highest.items()):
            is_rewound = offset_of(position, end := written.get(number, 0)) >= end
            if is_rewound and self._has_lasted(("rewound", number), _CONFIRM_SECONDS):
                yield (
                    f"partition {number} of {topic} now ends before events that were read from it; "
                    "if it was made again, its events are merged but not counted, so use a new "
                    "--topic-prefix"
                )

    def _find_stall(self) -> str | None:
        """A consumer only logs a fetch that keeps failing, so look for the effect."""
        merged = {n: report.offset for n, report in self._roster.describe_self().shards.items()}
        read = dict.fromkeys(self.event_ends, -1) | self._roster.gather_intake_offsets()
        stalls = [
            f"partition {number} of {self._topic(topic)} has messages, but none has been read for "
            f"{_STALL_SECONDS} s"
            for topic, offsets, ends in (
                ("events", read, self.event_ends),
                ("shards", merged, self.shard_ends),
            )
            for number, offset in offsets.items()
            if offset < ends.get(number, 0)
            and self._has_lasted((topic, number, offset), _STALL_SECONDS)
        ]
        return stalls[0] if stalls else None


async def watch_login(clients: Clients) -> None:
    """While Kafka does not answer, find out whether it refuses the login, and end if it does."""
    refusals = 0
    while True:
        if not clients.waits.is_unanswered:
            refusals = 0
            await until(lambda: clients.waits.is_unanswered, every=0.5)
        try:
            await admin.call_in_thread(admin.try_login, clients.options)
            refusals = 0
        except NoToken as error:
            clients.waits.report(str(error))
        except Unreachable:
            pass
        except InputError:
            if (refusals := refusals + 1) == 2:  # the second try has a new token
                raise
        await asyncio.sleep(_LOGIN_SECONDS)
