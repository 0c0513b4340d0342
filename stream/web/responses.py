"""Answers in JSON, and refusals."""

from collections.abc import Mapping

import msgspec
from aiohttp import web


class Problem(Exception):
    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message.encode(errors="backslashreplace").decode())
        self.status, self.headers = status, headers


def json_response(
    body: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(body),
        status=status,
        headers=headers,
        content_type="application/json",
    )
