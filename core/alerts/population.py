"""One target's histories, as a learner sees them: samples, exact counts, and mined rules."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from qarma.core.alerts.evidence import Evidence, count_failures_behind, number_failures
from qarma.core.alerts.fingerprints import Sketches, TrainingFingerprint
from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.objectives import LeastCost, Objective
from qarma.core.alerts.selection.bounds import Antecedent, count_rules, fire_any, list_antecedents
from qarma.core.alerts.selection.limits import Limits
from qarma.core.base.arrays import Flags
from qarma.core.base.progress import Progress
from qarma.core.histories.outcomes import Labelled, Outcomes, Unobserved, why_unseen
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import choose_levels
from qarma.core.mining.miner import find_rules
from qarma.core.mining.options import MiningOptions
from qarma.core.mining.tallies.grid import Grid
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.consequents import make_consequent
from qarma.core.rules.firing import Firer


class Drawn(NamedTuple):
    histories: Histories
    outcomes: Outcomes  # with weights, unless these are all the histories

    def take_known(self) -> tuple[Histories, Flags]:
        """The histories whose outcome is known, and which of those are positive."""
        known = self.outcomes.known
        histories = self.histories if known.all() else self.histories.take(known)
        return histories, self.outcomes.positive[known]


class MinedRules(NamedTuple):
    rules: RuleArrays
    notices: list[str]  # of the levels that were left out
    grid: Grid | None = None  # default levels that a later search may use again
    reused: int = 0  # the histories whose counts were at hand

    @classmethod
    def none(cls) -> "MinedRules":
        return cls(RuleArrays.concat([]), [])


class Population(Protocol):
    outline: Labelled  # it has every column, but need not have every history
    target: Target
    consequent: Consequent  # with the number of positives, and of known outcomes
    failures: int  # with a horizon: the occurrences of the target
    unobserved: Unobserved
    sketches: Sketches | None  # only among so many histories that earlier choices are worth keeping

    def mine(
        self,
        options: MiningOptions,
        budget: Budget,
        report: Progress,
        fingerprint: TrainingFingerprint | None,
    ) -> MinedRules:
        """Every rule for the target, at the levels of the fingerprint if there is one."""

    def draw(self, around: Sequence[Antecedent] = ()) -> Drawn:
        """A sample that is dense where these rules fire or nearly do; without any, an even one."""

    def count(self, antecedents: Sequence[Antecedent]) -> RuleArrays:
        """Make rules with exact counts, in the order given."""

    def count_evidence(self, rules: RuleArrays) -> list[Evidence]: ...

    def count_errors(self, rules: RuleArrays) -> tuple[int, int]:
        """The positives that all rules miss, and the false alarms of any."""


def meets_goal(
    rules: RuleArrays, population: Population, limits: Limits, more_hits: float = 0
) -> bool:
    """By exact counts, where a sample may flatter a set."""
    if not (limits.has_goal and len(rules)):
        return True
    missed, false_alarms = population.count_errors(rules)
    return limits.meets_goal(population.consequent.histories - missed + more_hits, false_alarms)


def open_ledger(drawn: Drawn, population: Population, objective: Objective) -> Ledger | None:
    """None unless the objective is cost."""
    if not isinstance(objective, LeastCost):
        return None
    horizon = population.outline.options.horizon
    return Ledger.of(drawn.histories.keys, drawn.outcomes, horizon, objective, population.failures)


class WholePopulation:
    """Histories that are all in memory, and so are their own sample."""

    sketches: Sketches | None = None

    def __init__(self, labelled: Labelled, number: int) -> None:
        outcomes = labelled.outcomes[number]
        self.outline, self.target = labelled, outcomes.target
        counts = int(outcomes.positive.sum()), int(outcomes.known.sum())
        self.consequent = Consequent(make_consequent(self.target, labelled), *counts, number)
        leading = number_failures(labelled.histories.keys, outcomes, labelled.options.horizon)
        self.failures = len(np.unique(leading))
        self.unobserved = Unobserved.of(labelled.histories, outcomes, labelled.options)
        self._all = Drawn(labelled.histories, outcomes)

    def mine(
        self,
        options: MiningOptions,
        budget: Budget,
        report: Progress,
        fingerprint: TrainingFingerprint | None,
    ) -> MinedRules:
        labelled, (_, _, known, number), notices = self.outline, self.consequent, list[str]()
        given = labelled.options.target[number]
        if not known or why_unseen(labelled.histories, given, labelled.options):
            return MinedRules.none()
        levels = choose_levels(labelled, number, options, notices.append)
        return MinedRules(find_rules(levels, budget, report), notices)

    def draw(self, around: Sequence[Antecedent] = ()) -> Drawn:
        return self._all

    def count(self, antecedents: Sequence[Antecedent]) -> RuleArrays:
        return count_rules(antecedents, *self._known, self.consequent)

    def count_evidence(self, rules: RuleArrays) -> list[Evidence]:
        histories, outcomes = self._all
        fired = Firer(rules).fired(histories.take(outcomes.positive))
        return count_failures_behind(fired, histories.keys, outcomes, self.outline.options.horizon)

    def count_errors(self, rules: RuleArrays) -> tuple[int, int]:
        histories, positive = self._known
        fired = fire_any(list_antecedents(rules), histories)
        return int((positive & ~fired).sum()), int((fired & ~positive).sum())

    @cached_property
    def _known(self) -> tuple[Histories, Flags]:
        return self._all.take_known()
