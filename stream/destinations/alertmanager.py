"""Delivers alerts to Prometheus Alertmanager, apart from Kafka's, which it can never hold up."""

import asyncio
import time
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import islice
from typing import NamedTuple
from urllib.parse import quote

import aiohttp
import msgspec
import orjson
from yarl import URL

from qarma.core.alerts.alert_states import AlertState
from qarma.core.alerts.messages import Alert, decode_alert
from qarma.state.shard import Shard
from qarma.stream.background import woken
from qarma.stream.kafka.failures import Backoff
from qarma.stream.metrics import Metrics
from qarma.stream.notices import Notices

# Alertmanager forgets an alert that is not sent again. Like Prometheus, we allow four turns.
RESEND_SECONDS = 30
_PATH = "/api/v2/alerts"
# With this many waiting besides the open alerts, the oldest are dropped. Resolved ones then lapse.
_MOST_WAITING = 10_000
_PER_REQUEST = 200
_MALFORMED = (400, 422)  # Alertmanager has taken the valid ones, and would refuse the rest again


class _Waiting(NamedTuple):
    alert: Alert
    start: float


class _Posted(msgspec.Struct, rename="camel"):
    labels: dict[str, str]
    annotations: dict[str, str]
    starts_at: str
    ends_at: str
    generator_url: str = msgspec.field(name="generatorURL")


class _NotDelivered(Exception):
    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(cause)
        self.status = status


class Alertmanager:
    def __init__(
        self,
        url: str,
        address: str,
        list_shards: Callable[[], list[Shard]],
        notices: Notices,
        metrics: Metrics,
    ) -> None:
        """`address` is that of our page, and `list_shards` gives those whose alerts to send."""
        self._url, self._address, self._list_shards = url + _PATH, address, list_shards
        self._notices, self._metrics = notices, metrics
        self._shown = str(URL(url).with_user(None))
        self._waiting: dict[str, _Waiting] = {}  # by id: the latest word on each alert
        self._starts: dict[str, float] = {}  # by id, of the open alerts
        self._news = asyncio.Event()

    def add(self, shard: Shard, alerts: list[bytes]) -> None:
        for alert in map(decode_alert, alerts):
            self._queue(alert, shard.states.get(alert.target, {}).get(alert.entity))
            self._news.set()
        excess = len(self._waiting) - len(self._starts) - _MOST_WAITING
        for oldest in list(islice(self._waiting, max(excess, 0))):
            del self._waiting[oldest]

    def _queue(self, alert: Alert, state: AlertState | None) -> None:
        now = time.time()
        start = self._starts.pop(alert.id, None) or min((state and state.opened_at) or now, now)
        if alert.status == "firing":
            self._starts[alert.id] = start
        self._waiting[alert.id] = _Waiting(alert, start)

    def _queue_open_alerts(self, shards: list[Shard]) -> None:
        states = [
            (decode_alert(s.alert or b""), s) for shard in shards for s in shard.open_states()
        ]
        for alert, state in states:
            self._queue(alert, state)
        self._starts = {alert.id: self._starts[alert.id] for alert, _ in states}

    async def run(self) -> None:
        backoff, resend_at = Backoff(1, 8), 0.0
        shards: list[Shard] = []
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10)) as session:
            while True:
                await woken(self._news, 1)
                before, shards = shards, self._list_shards()
                if time.monotonic() >= resend_at or shards != before:
                    resend_at = time.monotonic() + RESEND_SECONDS
                    self._queue_open_alerts(shards)
                try:
                    await self._send_waiting(session)
                    backoff.reset()
                except _NotDelivered as error:
                    self._metrics.alertmanager_failures.inc()
                    notice = f"cannot deliver to {self._shown} ({error}); trying again"
                    self._notices.replace(self, [notice])
                    if error.status is None:  # it may be restarting, and then forgets them all
                        resend_at = 0.0
                    await backoff.pause()

    async def _send_waiting(self, session: aiohttp.ClientSession) -> None:
        while part := dict(islice(self._waiting.items(), _PER_REQUEST)):
            try:
                await self._post(session, [self._convert(*waiting) for waiting in part.values()])
            except _NotDelivered as error:
                if error.status in _MALFORMED:
                    self._forget(part)
                raise
            self._forget(part)
            self._notices.replace(self)

    def _forget(self, sent: dict[str, _Waiting]) -> None:
        for name, waiting in sent.items():
            if self._waiting.get(name) is waiting:  # or there is news of it
                del self._waiting[name]

    async def _post(self, session: aiohttp.ClientSession, body: list[_Posted]) -> None:
        try:
            async with session.post(self._url, json=msgspec.to_builtins(body)) as answer:
                status, is_page = answer.status, answer.content_type == "text/html"
                if answer.method != "POST" or not answer.url.path.endswith(_PATH):
                    raise _NotDelivered(
                        f"redirected to {answer.url.with_query(None).with_user(None)}", status
                    )
                if not 200 <= status < 300:
                    said = b"" if is_page else await answer.content.read(200)
                    raise _NotDelivered(f"{status} {said.decode(errors='replace')}".strip(), status)
                if is_page:
                    raise _NotDelivered("the answer is a web page, such as for a login", status)
        except (aiohttp.ClientError, TimeoutError) as error:
            raise _NotDelivered(type(error).__name__) from None

    def _convert(self, alert: Alert, start: float) -> _Posted:
        end = time.time() + (4 * RESEND_SECONDS if alert.status == "firing" else 0)
        page = f"http://{self._address}/view/entities/{quote(alert.entity, '')}"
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
            ends_at=datetime.fromtimestamp(max(end, start), UTC).isoformat(),
            generator_url=page,
        )
