"""Serves the page and the API on the Faust app's web server."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from qarma.core.base.errors import InputError
from qarma.core.reports.html import SHARED
from qarma.stream.access import Address
from qarma.stream.answers.links import read_segment
from qarma.stream.settings import ServiceOptions
from qarma.stream.web import internal
from qarma.stream.web.api import ROUTES
from qarma.stream.web.error_pages import show_error
from qarma.stream.web.guard import add_headers, guard
from qarma.stream.web.openapi import describe_api
from qarma.stream.web.pages import add_pages
from qarma.stream.web.parameters import read_body, read_query
from qarma.stream.web.routes import Route, json_response
from qarma.stream.web.site import Site


class Listener(NamedTuple):
    sockets: list[socket.socket]
    address: str  # where other workers reach this one


async def open_listener(settings: ServiceOptions) -> Listener:
    """Bind the HTTP address before anything is served, so that all parts know the port."""
    try:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(asyncio.Protocol, *settings.http, start_serving=False)
        with closing(server):
            sockets = [bound.dup() for bound in server.sockets]
        for bound in sockets:
            bound.listen()
    except OSError as error:
        cause = "it is in use" if "in use" in str(error) else error.strerror
        raise InputError(
            f"cannot listen on {settings.http}: {cause}; choose another --http"
        ) from None
    host = socket.gethostname() if settings.http.host in ("0.0.0.0", "::") else settings.http.host
    return Listener(sockets, str(settings.advertise or Address(host, sockets[0].getsockname()[1])))


@asynccontextmanager
async def serve_site(
    app: web.Application, listener: Listener, settings: ServiceOptions, site: Site
) -> AsyncIterator[None]:
    token = settings.token()
    only_local_names = settings.http.is_loopback and not settings.no_token
    app.middlewares.append(guard(token, only_local_names, partial(show_error, site)))
    app.on_response_prepare.append(add_headers)
    _add_routes(app.router, site, bool(token))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        for bound in listener.sockets:
            await web.SockSite(runner, bound).start()
        yield
    finally:
        await site.queries.close()
        await asyncio.wait([asyncio.create_task(runner.cleanup())], timeout=1)


def _add_routes(router: web.UrlDispatcher, site: Site, has_token: bool) -> None:
    async def described(_: web.Request) -> web.Response:
        return web.Response(body=describe_api(has_token), content_type="application/json")

    async def style(_: web.Request) -> web.Response:
        return web.Response(body=(SHARED / "style.css").read_bytes(), content_type="text/css")

    for route in ROUTES:
        # aiohttp's own pattern would refuse an entity with braces in its name.
        path = route.path.replace("{id}", "{id:[^/]+}")
        router.add_route(route.method, path, partial(_answer, site, route))
    add_pages(router, site)
    router.add_get("/openapi.json", described)
    router.add_get("/style.css", style)
    router.add_get(internal.PATH, partial(internal.answer, site.access, site.worker_name))
    join_remine = partial(internal.join_remine, site.answerer, site.worker_name)
    router.add_get(internal.REMINE_PATH, join_remine)
    router.add_static("/static", Path(__file__).with_name("static"))


async def _answer(site: Site, route: Route, request: web.Request) -> web.StreamResponse:
    given = read_query(request, route.parameters)
    if route.body:
        given |= await read_body(request, route.body)
    if "request" in route.handler.__annotations__:
        given["request"] = request
    answer = await route.handler(site, *map(read_segment, request.match_info.values()), **given)
    return answer if isinstance(answer, web.StreamResponse) else json_response(answer, route.status)
