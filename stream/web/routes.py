"""Declares the JSON routes, both to serve them and to describe them."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import get_type_hints

import msgspec
from aiohttp import web

from qarma.stream.web.parameters import Parameter

# It gets the site and the path's `{id}`, and then its parameters and the body's fields as keywords.
# If it has an argument named `request`, it gets that too.
Handler = Callable[..., Awaitable[msgspec.Struct | web.StreamResponse]]


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    handler: Handler
    answer: object  # the type of its JSON, or a media type
    parameters: tuple[Parameter, ...]
    status: int
    body: tuple[Parameter, ...]  # the fields of the JSON object that it takes, if it takes one


class Routes(list[Route]):
    def add(
        self,
        path: str,
        *parameters: Parameter,
        method: str = "GET",
        status: int = 200,
        body: tuple[Parameter, ...] = (),
        answer: object = None,
    ) -> Callable[[Handler], Handler]:
        """Only a handler that writes its own response needs `answer`. Others' type says it."""

        def register(handler: Handler) -> Handler:
            described = answer or get_type_hints(handler)["return"]
            self.append(Route(method, path, handler, described, parameters, status, body))
            return handler

        return register


def json_response(
    body: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body),
        status=status,
        headers=headers,
        content_type="application/json",
    )
