"""Declares the JSON routes, both to serve them and to describe them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from qarma.stream.web.parameters import Parameter
from qarma.stream.web.site import Site

Handler = Callable[[Site, web.Request, dict[str, Any]], Awaitable[Any]]


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Handler
    answer: str  # the name of a schema, or a media type
    parameters: tuple[Parameter, ...]
    status: int
    body: tuple[Parameter, ...]  # the fields of the JSON object that it takes, if it takes one


class Routes(list[Route]):
    def add(
        self,
        path: str,
        answer: str,
        *parameters: Parameter,
        method: str = "GET",
        status: int = 200,
        body: tuple[Parameter, ...] = (),
    ) -> Callable[[Handler], Handler]:
        def register(handler: Handler) -> Handler:
            self.append(Route(method, path, handler, answer, parameters, status, body))
            return handler

        return register
