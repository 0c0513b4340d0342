"""Lets a page be drawn at once, with the latest result of work that may be slow."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from qarma.core.base.errors import QarmaError
from qarma.stream.web.responses import Problem

log = logging.getLogger("qarma")

Result = TypeVar("Result")

# All in seconds:
PATIENCE = 0.1
_PATIENCE_IF_VITAL, _OLDEST_IF_VITAL = 1.5, 30
_REST_PER_SECOND_OF_WORK, _LONGEST_REST = 10, 600
_MOST_KEPT = 64


@dataclass
class _Kept:
    result: Any = None
    stamp: object = None
    finished: float = -math.inf
    fresh_until: float = -math.inf
    task: asyncio.Task[None] | None = None
    started: float = 0.0


class Latest:
    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}  # the one that was asked for last comes last

    async def get(
        self,
        key: Hashable,
        work: Callable[[], Awaitable[Result]],
        stamp: object = None,
        *,
        is_vital: bool = False,
    ) -> Result | None:
        """None if there is no result yet, or if the work has failed.

        Slow work goes on for the page's next refresh, and takes about a tenth of the time at most.
        It is not done again while a `stamp` stays the same. What a page is about is vital: rather
        than show nothing or something old, the page waits longer for it.
        """
        kept = self._kept[key] = self._kept.pop(key, _Kept())
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        now = time.monotonic()
        if is_vital and now - kept.finished > _OLDEST_IF_VITAL:
            kept.result, kept.fresh_until = None, now
        if kept.task is None and now >= kept.fresh_until and (stamp is None or stamp != kept.stamp):
            kept.task, kept.started = asyncio.create_task(_renew(kept, work, stamp)), now
        if kept.task:
            patience = _PATIENCE_IF_VITAL if is_vital and kept.result is None else PATIENCE
            await asyncio.wait([kept.task], timeout=max(kept.started + patience - now, 0))
        return cast(Result | None, kept.result)


async def _renew(kept: _Kept, work: Callable[[], Awaitable[Any]], stamp: object) -> None:
    try:
        kept.result, kept.stamp = await work(), stamp
        kept.finished = time.monotonic()
        # Quick work needs no rest, and so a small service always shows what is true now.
        if (seconds := kept.finished - kept.started) > PATIENCE / 2:
            kept.fresh_until = kept.started + min(seconds * _REST_PER_SECOND_OF_WORK, _LONGEST_REST)
    except Exception as error:
        kept.result = kept.stamp = None
        if not isinstance(error, QarmaError | Problem):
            log.exception("a part of the page failed")
    finally:
        kept.task = None
