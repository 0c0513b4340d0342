"""Makes sure that the topics, the data folder and the options belong together."""

import logging
import uuid
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from qarma.core.base.errors import InputError
from qarma.state.check import stored_shards
from qarma.state.shard import read_progress
from qarma.state.tally import MAX_PARTITIONS
from qarma.stream.kafka import admin
from qarma.stream.kafka.embedded import EMBEDDED_CLUSTER_ID
from qarma.stream.kafka.failures import Backoff, Unreachable, explain
from qarma.stream.kafka.messages import FOUNDING, Founding
from qarma.stream.kafka.reader import Cluster, Reader
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.kafka.topics import find_risks, message_limit, plan_topics, settings_to_change
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

TopicSettings = Mapping[str, dict[str, str] | Exception]
_BESIDE = (
    "keep this service and start another beside it, with its own --topic-prefix and --data-dir "
    "(and the same --events-topic)"
)


async def create_topics(worker: Worker) -> None:
    """Wait for Kafka, for as long as it takes."""
    settings, backoff = worker.settings, Backoff(0.25)
    while True:
        try:
            topics = plan_topics(settings, settings.shards)
            partitions = await admin.call_in_thread(admin.ensure_topics, settings, topics)
            break
        except Unreachable as error:
            worker.waits.report(str(error))
            await backoff.pause()
    if partitions["events"] > MAX_PARTITIONS:
        raise InputError(f"the events topic may have at most {MAX_PARTITIONS} partitions")
    if partitions["state"] != partitions["shards"]:
        raise InputError(
            f"{settings.topic('shards')} has {partitions['shards']} partitions and "
            f"{settings.topic('state')} {partitions['state']}, but each needs one for every shard; "
            f"if they are new, see `qarma topics`; otherwise {_BESIDE}"
        )
    worker.shard_count = partitions["shards"]


async def join_service(worker: Worker) -> None:
    """The first worker to write its settings founds the service; all others must match them."""
    identity, settings = worker.database.identity, worker.settings
    shape = worker.options.shape() | {"events topic": settings.topic("events")}
    async with Reader(settings, worker.waits) as reader:
        founding = await _read_founding(reader)
        cluster = await reader.describe_cluster()
        worker.is_embedded = cluster.id == EMBEDDED_CLUSTER_ID
        topic_settings = await reader.describe_settings()
        # The first release did not check, and its services must go on starting.
        if founding is None or founding.first_events is not None:
            for unsafe in _describe_unsafe(worker, topic_settings):
                raise InputError(unsafe)
        note_settings(worker, cluster, topic_settings)
        founding = founding or await _found(worker, reader, shape)

    if founding is None or identity.service not in (None, founding.service):
        raise InputError(
            f"the data folder {settings.data_dir} belongs to another Kafka cluster or other "
            "topics; use the --broker and --topic-prefix that it was made with. Keep the folder: "
            "if those topics are gone, it is the only copy of its histories"
        )
    if founding.shards != worker.shard_count or settings.shards not in (None, founding.shards):
        raise InputError(f"this service has {founding.shards} shards; keep to that, or {_BESIDE}")
    if changed := [name for name in shape if shape[name] != founding.shape.get(name)]:
        details = "; ".join(
            f"{name} was {_shown(founding.shape.get(name))} and is now {_shown(shape[name])}"
            for name in changed
        )
        raise InputError(
            f"the stored histories were made with other settings: {details}; restore them, or "
            f"{_BESIDE}"
        )
    worker.first_events = founding.first_events
    identity.service = founding.service
    worker.database.save_identity()


async def _read_founding(reader: Reader) -> Founding | None:
    first, end = await reader.bounds("settings", 0)
    records = [r async for r in reader.read("settings", 0, first, min(first + 1, end))]
    return FOUNDING.unpack(records[0].value or b"") if records else None


async def _found(worker: Worker, reader: Reader, shape: dict[str, Any]) -> Founding | None:
    """Write the settings record, if this worker may. Returns the one that came first."""
    service, topic = worker.database.identity.service, worker.settings.topic("settings")
    has_aged_out, _ = await reader.bounds("settings", 0)
    if has_aged_out and service is None:
        raise InputError(
            f"the record in {topic} has aged out, so the workers' data folders may be the only "
            "copy of the histories; start those workers first. If no folder is left, " + _BESIDE
        )
    if service is None:
        first_events = await reader.starts("events", await reader.partitions("events"))
        ours = Founding(uuid.uuid4().hex, worker.shard_count, shape, first_events)
    elif has_aged_out and await _fits_topics(worker, reader):
        log.warning("the record in %s has aged out; writing it again from these settings", topic)
        ours = Founding(service, worker.shard_count, shape)
    else:
        return None
    await worker.sender.deliver([Outgoing("settings", FOUNDING.pack(ours), 0)])
    return await _read_founding(reader)


async def _fits_topics(worker: Worker, reader: Reader) -> bool:
    """Whether the state topic has come as far as the folder says."""
    ends = await reader.ends("state", range(worker.shard_count))
    return all(
        read_progress(worker.database, number).journal_end <= ends.get(number, -1)
        for number in stored_shards(worker.database)
    )


def note_settings(worker: Worker, cluster: Cluster, settings: TopicSettings) -> None:
    """Size messages to the topics, and give notice of each setting that weakens a guarantee."""
    names_by_risk = defaultdict(list)
    for role, topic in plan_topics(worker.settings).items():
        own, partitions = settings[topic.name], cluster.topics[topic.name]
        if isinstance(own, Exception):
            names_by_risk[f"not checked, as Kafka gives no settings: {explain(own)}"].append(
                topic.name
            )
            own = {}
        else:
            worker.message_limits[role] = message_limit(own)
        if not isinstance(partitions, Exception):
            replicas = min(each.replicas for each in partitions)
            for risk in find_risks(role, own, replicas, cluster.brokers):
                names_by_risk[risk].append(topic.name)
    risks = [
        f"{', '.join(names)} {'are' if len(names) > 1 else 'is'} {risk}"
        for risk, names in names_by_risk.items()
    ]
    worker.notices.replace("topics", [*_describe_unsafe(worker, settings), *risks])


def _describe_unsafe(worker: Worker, settings: TopicSettings) -> list[str]:
    """One sentence on all the settings that must change; or none."""
    changes = [
        f"on {topic.name} set {', '.join(needed)}"
        for topic in plan_topics(worker.settings).values()
        if not isinstance(own := settings[topic.name], Exception)
        and (needed := settings_to_change(topic, own))
    ]
    sentence = (
        f"Kafka would drop or refuse what the service keeps in its topics: {'; '.join(changes)}. "
        "`qarma topics` prints all that they need"
    )
    return [sentence] if changes else []


def _shown(value: Any) -> str:
    if not value:
        return "not set"
    return ", ".join(map(repr, value)) if isinstance(value, list) else repr(value)
