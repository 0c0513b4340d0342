"""Remembers the answers to queries, so that none is worked out twice and no page waits long."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from qarma.core.base.errors import QarmaError
from qarma.stream.logs import log

Result = TypeVar("Result")

# Queries may take about a tenth of the time, however many pages refresh themselves.
REST_PER_SECOND_OF_WORK = 10
# All in seconds:
PATIENCE = 0.1
_PATIENCE_IF_VITAL, _OLDEST_IF_VITAL = 1.5, 30
_LONGEST_REST = 600
_REST_IF_SLOW_TO_CHANGE = 3  # times as long
_MOST_KEPT = 100


@dataclass(frozen=True)
class Query(Generic[Result]):
    """An answer holds while its `stamp` stays the same; without one, until the work has rested."""

    key: Hashable
    work: Callable[[], Awaitable[Result]]
    stamp: object = None
    is_slow_to_change: bool = False  # then it rests longer, and an old answer is still shown


class _Entry(Generic[Result]):
    def __init__(self, query: Query[Result], previous: "_Entry[Result] | None") -> None:
        self.stamp, self.started, self.fresh_until = query.stamp, time.monotonic(), math.inf
        self.result: Result | None = previous.result if previous else None
        self.finished: float = previous.finished if previous else -math.inf
        self.true_at: float = previous.true_at if previous else self.started  # of the result
        self._rest = REST_PER_SECOND_OF_WORK
        self._rest *= _REST_IF_SLOW_TO_CHANGE if query.is_slow_to_change else 1
        self.task = asyncio.ensure_future(query.work())
        self.task.add_done_callback(self._note_end)

    def _note_end(self, task: asyncio.Future[Result]) -> None:
        self.result, self.finished, self.fresh_until = None, time.monotonic(), -math.inf
        if task.cancelled():
            return
        if error := task.exception():
            if not isinstance(error, QarmaError):
                log.error("a query failed", exc_info=error)
            return
        self.result, seconds = task.result(), self.finished - self.started
        self.true_at = self.started
        if self.stamp is not None:
            self.fresh_until = math.inf
        elif seconds > PATIENCE / 2:  # so a small service always shows what is true now
            self.fresh_until = self.started + min(seconds * self._rest, _LONGEST_REST)


class QueryCache:
    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry[Any]] = {}  # the one asked for last comes last

    async def answer(self, query: Query[Result]) -> Result:
        """Wait for it. If the caller gives up, the work goes on for the next one."""
        return await asyncio.shield(self._start_if_due(query).task)

    async def latest(self, query: Query[Result], *, is_vital: bool = False) -> Result | None:
        """Wait briefly, then give the previous answer. None if there is none, or the work failed.

        What a page is about is vital: rather than show nothing or something old, it waits longer.
        """
        old = None if query.is_slow_to_change else self._entries.get(query.key)
        if old and is_vital and time.monotonic() - old.finished > _OLDEST_IF_VITAL:
            old.result = None
            if old.task.done():
                del self._entries[query.key]
        entry = self._start_if_due(query)
        if not entry.task.done():
            patience = _PATIENCE_IF_VITAL if is_vital and entry.result is None else PATIENCE
            left = entry.started + patience - time.monotonic()
            await asyncio.wait([entry.task], timeout=max(left, 0))
        return entry.result

    def measure_age(self, key: Hashable) -> float:
        """Of the answer that `latest` has just given, in seconds."""
        return time.monotonic() - entry.true_at if (entry := self._entries.get(key)) else 0

    def _start_if_due(self, query: Query[Result]) -> _Entry[Result]:
        entry = self._entries.pop(query.key, None)
        if entry is None or entry.stamp != query.stamp or time.monotonic() >= entry.fresh_until:
            entry = _Entry(query, entry)
        self._entries[query.key] = entry
        if len(self._entries) > _MOST_KEPT:
            del self._entries[next(iter(self._entries))]
        return entry
