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

BRIEFLY, PATIENTLY = 0.12, 1.5  # seconds: for what a page can add later, and for what it is about
_REST_PER_SECOND_OF_WORK = 10
_LONGEST_REST = 600
_MOST_KEPT = 64


@dataclass
class _Kept:
    result: Any = None
    stamp: object = None
    fresh_until: float = -math.inf
    task: asyncio.Task[None] | None = None


class Latest:
    def __init__(self) -> None:
        self._kept: dict[Hashable, _Kept] = {}  # the one that was asked for last comes last

    async def get(
        self,
        key: Hashable,
        work: Callable[[], Awaitable[Result]],
        patience: float = BRIEFLY,
        stamp: object = None,
        *,
        rests: bool = True,
    ) -> Result | None:
        """None if there is no result yet, or if the work has failed.

        Work that outlasts the patience goes on, for the page's next refresh. It is not done again
        while a `stamp` stays the same and, if it `rests`, takes about a tenth of the time at most.
        """
        kept = self._kept[key] = self._kept.pop(key, _Kept())
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        is_current = stamp is not None and stamp == kept.stamp
        if kept.task is None and not is_current and time.monotonic() >= kept.fresh_until:
            kept.task = asyncio.create_task(_renew(kept, work, stamp, rests))
        if kept.task:
            await asyncio.wait([kept.task], timeout=patience)
        return cast(Result | None, kept.result)


async def _renew(
    kept: _Kept, work: Callable[[], Awaitable[Any]], stamp: object, rests: bool
) -> None:
    started = time.monotonic()
    try:
        kept.result, kept.stamp = await work(), stamp
        rest = (time.monotonic() - started) * _REST_PER_SECOND_OF_WORK * rests
        kept.fresh_until = started + min(rest, _LONGEST_REST)
    except Exception as error:
        kept.result = kept.stamp = None
        if not isinstance(error, QarmaError | Problem):
            log.exception("a part of the page failed")
    finally:
        kept.task = None
