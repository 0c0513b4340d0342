"""Who may ask: the token, and the checks that keep other sites in a browser out."""

import base64
import hmac
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from yarl import URL

from qarma.core.base.errors import InputError, QarmaError
from qarma.stream.access import Address
from qarma.stream.answers.status import Error
from qarma.stream.logs import log
from qarma.stream.refusals import Refusal
from qarma.stream.web.routes import json_response

OPEN_PATHS = ("/healthz", "/readyz")
IS_TRUSTED = "is_trusted"  # the key, in a request, of whether it may see what any route shows
POLICY = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'"
ErrorPage = Callable[[web.Request, int, str], Awaitable[web.Response]]
_HINTS = ("Allow", "WWW-Authenticate")  # the headers that say how to ask instead
_HEADERS = {
    "Content-Security-Policy": POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


async def add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


def guard(token: str | None, only_local_names: bool, show_error: ErrorPage) -> Middleware:
    async def refuse(request: web.Request, status: int, message: str) -> web.Response:
        message = message.encode(errors="backslashreplace").decode()
        if _is_from_a_person(request):
            return await show_error(request, status, message)
        return json_response(Error(message), status)

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            request[IS_TRUSTED] = False
            with suppress(web.HTTPException) if request.path in OPEN_PATHS else nullcontext():
                _check_site(request, only_local_names and not token)
                _check_token(request, token)
                request[IS_TRUSTED] = True
            return await handler(request)
        except web.HTTPException as error:
            response = await refuse(request, error.status, error.reason)
            response.headers.update({n: error.headers[n] for n in _HINTS if n in error.headers})
            return response
        except Refusal as refusal:
            return await refuse(request, refusal.status, str(refusal))
        except QarmaError as error:
            return await refuse(request, 409 if isinstance(error, InputError) else 503, str(error))
        except ConnectionError:
            raise
        except Exception:
            log.exception("%s %s failed", request.method, request.path)
            return await refuse(request, 500, "an internal error; see the service's log")

    return guarded


def _is_from_a_person(request: web.Request) -> bool:
    """A browser names HTML when it opens a page. So does Java, for anything, in its own way."""
    accepted = request.headers.get("Accept", "")
    return accepted.startswith("text/html") and "*; q=.2" not in accepted


def _check_site(request: web.Request, only_local_names: bool) -> None:
    try:
        host, origin = URL(f"http://{request.host}"), URL(request.headers.get("Origin", ""))
    except ValueError:
        raise web.HTTPForbidden(reason="the Host or Origin header is malformed") from None
    # Another site can point its own name at 127.0.0.1, and so become our origin.
    if only_local_names and not Address(host.host or "", 0).is_loopback:
        raise web.HTTPForbidden(
            reason="without a token, only localhost may be the Host of a request"
        )
    site = request.headers.get("Sec-Fetch-Site")
    is_link = request.method == "GET" and request.headers.get("Sec-Fetch-Mode") == "navigate"
    other_origin = "Origin" in request.headers and origin.raw_authority != request.host.lower()
    # Behind a proxy the Host may differ from the origin; the browser's own word settles it.
    if (other_origin and site != "same-origin") or (
        site in ("cross-site", "same-site") and not is_link
    ):
        raise web.HTTPForbidden(reason="requests from other sites are refused")


def _check_token(request: web.Request, token: str | None) -> None:
    if token is None:
        return
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    offered = given.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
    if scheme.lower() == "basic":  # a browser asks for it; any user name will do
        with suppress(ValueError):
            offered = base64.b64decode(given).partition(b":")[2]
    if not hmac.compare_digest(offered, token.encode()):
        challenge = {"WWW-Authenticate": 'Basic realm="qarma: the token is the password"'}
        advice = "send the token as 'Authorization: Bearer TOKEN'"
        raise web.HTTPUnauthorized(reason=advice, headers=challenge)
