"""What became of past alerts."""

from typing import NamedTuple

from aiohttp import web

from qarma.stream.answers.alerts import ListedAlert
from qarma.stream.web.fleet import list_sent
from qarma.stream.web.layout import Page
from qarma.stream.web.site import Site

RECORD_PAGES: dict[str, Page] = {}


class PastAlerts(NamedTuple):
    alerts: list[ListedAlert]  # the newest first


async def list_past_alerts(site: Site, entity: str, request: web.Request) -> PastAlerts:
    sent = await list_sent(site)
    resolved = {a.id: a for a in sent or () if a.entity == entity and a.status == "resolved"}
    return PastAlerts(list(map(site.governance.annotate, resolved.values())))
