"""Trims the service's own topics. A failure costs only disk space, until the next trim."""

from qarma.core.base.errors import InputError
from qarma.stream.kafka import admin
from qarma.stream.worker import Worker


async def trim(worker: Worker, topic: str, partition: int, before: int) -> None:
    notices = []
    try:
        if before:
            await admin.call_in_thread(admin.trim, worker.settings, topic, partition, before)
    except InputError as error:
        notices = [f"could not trim {worker.settings.topic(topic)}, so it grows: {error}"]
    worker.notices.replace(("trim", topic), notices)
