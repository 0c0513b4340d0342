"""The rules that are in force on this worker: the last remine's, as the decisions amend them."""

import asyncio
from collections.abc import Sequence

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.decisions import Decision, OnRules
from qarma.core.governance.effective_rules import EffectiveRules, choose_start, find_effective_rules
from qarma.core.governance.kept_sets import KeptSet
from qarma.core.histories.derived.plan import Plan
from qarma.core.learning import digest_settings
from qarma.core.options import Options
from qarma.stream.background import in_thread


class PublishedRules:
    def __init__(self, options: Options) -> None:
        self._options, self._changing = options, asyncio.Lock()
        self.learned, self.packed, self.decided = Model.blank(), b"", DecisionState()
        self.effective = EffectiveRules(self.learned, KeptSet.of(self.learned))
        self.lifecycle, self.plan = Lifecycle([], 0, options), self.learned.plan_firing()

    @property
    def model(self) -> Model:
        """A decision may replace it by another object of the same version."""
        return self.effective.model

    async def swap_in(self, packed: bytes) -> bool:
        """Put a rule set in force, all at once, if it is newer. Returns whether it was."""
        learned = await in_thread(Model.unpack, packed)
        async with self._changing:
            if learned.summary.version <= self.learned.summary.version:
                return False
            await self._settle(learned)
            self.learned, self.packed = learned, packed
        return True

    async def apply(self, decisions: Sequence[Decision], afresh: bool = False) -> None:
        """With `afresh`, these are all decisions, and not only the next."""
        async with self._changing:
            if afresh:
                self.decided.clear()
            for decision in decisions:
                self.decided.apply(decision)
            if any(isinstance(decision.act, OnRules) for decision in decisions):
                await self._settle(self.learned)

    async def pack_start(self) -> bytes:
        """The rule set that the next remine is to revise."""
        options = self._options
        async with self._changing:
            start = await in_thread(
                choose_start, self.learned, self.decided, options.data, digest_settings(options)
            )
            return self.packed if start is self.learned else await in_thread(start.pack)

    async def _settle(self, learned: Model) -> None:
        effective = await in_thread(find_effective_rules, learned, self.decided, self._options.data)
        model, lifecycle, plan = effective.model, self.lifecycle, self.plan
        if model is not self.model:
            version = model.summary.version
            lifecycle = await in_thread(Lifecycle, model.alert_sets, version, self._options)
            plan = await in_thread(_prepare_plan, model)
        self.effective, self.lifecycle, self.plan = effective, lifecycle, plan


def _prepare_plan(model: Model) -> Plan:
    plan = model.plan_firing()
    _ = plan.slots  # its dry run also compiles the kernels, so that no batch waits for them
    return plan
