"""Small tools for work that runs beside the event loop."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

Result = TypeVar("Result")

_SECONDS_AT_A_STRETCH, _LONGEST_REST = 0.005, 0.1
# A paced round has rested for most of its time already. After one long round, news must not wait.
_REST_PER_ROUND, _LONGEST_BREAK = 10, 15


async def in_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Like `asyncio.to_thread`, but a call that is still blocked cannot hold up the exit."""
    future: Future[Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(future)


@asynccontextmanager
async def at_most(seconds: float) -> AsyncIterator[None]:
    """Give up on the block after this long, and go on without an error."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            yield


async def woken(event: asyncio.Event, timeout: float) -> None:
    """Wait for the event, though no longer than `timeout`, and clear it."""
    async with at_most(timeout):
        await event.wait()
    event.clear()


async def until(condition: Callable[[], Any], every: float = 0.02) -> None:
    while not condition():
        await asyncio.sleep(every)


class Pacer:
    """Lets long work on the event loop rest, for so many times as long as it has worked.

    A bare `sleep(0)` gives the others one turn, and an event needs dozens to become an alert.
    """

    def __init__(self, ratio: float = 1.0) -> None:
        self._ratio, self._rested = ratio, time.monotonic()

    async def rest(self) -> None:
        if (worked := time.monotonic() - self._rested) >= _SECONDS_AT_A_STRETCH:
            await asyncio.sleep(min(self._ratio * worked, _LONGEST_REST))
            self._rested = time.monotonic()


async def repeat_gently(work: Callable[[], Awaitable[None]]) -> None:
    """Each second, unless that would take more than a twentieth of the time."""
    while True:
        started = time.monotonic()
        await work()
        await asyncio.sleep(min(1 + _REST_PER_ROUND * (time.monotonic() - started), _LONGEST_BREAK))


class Tasks:
    """The service's tasks. The first that fails ends the service with its error."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()
        self.ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._done)
        return task

    def end(self, error: BaseException | None = None) -> None:
        if not self.ended.done():
            self.ended.set_exception(error) if error else self.ended.set_result(None)

    async def cancel(self, timeout: float) -> None:
        for task in self._running:
            task.cancel()
        if self._running:
            await asyncio.wait(self._running, timeout=timeout)

    def _done(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and task.exception():
            self.end(task.exception())
