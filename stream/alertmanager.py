"""Delivers alerts to Prometheus Alertmanager, apart from Kafka's, which it can never hold up."""

import asyncio
import logging
from collections import deque
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import quote

import aiohttp
import orjson
from yarl import URL

from qarma.state.shard import Shard
from qarma.stream.background import woken
from qarma.stream.worker import Worker

log = logging.getLogger("qarma")

# Alertmanager forgets an alert that is not sent again. Like Prometheus, we allow four turns.
RESEND_SECONDS = 30
_RETRY_SECONDS = 2
_MOST_WAITING = 10_000
_PER_REQUEST = 200


class Alertmanager:
    def __init__(self, worker: Worker, url: str) -> None:
        self._worker, self._url = worker, f"{url}/api/v2/alerts"
        self._shown = str(URL(url).with_user(None))
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)
        self._news = asyncio.Event()

    def add(self, alerts: list[bytes]) -> None:
        if alerts:
            self._waiting.extend(alerts)
            self._news.set()

    async def run(self) -> None:
        loop, failing, resend_at = asyncio.get_running_loop(), False, 0.0
        shards: list[Shard] = []
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=10)) as session:
            while True:
                await woken(self._news, 1)
                news = list(self._waiting)
                self._waiting.clear()
                before, shards = shards, self._shards()
                resend = failing or loop.time() >= resend_at or shards != before
                still_open = [a for shard in shards for a in shard.open_alerts()] if resend else []
                try:
                    await self._post(session, news + still_open)
                except (aiohttp.ClientError, TimeoutError) as error:
                    self._waiting = deque([*news, *self._waiting], maxlen=_MOST_WAITING)
                    self._worker.metrics.alertmanager_failures.inc()
                    if not failing:
                        cause = getattr(error, "status", None) or type(error).__name__
                        log.warning("cannot deliver to %s (%s); trying again", self._shown, cause)
                    failing = True
                    await asyncio.sleep(_RETRY_SECONDS)
                    continue
                failing, resend_at = False, loop.time() + RESEND_SECONDS if resend else resend_at

    def _shards(self) -> list[Shard]:
        """While Kafka is down the lease lapses, yet open alerts must not expire."""
        worker = self._worker
        return [s for s in worker.owned() if worker.problem or worker.lease.covers(s.number)]

    async def _post(self, session: aiohttp.ClientSession, alerts: list[bytes]) -> None:
        latest = {alert["id"]: alert for alert in map(orjson.loads, alerts)}
        body = list(map(self._converted, latest.values()))
        for first in range(0, len(body), _PER_REQUEST):
            part = body[first : first + _PER_REQUEST]
            async with session.post(self._url, json=part, raise_for_status=True):
                pass

    def _converted(self, alert: dict[str, Any]) -> dict[str, Any]:
        lasts = timedelta(seconds=4 * RESEND_SECONDS if alert["status"] == "firing" else 0)
        page = f"http://{self._worker.address}/view/entities/{quote(alert['entity'], '')}"
        return {
            "labels": {
                "alertname": "QarmaMaintenance",
                "entity": alert["entity"],
                "target": alert["target"],
                "alert_id": alert["id"],
            },
            "annotations": {
                "summary": f"{alert['entity']}: expect {alert['target']}",
                "description": "\n".join(rule["text"] for rule in alert["rules"]),
                "values": orjson.dumps(alert["values"]).decode(),
                "time": str(alert["time"]),
            },
            "endsAt": (datetime.now(UTC) + lasts).isoformat(),
            "generatorURL": page,
        }
