"""What every page has around it: the header, the warnings, and a refusal in words."""

import time
from collections.abc import Awaitable, Callable
from datetime import tzinfo
from functools import cache, partial
from pathlib import Path
from typing import Any

from aiohttp import web
from jinja2 import Template

from qarma.core.base.errors import QarmaError
from qarma.core.events.times import as_time, format_time, time_json
from qarma.core.reports.html import environment
from qarma.core.rules.rendered import RenderedRule
from qarma.stream.answers.links import as_segment, machine_path
from qarma.stream.governance.decision_service import MOST_IN_NAME, MOST_IN_NOTE
from qarma.stream.web.site import Site

PAGE_SIZE = 25
Page = Callable[[Site, web.Request], Awaitable[web.Response]]


@cache
def load_templates(zone: tzinfo | None) -> dict[str, Template]:
    templates = environment(Path(__file__).with_name("templates"), zone=zone)
    templates.filters |= {
        "segment": as_segment,
        "machine_path": machine_path,
        "exactly": lambda moment: str(time_json(moment)),
        "when": lambda moment: "" if moment is None else format_time(as_time(moment), zone),
    }
    templates.globals |= {
        "now": time.time,
        "most_in_note": MOST_IN_NOTE,
        "most_in_name": MOST_IN_NAME,
    }
    return {name: templates.get_template(name) for name in templates.list_templates(["html"])}


def render(site: Site, name: str, code: int = 200, **context: Any) -> web.Response:
    horizon = site.queries.rules.model.summary.options.get("horizon")
    shared = {"status": site.status.report(), "options": site.options, "horizon": horizon}
    shared["service_warnings"] = site.status.list_warnings()
    # What is said of a normal that is in force holds for good, and stands with the alert set.
    shared["target_warnings"] = [
        own.message
        for own in site.queries.rules.model.alert_sets
        if not (site.options.is_unusual(own.number) and len(own.rules))
    ]
    shared |= {"template": name, "code": code, "find_needing": partial(_find_needing, site)}
    html = load_templates(site.options.zone)[name].render(shared | context)
    return web.Response(text=html, status=code, content_type="text/html")


def list_rules_in_force(site: Site) -> list[RenderedRule]:
    sets, labels = site.queries.rules.model.alert_sets, site.queries.labels
    return [rule for own in sets for rule in own.list_rules(labels)]


def _find_needing(site: Site, sensors: list[str]) -> list[RenderedRule]:
    needing = site.queries.rules.effective.find_needing(sensors)
    return [rule for rule in list_rules_in_force(site) if rule.id in needing]


async def answer_page(site: Site, page: Page, request: web.Request) -> web.Response:
    try:
        return await page(site, request)
    except QarmaError as problem:
        return render(site, "message.html", getattr(problem, "status", 503), message=str(problem))
