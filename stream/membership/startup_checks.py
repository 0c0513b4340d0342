"""Makes sure that the topics, the data folder and the options belong together."""

import uuid

from qarma.core.base.errors import InputError
from qarma.core.histories.options import Shape
from qarma.state.check import list_stored_shards
from qarma.state.database import Database
from qarma.state.shard import read_progress
from qarma.state.tally import MAX_PARTITIONS
from qarma.stream.kafka import admin
from qarma.stream.kafka.clients import Clients
from qarma.stream.kafka.embedded import EMBEDDED_CLUSTER_ID
from qarma.stream.kafka.failures import Backoff, Unreachable
from qarma.stream.kafka.messages import CHUNK, SETTINGS_RECORD, SettingsRecord
from qarma.stream.kafka.sender import Outgoing
from qarma.stream.kafka.topics import plan_topics
from qarma.stream.logs import log
from qarma.stream.membership.roster import JoinedService
from qarma.stream.membership.topic_checks import note_settings, why_unsafe

_BESIDE = (
    "keep this service and start another beside it, with its own --topic-prefix and --data-dir "
    "(and the same --events-topic)"
)


async def create_topics(clients: Clients) -> int:
    """Wait for Kafka, for as long as it takes. Returns the number of shards."""
    options, backoff = clients.options, Backoff(0.25)
    while True:
        try:
            topics = plan_topics(options, options.shards)
            partitions = await admin.call_in_thread(admin.ensure_topics, options, topics)
            break
        except Unreachable as error:
            clients.waits.report(str(error))
            await backoff.pause()
    if partitions["events"] > MAX_PARTITIONS:
        raise InputError(f"the events topic may have at most {MAX_PARTITIONS} partitions")
    if partitions["state"] != partitions["shards"]:
        raise InputError(
            f"{options.topic('shards')} has {partitions['shards']} partitions and "
            f"{options.topic('state')} {partitions['state']}, but each needs one for every shard; "
            f"if they are new, see `qarma topics`; otherwise {_BESIDE}"
        )
    return partitions["shards"]


async def join_service(
    clients: Clients, database: Database, shards: int, shape: Shape
) -> JoinedService:
    """The first worker to write its settings founds the service; all others must match them."""
    shape = shape | {"events topic": clients.options.topic("events")}
    stored = await _read_settings_record(clients)
    cluster = await clients.offsets.describe_cluster()
    settings = await clients.offsets.describe_settings()
    # The first release did not check its topics, and its services must go on starting.
    is_strict = stored is None or stored.first_events is not None
    if is_strict and (unsafe := why_unsafe(clients.options, settings)):
        raise InputError(unsafe)
    note_settings(clients, cluster, settings)

    stored = stored or await _write_settings_record(clients, database, shards, shape)
    if stored is None or database.identity.service not in (None, stored.service):
        raise InputError(
            f"the data folder {database.folder} belongs to another Kafka cluster or other "
            "topics; use the --broker and --topic-prefix that it was made with. Keep the folder: "
            "if those topics are gone, it is the only copy of its histories"
        )
    if stored.shards != shards or clients.options.shards not in (None, shards):
        raise InputError(f"this service has {stored.shards} shards; keep to that, or {_BESIDE}")
    _require_same_shape(stored.shape, shape)
    database.identity.service = stored.service
    database.save_identity()
    return JoinedService(shards, cluster.id == EMBEDDED_CLUSTER_ID, stored.first_events)


async def _read_settings_record(clients: Clients) -> SettingsRecord | None:
    first, end = await clients.offsets.bounds("settings", 0)
    if first == end:
        return None
    async with clients.make_reader() as reader:
        async for record in reader.read("settings", 0, first, end):
            # Decisions come first only if the record has aged out from before them.
            if not CHUNK.matches(record.value or b""):
                return SETTINGS_RECORD.unpack(record.value or b"")
    return None


async def _write_settings_record(
    clients: Clients, database: Database, shards: int, shape: Shape
) -> SettingsRecord | None:
    """Write the settings record, if this worker may. Returns the one that came first."""
    service, topic = database.identity.service, clients.options.topic("settings")
    offsets = clients.offsets
    has_aged_out, _ = await offsets.bounds("settings", 0)
    if has_aged_out and service is None:
        raise InputError(
            f"the record in {topic} has aged out, so the workers' data folders may be the only "
            "copy of the histories; start those workers first. If no folder is left, " + _BESIDE
        )
    first_events = await offsets.starts("events", await offsets.partitions("events"))
    if service is None:
        ours = SettingsRecord(uuid.uuid4().hex, shards, shape, first_events)
    elif has_aged_out and _fits_journals(database, await offsets.ends("state", range(shards))):
        log.warning("the record in %s has aged out; writing it again from these settings", topic)
        ours = SettingsRecord(service, shards, shape, first_events)
    else:
        return None
    await clients.sender.deliver([Outgoing("settings", SETTINGS_RECORD.pack(ours), 0)])
    return await _read_settings_record(clients)


def _fits_journals(database: Database, ends: dict[int, int]) -> bool:
    """Whether the state topic has come as far as the folder says."""
    return all(
        read_progress(database, number).journal_end <= ends.get(number, -1)
        for number in list_stored_shards(database)
    )


def _require_same_shape(stored: Shape, given: Shape) -> None:
    changes = [
        f"{name} was {_show_value(stored.get(name))} and is now {_show_value(value)}"
        for name, value in given.items()
        if value != stored.get(name)
    ]
    if changes:
        raise InputError(
            f"the stored histories were made with other settings: {'; '.join(changes)}; restore "
            f"them, or {_BESIDE}"
        )


def _show_value(value: object) -> str:
    if not value:
        return "not set"
    return ", ".join(map(repr, value)) if isinstance(value, list) else repr(value)
