"""What a person gets in the place of a JSON error."""

import base64
import hashlib

from aiohttp import web

from qarma.stream.web.guard import IS_TRUSTED, POLICY
from qarma.stream.web.layout import load_templates, render
from qarma.stream.web.site import Site

# The style sheet needs the token too, so the page of a refusal brings its own.
_STYLE = (
    ":root{color-scheme:light dark}"
    "body{font:16px/1.5 system-ui,sans-serif;max-width:36rem;margin:3rem auto;padding:0 1rem}"
)
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()


async def show_error(site: Site, request: web.Request, status: int, message: str) -> web.Response:
    if status == 500 or not request[IS_TRUSTED]:  # with nothing of the service on it
        page = load_templates(site.options.zone)["refused.html"]
        return web.Response(
            text=page.render(code=status, message=message, style=_STYLE),
            status=status,
            content_type="text/html",
            headers={"Content-Security-Policy": f"{POLICY}; style-src 'sha256-{_STYLE_HASH}'"},
        )
    if request.match_info.http_exception and status == 404:
        if address := await _find_without_slash(request):
            return web.Response(status=307, headers={"Location": address})
        message = "there is no page at this address"
    return render(site, "message.html", status, message=message)


async def _find_without_slash(request: web.Request) -> str | None:
    """Only an address that a route has, so that it cannot lead to another host."""
    asked = request.rel_url
    meant = asked.with_path(asked.raw_path.rstrip("/") or "/", encoded=True).with_query(asked.query)
    route = await request.app.router.resolve(request.clone(rel_url=meant))
    return None if route.http_exception or meant.raw_path == asked.raw_path else str(meant)
