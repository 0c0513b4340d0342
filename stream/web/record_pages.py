"""What became of past alerts: those of one machine, and a month's record for a manager."""

from functools import partial
from typing import NamedTuple
from urllib.parse import urlencode

from aiohttp import web

from qarma.core.base.errors import QarmaError
from qarma.stream.answers.alerts import ListedAlert
from qarma.stream.background import at_most
from qarma.stream.queries.cache import Query, Result
from qarma.stream.queries.monthly_record import write_length
from qarma.stream.queries.past_alerts import paced
from qarma.stream.web import parameters as given
from qarma.stream.web.fleet import add_labels
from qarma.stream.web.layout import PAGE_SIZE, render
from qarma.stream.web.record_csv import MONTH, explain_fate
from qarma.stream.web.site import Site

_MOST_CHARTED = 500  # alerts; more would paint the whole chart
_NOISIEST = 10
_PATIENCE_SECONDS = 2


class PastAlerts(NamedTuple):
    alerts: list[ListedAlert]  # the newest first, whichever page is shown
    shown: list[ListedAlert]
    offset: int
    total: int
    path: str  # of the page, ready for an offset
    known_since: float | None  # if earlier ones may be missing

    @property
    def links(self) -> list[tuple[str, str, int]]:
        """To the other pages: each one's name, relation and offset."""
        newer = [("Newer", "prev", max(self.offset - PAGE_SIZE, 0))] if self.offset else []
        following, last = self.offset + PAGE_SIZE, _keep_within(self.total, self.total)
        older = [("Older", "next", following)] if following < self.total else []
        return newer + older + ([("Oldest", "last", last)] if following < last else [])


async def list_past_alerts(site: Site, entity: str, request: web.Request) -> PastAlerts:
    past, offset = site.queries.past_alerts, _read_offset(request)
    await past.refresh()
    ids, latest = await site.queries.answer(
        Query(("past", entity), partial(_list_ended, site, entity))
    )
    offset = _keep_within(offset, len(ids))
    shown = list(filter(None, map(past.find, ids[offset:][:PAGE_SIZE])))
    for alert in shown:
        alert.rules = [add_labels(rule, site.queries.labels) for rule in alert.rules]
    others = urlencode([pair for pair in request.query.items() if pair[0] != "offset"])
    return PastAlerts(
        [alert for alert in latest if alert.status == "resolved"],
        list(map(site.governance.annotate, shown)),
        offset,
        len(ids),
        f"?{others}&" if others else "?",
        past.gaps[-1].end if past.gaps else None,
    )


async def _list_ended(site: Site, entity: str) -> tuple[list[str], list[ListedAlert]]:
    """The ids of all, and the latest ones whole."""
    past = site.queries.past_alerts
    still_open = {alert.id for alert in await site.access.fetch_open_alerts(entity)}
    ids = await past.list_ids(entity, still_open)
    return ids, [own async for own in paced(map(past.find, ids[:_MOST_CHARTED])) if own]


async def show_record(site: Site, request: web.Request) -> web.Response:
    records, offset, problem = site.records, _read_offset(request), None
    await site.queries.past_alerts.refresh()
    asked = given.read_query(request, [MONTH], from_form=True)["month"]
    month = records.choose_month(asked)
    if not asked:  # or a refresh could bring another month's figures under this one's heading
        return web.Response(status=302, headers={"Location": f"/view/record?month={month}"})
    try:
        stored = await _wait_briefly(site, records.query_failures())
    except QarmaError as error:
        stored, problem = None, str(error)
    record = await _wait_briefly(
        site, Query(("record", month), partial(records.compile, month, stored))
    )
    unwarned = record.unwarned if record else []
    rules = list(record.by_rule)[:_NOISIEST] if record else []
    return render(
        site,
        "record.html",
        month=month,
        months=sorted({month, *records.list_months(stored)}, reverse=True),
        record=record,
        problem=problem,
        unwarned=unwarned,
        offset=_keep_within(offset, len(unwarned)),
        page_size=PAGE_SIZE,
        explain_fate=partial(explain_fate, options=site.options),
        write_length=write_length,
        noisiest=_NOISIEST,
        rules=[add_labels(record.rules[own], site.queries.labels) for own in rules if record],
    )


async def _wait_briefly(site: Site, query: Query[Result]) -> Result | None:
    """The previous answer will do. Without one, the page says that it is being counted."""
    if (result := await site.queries.latest(query)) is None:
        async with at_most(_PATIENCE_SECONDS):
            return await site.queries.answer(query)
    return result


def _read_offset(request: web.Request) -> int:
    return int(given.read_query(request, [given.OFFSET], from_form=True)["offset"])


def _keep_within(offset: int, total: int) -> int:
    """An offset beyond the end gives the last page."""
    return offset if offset < total else max(total - 1, 0) // PAGE_SIZE * PAGE_SIZE
