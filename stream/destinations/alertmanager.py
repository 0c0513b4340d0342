"""Delivers alerts to Prometheus Alertmanager, and keeps the open ones from lapsing there."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Literal

import aiohttp
import msgspec
import orjson
from yarl import URL

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.messages import Alert, decode_alert
from qarma.state.shard import Shard
from qarma.stream.answers.links import machine_path
from qarma.stream.destinations.backlog import MOST_IN_BATCH
from qarma.stream.destinations.parcels import (
    Fault,
    Parcel,
    Undelivered,
    describe_status,
    read_retry_after,
)
from qarma.stream.kafka.failures import Backoff
from qarma.stream.metrics import Metrics
from qarma.stream.notices import Notices

# Alertmanager forgets an alert that is not sent again. Like Prometheus, we allow four turns.
RESEND_SECONDS = 30
_PATH = "/api/v2/alerts"
_MALFORMED = (400, 422)  # Alertmanager has taken the valid ones, and would refuse the rest again
_TIMEOUT = aiohttp.ClientTimeout(total=10)


class _Posted(msgspec.Struct, rename="camel"):
    labels: dict[str, str]
    annotations: dict[str, str]
    starts_at: str
    ends_at: str
    generator_url: str = msgspec.field(name="generatorURL")


class Alertmanager:
    takes: Literal["one", "batch", "summary"] = "batch"

    def __init__(self, url: str, page_url: str, metrics: Metrics) -> None:
        self._url, self._page_url, self._metrics = url + _PATH, page_url, metrics
        self.name = str(URL(url).origin())
        self._resend_at = 0.0
        self._retried: set[str] = set()  # the alerts that the courier is trying to deliver
        self._retried_until = 0.0

    async def send(self, parcels: list[Parcel]) -> str:
        self._retried = {parcel.mark for parcel in parcels}
        self._retried_until = time.monotonic() + RESEND_SECONDS
        answer = await self._post([self._convert(p.alert, p.arrived) for p in parcels])
        self._retried_until = 0.0
        return answer

    async def keep_open(
        self,
        list_shards: Callable[[], list[Shard]],
        is_wanted: Callable[[AlertState], bool],
        notices: Notices,
    ) -> None:
        """Each worker does this for its own shards, so that it goes on while Kafka is down."""
        backoff = Backoff(1, 8)
        shards: list[Shard] = []
        while True:
            await asyncio.sleep(1)
            before, shards = shards, list_shards()
            if time.monotonic() < self._resend_at and shards == before:
                continue
            self._resend_at = time.monotonic() + RESEND_SECONDS
            try:
                await self._resend([s for own in shards for s in own.open_states() if is_wanted(s)])
                notices.replace(self)
                backoff.reset()
            except Undelivered as error:
                notices.replace(self, [f"cannot deliver to {self.name} ({error}); trying again"])
                if error.fault is not Fault.PARTLY:
                    self._resend_at = time.monotonic() + error.wait
                    await backoff.pause()

    async def _resend(self, states: list[AlertState]) -> None:
        retried = self._retried if time.monotonic() < self._retried_until else set()
        malformed = None
        for first in range(0, len(states), MOST_IN_BATCH):
            part = [
                self._convert(alert, state.opened_at)
                for state in states[first : first + MOST_IN_BATCH]
                if state.alert and (alert := decode_alert(state.alert)).id not in retried
            ]
            try:
                if part:
                    await self._post(part)
            except Undelivered as error:
                if error.fault is not Fault.PARTLY:
                    raise
                malformed = error
        if malformed:
            raise malformed

    async def _post(self, body: list[_Posted]) -> str:
        try:
            async with (
                aiohttp.ClientSession(timeout=_TIMEOUT) as session,
                session.post(self._url, json=msgspec.to_builtins(body)) as answer,
            ):
                failure = _judge(answer)
        except (aiohttp.ClientError, TimeoutError) as error:
            failure = Undelivered(Fault.BUSY, type(error).__name__)
            self._resend_at = 0.0  # it may be restarting, and then forgets them all
        if failure:
            self._metrics.alertmanager_failures.inc()
            raise failure
        return describe_status(answer.status)

    def _convert(self, alert: Alert, start: float) -> _Posted:
        now = time.time()
        start, end = min(start or now, now), now + 4 * RESEND_SECONDS * (alert.status == "firing")
        what = (
            f"{alert.departures[0].sensor} is unusual"
            if alert.departures
            else f"expect {alert.target}"
        )
        return _Posted(
            labels={
                "alertname": "QarmaMaintenance",
                "entity": alert.entity,
                "target": alert.target,
                "alert_id": alert.id,
            },
            annotations={
                "summary": f"{alert.entity}: {what}",
                "description": "\n".join(own.text for own in alert.departures or alert.rules),
                "values": orjson.dumps(alert.values).decode(),
                "time": str(alert.time),
            }
            | ({"risk": alert.risk_text} if alert.risk_text else {}),
            starts_at=datetime.fromtimestamp(start, UTC).isoformat(),
            ends_at=datetime.fromtimestamp(end, UTC).isoformat(),
            generator_url=self._page_url + machine_path(alert.entity),
        )


def _judge(answer: aiohttp.ClientResponse) -> Undelivered | None:
    """An Alertmanager that has moved may redirect to its own API. Any other page is no delivery."""
    if answer.method != "POST" or not answer.url.path.endswith(_PATH):
        return Undelivered(
            Fault.BUSY, f"redirected to {answer.url.with_query(None).with_user(None)}"
        )
    if not 200 <= answer.status < 300:
        fault = Fault.PARTLY if answer.status in _MALFORMED else Fault.BUSY
        wait = read_retry_after(answer.headers.get("Retry-After"))
        return Undelivered(fault, describe_status(answer.status), wait)
    if answer.content_type == "text/html":
        return Undelivered(Fault.BUSY, "the answer is a web page, such as for a login")
    return None
