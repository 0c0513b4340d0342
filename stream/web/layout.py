"""What every page has around it: the header, the warnings, and a refusal in words."""

import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from aiohttp import web

from qarma.core.base.errors import QarmaError
from qarma.core.events.times import as_time
from qarma.core.reports.charts import format_time
from qarma.core.reports.html import environment
from qarma.stream.governance.decision_service import MOST_IN_NAME, MOST_IN_NOTE
from qarma.stream.web.site import Site

Handler = Callable[[web.Request], Awaitable[web.Response]]


class Layout:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._templates = environment(Path(__file__).with_name("templates"))
        self._templates.filters |= {
            "segment": lambda name: quote(name, safe=""),
            "when": lambda moment: "" if moment is None else format_time(as_time(moment)),
        }
        self._templates.globals |= {
            "now": time.time,
            "most_in_note": MOST_IN_NOTE,
            "most_in_name": MOST_IN_NAME,
        }
        for name in self._templates.list_templates(["html"]):  # so that no request waits for this
            self._templates.get_template(name)

    def render(self, name: str, code: int = 200, **context: Any) -> web.Response:
        site = self._site
        horizon = site.queries.rules.model.summary.options.get("horizon")
        shared = {"status": site.status.report(), "options": site.options, "horizon": horizon}
        shared["service_warnings"] = site.status.list_warnings()
        html = self._templates.get_template(name).render(shared | context)
        return web.Response(text=html, status=code, content_type="text/html")

    def explaining_refusals(self, handler: Handler) -> Handler:
        async def answer(request: web.Request) -> web.Response:
            try:
                return await handler(request)
            except QarmaError as problem:
                code = getattr(problem, "status", 503)
                return self.render("message.html", code, message=str(problem))

        return answer
