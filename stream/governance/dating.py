"""Notes when each answered alert fired, which makes labels of its histories.

An alert is often answered while it is open, and the alerts topic does not keep it for ever. So the
leader writes its span as a decision, and writes it again when the alert has resolved.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from msgspec.structs import replace

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.timelines import find_span
from qarma.core.base.errors import QarmaError
from qarma.core.governance.corrections import DateAlert
from qarma.stream.background import repeat_gently
from qarma.stream.governance.decision_log import DecisionLog
from qarma.stream.queries.service import Queries

_SENDING_SECONDS = 60  # an alert has resolved a moment before its message is on the topic


class AnswerDates:
    def __init__(self, queries: Queries, decisions: DecisionLog) -> None:
        self._queries, self._decisions = queries, decisions
        self._decided, self._turn = queries.rules.decided, asyncio.Lock()
        self._missed: dict[str, float] = {}  # by id: since when its end is looked for

    async def run(self, is_leader: Callable[[], bool]) -> None:
        async def try_once() -> None:
            with suppress(QarmaError):  # a shard is between workers
                await (self.update() if is_leader() else asyncio.sleep(0))

        await repeat_gently(try_once)

    async def update(self) -> None:
        async with self._turn:
            spans = self._decided.record.spans
            waiting = [
                alert
                for alert, answer in self._decided.acknowledgements.items()
                if answer.outcome
                if alert not in spans or ((span := spans[alert]) and span.resolved is None)
            ]
            still_open = await self._queries.list_open_ids() if waiting else set()
            for alert_id in waiting:
                if alert_id not in still_open or alert_id not in spans:
                    await self._date(alert_id, await self._queries.find_alert(alert_id), still_open)

    async def _date(self, alert_id: str, alert: Alert | None, still_open: set[str]) -> None:
        span = find_span(alert, self._queries.count_clear(alert)) if alert else None
        if alert_id not in still_open and not (alert and alert.status == "resolved"):
            since = self._missed.setdefault(alert_id, time.monotonic())
            if alert and time.monotonic() - since < _SENDING_SECONDS:
                return
            # Only its first history is certain then.
            span = span or self._decided.record.spans.get(alert_id)
            span = span and replace(span, resolved=span.opened)
        self._missed.pop(alert_id, None)
        await self._decisions.write(DateAlert(alert_id, span))
