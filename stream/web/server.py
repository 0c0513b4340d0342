"""Serves the page and the API on the Faust app's web server."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any

from aiohttp import web

from qarma.core.base.errors import InputError
from qarma.stream.settings import Address
from qarma.stream.shards.access import Peers
from qarma.stream.web import internal
from qarma.stream.web.api import ROUTES, Route
from qarma.stream.web.guard import add_headers, guard
from qarma.stream.web.html import SHARED
from qarma.stream.web.insights import Insights
from qarma.stream.web.openapi import description
from qarma.stream.web.pages import Pages
from qarma.stream.web.parameters import read_query
from qarma.stream.web.responses import json_response
from qarma.stream.worker import Worker


@asynccontextmanager
async def serving(app: Any, worker: Worker, peers: Peers) -> AsyncIterator[None]:
    settings, site = worker.settings, app.web.web_app
    token = settings.token()
    async with AsyncExitStack() as resources:
        site.middlewares.append(guard(token, settings.http.is_loopback and not settings.no_token))
        site.on_response_prepare.append(add_headers)
        _add_routes(site.router, Insights(worker, peers, resources), bool(token))
        runner = web.AppRunner(site, access_log=None, shutdown_timeout=0.5)
        await runner.setup()
        resources.push_async_callback(
            lambda: asyncio.wait([asyncio.create_task(runner.cleanup())], timeout=1)
        )
        try:
            await web.TCPSite(runner, *settings.http).start()
        except OSError as error:
            cause = "it is in use" if "in use" in str(error) else error.strerror
            raise InputError(
                f"cannot listen on {settings.http}: {cause}; choose another --http"
            ) from None
        host = (
            socket.gethostname() if settings.http.host in ("0.0.0.0", "::") else settings.http.host
        )
        worker.address = str(settings.advertise or Address(host, runner.addresses[0][1]))
        yield


def _add_routes(router: web.UrlDispatcher, insights: Insights, has_token: bool) -> None:
    async def described(_: web.Request) -> web.Response:
        return json_response(description(has_token))

    async def style(_: web.Request) -> web.Response:
        return web.Response(body=(SHARED / "style.css").read_bytes(), content_type="text/css")

    for route in ROUTES:
        # aiohttp's own pattern would refuse an entity with braces in its name.
        path = route.path.replace("{id}", "{id:[^/]+}")
        router.add_route(route.method, path, partial(_answer, insights, route))
    pages = Pages(insights)
    router.add_get("/", pages.rules)
    router.add_get("/view/rules/{id}", pages.rule)
    router.add_get("/view/entities/{id:[^/]+}", pages.entity)
    router.add_get("/openapi.json", described)
    router.add_get("/style.css", style)
    router.add_get(internal.PATH, partial(internal.answer, insights.peers, insights.worker.name))
    router.add_static("/static", Path(__file__).with_name("static"))


async def _answer(insights: Insights, route: Route, request: web.Request) -> web.StreamResponse:
    answer = await route.handler(insights, request, read_query(request, route.parameters))
    return answer if isinstance(answer, web.StreamResponse) else json_response(answer, route.status)
