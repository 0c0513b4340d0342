"""Counts rules that are not in force, on a snapshot with the derived items that they need."""

import asyncio
import time
from collections.abc import Callable, Hashable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

from qarma.core.alerts.model import Model
from qarma.core.governance.trials import Blocks
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.derived.plan import derives_anything
from qarma.state.snapshot import read_snapshot
from qarma.stream.background import in_thread
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.access import ShardAccess

Result = TypeVar("Result")

_REST_PER_SECOND_OF_WORK = 10  # a page that refreshes itself must not keep the worker counting
_MOST_REMEMBERED = 32


class _Counted(NamedTuple):
    result: Any
    events: int
    fresh_until: float


class Counter:
    def __init__(self, access: ShardAccess, roster: Roster) -> None:
        self._access, self._roster = access, roster
        self._turn, self._counted = asyncio.Lock(), dict[Hashable, _Counted]()

    async def count(self, model: Model, count: Callable[[Blocks], Result]) -> Result:
        """On the histories as they are now."""
        async with self._turn:
            return await self._count_snapshot(model, count)

    async def recall(
        self, key: Hashable, model: Model, count: Callable[[Blocks], Result]
    ) -> Result:
        """Like `count`, but the answer for the same key may be a little old."""
        # Shielded, so that a page that stops waiting finds the answer at its next refresh.
        return cast(Result, await asyncio.shield(self._recall_in_turn(key, model, count)))

    async def _recall_in_turn(
        self, key: Hashable, model: Model, count: Callable[[Blocks], Any]
    ) -> Any:
        async with self._turn:
            started, events = time.monotonic(), self._roster.count_events()
            known = self._counted.get(key)
            if known and (known.events == events or started < known.fresh_until):
                return known.result
            result = await self._count_snapshot(model, count)
            if len(self._counted) >= _MOST_REMEMBERED:
                self._counted.clear()
            rest = (time.monotonic() - started) * _REST_PER_SECOND_OF_WORK
            self._counted[key] = _Counted(result, events, started + rest)
            return result

    async def _count_snapshot(self, model: Model, count: Callable[[Blocks], Result]) -> Result:
        options = model.options
        with ExitStack() as files:
            snapshot = files.enter_context(closing(await self._access.take_snapshot()))
            if derives_anything(options, model.derivation):
                derive = partial(derive_everything, options=options, derivation=model.derivation)
                derived = await in_thread(snapshot.transform, lambda part: derive(part).histories)
                snapshot = files.enter_context(closing(derived))
            return await in_thread(count, partial(read_snapshot, snapshot.file.fileno()))
