"""The routes by which workers fetch shards from each other. They are not public API."""

import re

import msgspec
from aiohttp import web

from qarma.core.histories.segments import pack_segment
from qarma.stream.refusals import Malformed, Unknown
from qarma.stream.remine.answering import Answerer
from qarma.stream.shards.access import ShardAccess, ShardUnavailable
from qarma.stream.web import parameters as given

PATH = r"/internal/{worker}/{shard:\d{1,4}}/{what:snapshot|histories|alerts|near|silences|entities}"
REMINE_PATH = "/internal/{worker}/remine"
_LONGEST_QUESTION = 64 << 20
_PARAMETERS = (given.text("entity", ""), given.limit(1, 100_000))


async def answer(access: ShardAccess, name: str, request: web.Request) -> web.StreamResponse:
    _require_worker(request, name)
    number, query = int(request.match_info["shard"]), given.read_query(request, _PARAMETERS)
    shard = access.get_local(number)
    match request.match_info["what"]:
        case "alerts":
            return web.Response(body=b"[" + b",".join(shard.open_alerts(query["entity"])) + b"]")
        case "near":
            return web.Response(body=msgspec.msgpack.encode(shard.list_near()))
        case "silences":
            return web.Response(body=msgspec.msgpack.encode(access.silence.get_silences(number)))
        case "entities":
            names = await access.list_local_entities(number)
            return web.Response(body=msgspec.msgpack.encode(names))
        case "histories":
            histories = shard.recent((query["entity"] or "")[:1000], query["limit"])
            return web.Response(body=pack_segment(histories))
    response = web.StreamResponse()
    response.enable_chunked_encoding()
    await response.prepare(request)
    try:
        async for block in access.read_local_blocks(number):
            await response.write(block)
    except BaseException as error:
        # Without its last chunk, the other side cannot take this for a whole snapshot.
        if request.transport:
            request.transport.abort()
        if not isinstance(error, ShardUnavailable):
            raise
    return response


async def join_remine(answerer: Answerer, name: str, request: web.Request) -> web.StreamResponse:
    _require_worker(request, name)
    shards = request.query.get("shards", "")
    if not re.fullmatch(r"[0-9]{1,4}(,[0-9]{1,4})*", shards):
        raise Malformed("shards must list numbers, as in 1,3")
    socket = web.WebSocketResponse(max_msg_size=_LONGEST_QUESTION, compress=False)
    await socket.prepare(request)
    await answerer.serve(socket, sorted(set(map(int, shards.split(",")))))
    return socket


def _require_worker(request: web.Request, name: str) -> None:
    if request.match_info["worker"] != name:
        raise Unknown("another worker has this address now")
