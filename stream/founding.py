"""Makes sure that the topics, the data folder and the options belong together."""

import asyncio
import logging
import uuid
from typing import Any

from qarma.core.errors import InputError
from qarma.stream import admin
from qarma.stream.background import in_thread
from qarma.stream.batching import MAX_PARTITIONS
from qarma.stream.clients import Outgoing, Reader
from qarma.stream.messages import FOUNDING, Founding
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

_AFRESH = "start afresh with a new --topic-prefix and --data-dir (and the same --events-topic)"


async def create_topics(worker: Worker) -> None:
    """Wait for Kafka, for as long as it takes."""
    settings = worker.settings
    while True:
        try:
            partitions = await in_thread(admin.ensure_service_topics, settings, settings.shards)
            break
        except admin.Unreachable as error:
            if worker.problem != str(error):
                log.warning("%s; trying again", error)
            worker.problem = str(error)
            await asyncio.sleep(1)
    if partitions["events"] > MAX_PARTITIONS:
        raise InputError(f"the events topic may have at most {MAX_PARTITIONS} partitions")
    if partitions["state"] != partitions["shards"]:
        raise InputError(f"the shards and state topics differ in their partitions; {_AFRESH}")
    worker.shard_count = partitions["shards"]


async def join_service(worker: Worker) -> None:
    """The first worker to write its settings founds the service; all others must match them."""
    identity, settings = worker.database.identity, worker.settings
    shape = worker.options.shape() | {"events topic": settings.topic("events")}
    async with Reader(settings) as reader:
        first, end = await reader.bounds("settings", 0)
        if first == end and identity.service is None:
            ours = Founding(uuid.uuid4().hex, worker.shard_count, shape)
            await worker.sender.deliver([Outgoing("settings", FOUNDING.pack(ours), 0)])
            end = first + 1
        records = [r async for r in reader.read("settings", 0, first, min(first + 1, end))]
    founding = FOUNDING.unpack(records[0].value or b"") if records else None

    if founding is None or identity.service not in (None, founding.service):
        raise InputError(
            f"the data folder {settings.data_dir} belongs to another Kafka cluster or other "
            "topics; use the --broker and --topic-prefix that it was made with, or a new --data-dir"
        )
    if founding.shards != worker.shard_count or settings.shards not in (None, founding.shards):
        raise InputError(f"this service has {founding.shards} shards; keep to that, or {_AFRESH}")
    if changed := [name for name in shape if shape[name] != founding.shape.get(name)]:
        details = "; ".join(
            f"{name} was {_shown(founding.shape.get(name))} and is now {_shown(shape[name])}"
            for name in changed
        )
        raise InputError(
            f"the stored histories were made with other settings: {details}; restore them, or "
            f"{_AFRESH}"
        )
    identity.service = founding.service
    worker.database.save_identity()


def _shown(value: Any) -> str:
    if not value:
        return "not set"
    return ", ".join(map(repr, value)) if isinstance(value, list) else repr(value)
