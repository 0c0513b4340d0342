"""A worker's part in another's remine: a process that answers the leader's questions.

They come over one WebSocket, and the process ends with it. An answer is a binary message. A text
message says that the work goes on, that a question is answered in full, or what went wrong.
"""

import asyncio
from contextlib import AsyncExitStack, suppress
from multiprocessing.connection import Connection

import msgspec
from aiohttp import WSMsgType, web

from qarma.core.base.errors import QarmaError
from qarma.core.base.subprocesses import Child
from qarma.core.distributed import wire
from qarma.core.distributed.catalogue import read_question
from qarma.core.options import Options
from qarma.stream.background import in_thread
from qarma.stream.remine.handover import (
    Failure,
    Handover,
    explain_failure,
    hand_over,
    open_partition,
)
from qarma.stream.remine.priority import run_gently
from qarma.stream.shards.access import ShardAccess, ShardUnavailable

GOES_ON, ANSWERED = ".", ""
_SECONDS_BETWEEN_SIGNS = 5


class Answerer:
    """It takes part in one remine at a time, since they share the cache: the latest."""

    def __init__(self, access: ShardAccess, options: Options) -> None:
        self._access, self._options = access, options
        self._current: asyncio.Task[None] | None = None

    async def serve(self, socket: web.WebSocketResponse, shards: list[int]) -> None:
        if self._current:
            self._current.cancel()
        self._current = work = asyncio.create_task(self._relay(socket, shards))
        try:
            with suppress(ConnectionError):
                while not (await asyncio.wait([work], timeout=_SECONDS_BETWEEN_SIGNS))[0]:
                    await socket.send_str(GOES_ON)
        finally:
            work.cancel()

    async def _relay(self, socket: web.WebSocketResponse, shards: list[int]) -> None:
        with suppress(ConnectionError):
            try:
                async with AsyncExitStack() as running:
                    async with hand_over(self._access, shards, self._options) as handover:
                        launch = run_gently(run_site, handover.snapshot)
                        child = await running.enter_async_context(launch)
                    await in_thread(child.send, handover)
                    await _pass_questions(socket, child)
            except (QarmaError, OSError) as error:
                failure = Failure(str(error), isinstance(error, ShardUnavailable))
                await socket.send_str(msgspec.json.encode(failure).decode())


async def _pass_questions(socket: web.WebSocketResponse, child: Child) -> None:
    while (message := await socket.receive()).type is WSMsgType.BINARY:
        await in_thread(child.send, message.data)
        while isinstance(answer := await in_thread(child.receive), bytes):
            await socket.send_bytes(answer)
        if answer:
            raise answer.as_error()
        await socket.send_str(ANSWERED)


def run_site(parent: Connection) -> None:
    """Send the answers to each question, and then None; or a `Failure`."""
    handover: Handover = parent.recv()
    question = parent.recv()
    try:
        with open_partition(handover) as partition:
            while True:
                for answer in read_question(question).answer(partition):
                    parent.send(wire.pack(answer))
                parent.send(None)
                question = parent.recv()
    except ConnectionError:
        raise
    except (QarmaError, OSError, MemoryError) as error:
        parent.send(explain_failure(error, handover))
