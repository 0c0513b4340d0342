"""Watches the cluster: measures the lag, and finds what is wrong even if no write fails."""

import asyncio
import time
from collections.abc import Hashable, Iterator

from kafka.errors import UnknownTopicOrPartitionError

from qarma.core.base.errors import InputError, QarmaError
from qarma.state.tally import offset_of
from qarma.stream.background import until
from qarma.stream.kafka import admin
from qarma.stream.kafka.failures import Unreachable, explain, raise_if_refusal
from qarma.stream.kafka.oauth import NoToken
from qarma.stream.kafka.reader import Cluster, Reader
from qarma.stream.membership.startup_checks import note_settings
from qarma.stream.worker import Worker

_SETTINGS_SECONDS = 60
_CONFIRM_SECONDS = 6  # one broker's view may be stale, so a grave finding must last
_STALL_SECONDS = 20  # well over a takeover
_LOGIN_SECONDS = 3


class Monitor:
    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._since: dict[Hashable, float] = {}  # each condition of the last round, and its start
        self._seen: dict[Hashable, float] = {}
        self._settings_read = time.monotonic()

    async def run(self) -> None:
        worker = self._worker
        async with Reader(worker.settings, worker.waits) as uncommitted:
            while True:
                self._since, self._seen = self._seen, {}
                cluster = await worker.offsets.describe_cluster()
                finding = next(self._find_unavailable(cluster), None)
                if finding is None:
                    finding = await self._find_too_few_replicas(cluster)
                if finding is None:
                    await self._measure(cluster, uncommitted)
                    worker.stall = next(self._find_stalls(), None)
                worker.waits.report(finding)
                if len(worker.owners()) == worker.shard_count:
                    worker.event_counts.append((time.monotonic(), worker.events()))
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
                leaderless = [each.number for each in partitions if not each.has_leader]
                yield from (f"partition {n} of {name} has no leader" for n in leaderless)

    async def _find_too_few_replicas(self, cluster: Cluster) -> str | None:
        short = [
            (name, each)
            for name, partitions in cluster.topics.items()
            if not isinstance(partitions, Exception)
            for each in partitions
            if each.in_sync < each.replicas
        ]
        if not short and time.monotonic() - self._settings_read < _SETTINGS_SECONDS:
            return None
        settings = await self._worker.offsets.describe_settings()
        self._settings_read = time.monotonic()
        note_settings(self._worker, cluster, settings)
        for name, partition in short:
            own = settings[name]
            least = 1 if isinstance(own, Exception) else int(own.get("min.insync.replicas", 1))
            if partition.in_sync < least:
                return (
                    f"too few replicas are in sync: partition {partition.number} of {name} has "
                    f"{partition.in_sync}, and its min.insync.replicas is {least}"
                )
        return None

    async def _measure(self, cluster: Cluster, uncommitted: Reader) -> None:
        worker, topic = self._worker, self._worker.settings.topic("events")
        reports = worker.reports()  # taken first, so that nothing in them is beyond the ends
        partitions = cluster.topics[topic]
        assert not isinstance(partitions, Exception)
        numbers = [each.number for each in partitions]
        worker.event_ends = await worker.offsets.ends("events", numbers)
        written = await uncommitted.ends("events", numbers)
        worker.shard_ends = await worker.offsets.ends("shards", range(worker.shard_count))

        held = [
            f"a producer holds a transaction open in partition {number} of {topic}; the events "
            f"from offset {end:,} on wait until it ends"
            for number, end in worker.event_ends.items()
            if end < written[number] and self._has_lasted(("held", number, end), _CONFIRM_SECONDS)
        ]
        rewound = [
            f"partition {number} of {topic} now ends before events that were read from it; if it "
            "was made again, its events are merged but not counted, so use a new --topic-prefix"
            for report in reports.values()
            for number, position in report.highest.items()
            if offset_of(position, end := written.get(number, 0)) >= end
            and self._has_lasted(("rewound", number), _CONFIRM_SECONDS)
        ]
        worker.notices.replace("events", held + rewound)
        for shard in worker.owned():
            report = reports.get(shard.number)
            is_cut = report and report.offset > worker.shard_ends[shard.number]
            if is_cut and self._has_lasted(("cut", shard.number), _CONFIRM_SECONDS):
                raise QarmaError(
                    f"Kafka has lost the end of partition {shard.number} of "
                    f"{worker.settings.topic('shards')}; start again, and what is left is read anew"
                )

    def _find_stalls(self) -> Iterator[str]:
        """A consumer only logs a fetch that keeps failing, so look for the effect."""
        worker = self._worker
        merged = {shard.number: shard.progress.offset for shard in worker.owned()}
        read = dict.fromkeys(worker.event_ends, -1) | worker.intake_offsets()
        stalled = [
            f"partition {number} of {worker.settings.topic(topic)} has messages, but none has "
            f"been read for {_STALL_SECONDS} s"
            for topic, offsets, ends in (
                ("events", read, worker.event_ends),
                ("shards", merged, worker.shard_ends),
            )
            for number, offset in offsets.items()
            if offset < ends.get(number, 0)
            and self._has_lasted((topic, number, offset), _STALL_SECONDS)
        ]
        return iter(stalled)


async def watch_login(worker: Worker) -> None:
    """While Kafka does not answer, find out whether it refuses the login, and end if it does."""
    refusals = 0
    while True:
        await until(lambda: worker.waits.is_unanswered, every=0.5)
        try:
            await admin.call_in_thread(admin.try_login, worker.settings)
            refusals = 0
        except NoToken as error:
            worker.waits.report(str(error))
        except Unreachable:
            pass
        except InputError:
            if (refusals := refusals + 1) == 2:  # the second try has a new token
                raise
        await asyncio.sleep(_LOGIN_SECONDS)
