"""Keeps each held shard as the corrections want it, and has its screener."""

import asyncio
from dataclasses import dataclass, field

from qarma.core.governance.corrections import Forgotten
from qarma.core.governance.decision_state import DecisionState
from qarma.core.histories.options import DataOptions
from qarma.core.histories.table import Histories
from qarma.state.corrections import add_failure, erase, find_forgotten
from qarma.state.screening import Screener
from qarma.state.shard import Shard
from qarma.stream.background import Pacer
from qarma.stream.intake.batching import shard_of
from qarma.stream.membership.roster import Roster
from qarma.stream.shards.held import HeldShards


@dataclass
class _Progress:
    """Of one shard since it was opened. A rebuild opens it anew, and so all is done again."""

    screener: Screener
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    changes: int = 0
    recorded: set[str] = field(default_factory=set)
    erased: dict[str, Forgotten] = field(default_factory=dict)


class Screeners:
    def __init__(
        self, options: DataOptions, held: HeldShards, roster: Roster, decided: DecisionState
    ) -> None:
        self._options, self._held, self._roster, self._decided = options, held, roster, decided
        self._progress: dict[int, tuple[Shard, _Progress]] = {}
        self.erasures = 0

    def get(self, shard: Shard) -> Screener:
        screener = self._get_progress(shard).screener
        screener.adopt(self._decided.corrections)
        return screener

    def drop_forgotten(self, news: Histories) -> Histories:
        is_gone = find_forgotten(news, self._decided.record.forgotten)
        return news.take(~is_gone) if is_gone.any() else news

    async def run(self) -> None:
        while True:
            self._progress = {
                n: own for n, own in self._progress.items() if self._held.holds(own[0])
            }
            for shard in self._held.list_owned():
                await self.correct(shard)
            await asyncio.sleep(0.1)

    def add_failures(self, shard: Shard) -> None:
        """Those that people have recorded, and that it may still lack."""
        progress = self._get_progress(shard)
        for name, (act, time) in self._decided.record.recorded.items():
            if name not in progress.recorded and self._belongs(act.entity, shard):
                progress.screener.note(add_failure(shard, act, time, self._options))
            progress.recorded.add(name)

    async def correct(self, shard: Shard) -> None:
        progress, record = self._get_progress(shard), self._decided.record
        async with progress.turn:
            if progress.changes == record.changes or not self._held.holds(shard):
                return
            changes = record.changes
            for entity, cut in list(record.forgotten.items()):
                if progress.erased.get(entity) != cut and self._belongs(entity, shard):
                    await self._erase(shard, entity, cut)
                progress.erased[entity] = cut
                if not self._held.holds(shard):
                    return
            self.add_failures(shard)
            progress.changes = changes

    async def _erase(self, shard: Shard, entity: str, cut: Forgotten) -> None:
        pacer, erased = Pacer(), 0
        for count in erase(shard, entity, cut):
            erased += count
            await pacer.rest()
            if not self._held.holds(shard):
                return
        self._held.outbox_filled.set()
        if erased:
            self.get(shard).clear()
            self.erasures += 1

    def _belongs(self, entity: str, shard: Shard) -> bool:
        return shard_of(entity, self._roster.shard_count) == shard.number

    def _get_progress(self, shard: Shard) -> _Progress:
        known, progress = self._progress.get(shard.number, (None, None))
        if known is not shard or progress is None:
            progress = _Progress(Screener(shard, self._options))
            self._progress[shard.number] = shard, progress
        return progress
