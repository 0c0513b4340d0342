"""Requests to the HTTP services that stand beside a cluster: token endpoints and registries."""

import json
import ssl
import urllib.request
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from qarma.stream.access import Address


def make_opener(url: str, context: ssl.SSLContext) -> urllib.request.OpenerDirector:
    """It follows no redirect, which would take the secret elsewhere."""
    is_local = Address(urlsplit(url).hostname or "", 0).is_loopback
    opener = urllib.request.OpenerDirector()
    for handler in (
        urllib.request.ProxyHandler({} if is_local else None),
        urllib.request.HTTPHandler(),
        urllib.request.HTTPSHandler(context=context),
        urllib.request.HTTPDefaultErrorHandler(),
        urllib.request.HTTPErrorProcessor(),
    ):
        opener.add_handler(handler)
    return opener


def parse_object(body: bytes) -> dict[str, Any]:
    """An answer that is no JSON object counts as an empty one."""
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(body), dict):
            return parsed
    return {}
