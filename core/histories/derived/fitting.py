"""Fits the constants of derived items, and tries expressions out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import Derived, plan_everything
from qarma.core.histories.derived.evaluation import Evaluator
from qarma.core.histories.derived.expressions import Call, Node, walk
from qarma.core.histories.derived.modes import fit_normal
from qarma.core.histories.derived.normals import Normal
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import SlotReader
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.table import Histories


class Fitter:
    """Constants that are in force stay, while the histories still bear them out."""

    def __init__(self, histories: Histories, options: HistoryOptions, in_force: Derivation) -> None:
        self.histories, self.options, self._in_force = histories, options, in_force
        self.fleet = in_force.fleet
        self.reader = SlotReader(histories, options)
        self.series, self.order = Series.of(histories.keys, self.reader)
        self._normals: dict[str, Normal] = {}
        self.evaluator = Evaluator(
            self.series, options, self._normals, self.fleet, histories.keys.entities
        )

    def evaluate(self, node: Node) -> Floats:
        """A value for each row of the series."""
        self._fit(node)
        return self.evaluator.evaluate(node)

    def derive(self, found: Sequence[str]) -> tuple[Derived, Derivation]:
        """Add what the options ask for, and these items."""
        nodes = define_items(self.options, Derivation(list(found))).values()
        for node in nodes:
            self._fit(node)
        used = {str(part) for node in nodes for part in walk(node)}
        normals = {name: normal for name, normal in self._normals.items() if name in used}
        derivation = Derivation(list(found), normals, self.fleet)
        plan = plan_everything(self.histories.columns, self.options, derivation)
        rows = np.argsort(self.order)
        return Derived.within(self.histories, plan, self.series, rows), derivation

    def _fit(self, node: Node) -> None:
        """Add the normals that it needs to those in which the evaluator looks them up."""
        normals = self._normals
        for call in reversed(list(walk(node))):  # the inner ones first
            if isinstance(call, Call) and call.function == "excess" and str(call) not in normals:
                name = str(call)
                old = self._in_force.normals.get(name, Normal())
                normals[name] = fit_normal(call, self.evaluator, self.reader, self.healthy, old)

    @cached_property
    def healthy(self) -> Flags:
        """The rows of the series that are known to lead to no target."""
        healthy = np.ones(len(self.histories), np.bool_)
        for outcomes in Labelled(self.histories, self.options).outcomes:
            healthy &= outcomes.known & ~outcomes.positive
        return healthy[self.order] & self.series.has_evidence
