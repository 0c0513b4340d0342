"""The leader's line to another worker's part in a remine: see `answering`."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import aiohttp
import msgspec

from qarma.core.distributed import wire
from qarma.core.distributed.coordinator import Asker
from qarma.core.distributed.questions import Question
from qarma.stream.remine.answering import ANSWERED, GOES_ON
from qarma.stream.remine.handover import Failure
from qarma.stream.shards.access import Owner

_CONNECT_SECONDS, _SILENT_SECONDS = 10, 60


@contextmanager
def connect(owner: Owner) -> Iterator[Asker]:
    """Any thread may ask, though only one at a time."""
    loop = asyncio.new_event_loop()

    def wait(work: Any, seconds: float) -> Any:
        try:
            return loop.run_until_complete(asyncio.wait_for(work, seconds))
        except (aiohttp.ClientError, OSError) as error:
            raise owner.explain(error) from None

    def ask(question: Question[Any]) -> Iterator[Any]:
        wait(socket.send_bytes(wire.pack(question)), _SILENT_SECONDS)
        while (data := wait(socket.receive(), _SILENT_SECONDS).data) != ANSWERED:
            if isinstance(data, bytes):
                yield wire.unpack(data, question.schema)
            elif not isinstance(data, str) or socket.closed:
                raise owner.explain(ConnectionResetError())
            elif data != GOES_ON:
                raise msgspec.json.decode(data, type=Failure).as_error()

    async def open_session() -> aiohttp.ClientSession:
        return aiohttp.ClientSession(headers=owner.headers)

    session = loop.run_until_complete(open_session())
    try:
        shards = {"shards": ",".join(map(str, owner.shards))}
        opening = session.ws_connect(f"{owner.url}/remine", params=shards, max_msg_size=0)
        socket = wait(opening, _CONNECT_SECONDS)
        yield ask
    finally:
        loop.run_until_complete(session.close())
        loop.close()
