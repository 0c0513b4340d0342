"""Every use of Faust's private parts, each with its reason.

Faust is held to one minor version for their sake, and each has a test that fails if it changes.
"""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import faust
from faust.app import BootStrategy
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from qarma.stream.background import until
from qarma.stream.kafka.aiokafka_internals import raise_background_error
from qarma.stream.kafka.failures import FAILURES


class _Boot(BootStrategy):
    enable_kafka_producer = False  # Faust's sends are only queued; `Sender` awaits its own


class StoreLedApp(faust.App):
    """A Faust app that reads with a consumer of ours, from the offsets in our own store.

    `connect` returns the started consumer; it runs on Faust's thread. `next_offset` says where a
    partition is to go on, or None while that is not known yet.
    """

    BootStrategy = _Boot

    def __init__(
        self,
        group: str,
        connect: Callable[[], Awaitable[Any]],
        next_offset: Callable[[int], int | None],
        **settings: Any,
    ) -> None:
        super().__init__(group, **settings)
        self.connect, self.next_offset = connect, next_offset
        self.failure: BaseException | None = None

    async def crash(self, reason: BaseException) -> None:
        self.failure = reason

    async def wait_for_failure(self) -> BaseException:
        """When one of its parts fails, Faust only marks itself as crashed, and stops working."""
        await until(lambda: self.failure or self.crashed, every=0.25)
        error = self.failure or self.crash_reason
        assert error is not None
        return error

    def _new_transport(self) -> Any:
        """Faust picks its consumer's class by the broker's URL, and has no setting for it."""
        return _Transport(self.conf.broker_consumer, self)


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    async def on_start(self) -> None:
        """Faust's own consumer would wait 1.5 s on idle shards, and 90 s on a silent broker."""
        assert isinstance(self.app, StoreLedApp)
        self._consumer = await self.app.connect()
        self._watching = asyncio.create_task(self._watch_consumer(self.app))

    async def _watch_consumer(self, app: StoreLedApp) -> None:
        """The coordinator stops at an error until somebody asks for it, and Faust never does."""
        try:
            while True:
                raise_background_error(self._consumer)
                await asyncio.sleep(0.25)
        except FAILURES as error:
            app.failure = error


class _Consumer(driver.Consumer):
    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Go on from the store's offsets. Faust overrides a seek made anywhere else."""
        assert isinstance(self.app, StoreLedApp)
        next_offset = self.app.next_offset
        await until(lambda: all(next_offset(tp.partition) is not None for tp in self.assignment()))
        offsets = {tp: next_offset(tp.partition) or 0 for tp in self.assignment()}
        await self._thread.call_thread(self._seek_all, offsets)
        return offsets

    async def _seek_all(self, offsets: Mapping[TP, int]) -> None:
        for partition in offsets.keys() & self.assignment():
            self._thread.seek(partition, offsets[partition])

    def on_buffer_full(self, tp: TP) -> None:
        """A full queue already holds the fetcher back; Faust would also make it sleep a second."""

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust would warn that we commit no offsets to Kafka."""


class _Transport(driver.Transport):
    Consumer = _Consumer
