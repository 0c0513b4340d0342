"""Learners: each turns one target's histories into its alert set."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from qarma.core.alerts.alert_sets import Previous, settle_alert_set
from qarma.core.alerts.fingerprints import TrainingFingerprint
from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.objectives import Objective
from qarma.core.alerts.options import AlertOptions
from qarma.core.alerts.population import MinedRules, Population, meets_goal
from qarma.core.alerts.proven_rules import list_proofs
from qarma.core.alerts.refuted_rules import find_refuted
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.alerts.selection.limits import Limits
from qarma.core.base.errors import BudgetError
from qarma.core.base.progress import Progress, stage
from qarma.core.mining.budget import Budget
from qarma.core.mining.options import MiningOptions
from qarma.core.mining.workers import count_workers


class Learned(NamedTuple):
    alert_set: AlertSet
    mined: MinedRules
    fingerprint: TrainingFingerprint | None = None
    stopped: BudgetError | None = None  # why there are no mined rules


class Learner(Protocol):
    def learn(
        self, population: Population, objective: Objective, previous: Previous
    ) -> Learned: ...


@dataclass(frozen=True)
class FailureLearner:
    """Mines the rules that predict a target, and shapes the alert rules from the best of them."""

    mining: MiningOptions
    alerts: AlertOptions
    budget: Budget
    watch: Progress  # hears how far mining has come, and ends it if it takes too long
    now: float

    def learn(self, population: Population, objective: Objective, previous: Previous) -> Learned:
        _, positives, known, _ = population.consequent
        threads = count_workers(self.budget.options)
        limits = Limits(self.mining, self.alerts, objective, positives, known, threads)
        fingerprint, stopped = check_fingerprint(previous, population, limits), None
        try:
            with self.budget.attempt():
                mined = self._mine(population, fingerprint)
        except BudgetError as error:  # the choice can start from single bounds alone
            mined, stopped = MinedRules.none(), error.with_traceback(None)
        with self.budget.paused():
            if fingerprint and previous.alert_set:
                alert_set = _count_alert_set(previous.alert_set, population)
            else:
                alert_set, said = settle_alert_set(
                    population, mined.rules, limits, previous, self.now
                )
                mined = mined._replace(notices=mined.notices + said)
                fingerprint = None if stopped else _make_fingerprint(alert_set, mined, population)
        return Learned(alert_set, mined, fingerprint, stopped)

    def _mine(self, population: Population, fingerprint: TrainingFingerprint | None) -> MinedRules:
        # By default a search limits itself, but in pieces it must first code all histories.
        share = 0.6 if may_mine_long(self.mining) else 0.3 if population.sketches else 0.07
        with stage(share) as advance:

            def report(done: float) -> None:
                self.watch(done)
                advance(done)

            return population.mine(self.mining, self.budget, report, fingerprint)


def may_mine_long(options: MiningOptions) -> bool:
    return options.levels != "auto" or options.max_items is not None


def _count_alert_set(old: AlertSet, population: Population) -> AlertSet:
    rules = population.count(list_antecedents(old.rules))
    _, positives, known, _ = population.consequent
    evidence = population.count_evidence(rules)
    counted = replace(old, rules=rules, evidence=evidence, positives=positives, histories=known)
    return replace(counted, changes=[], proofs=list_proofs(old))


def _make_fingerprint(
    alert_set: AlertSet, mined: MinedRules, population: Population
) -> TrainingFingerprint | None:
    if population.sketches is None:
        return None
    ids, errors = alert_set.rules.ids.tolist(), population.count_errors(alert_set.rules)
    return TrainingFingerprint(
        alert_set.target, population.sketches, mined.grid, mined.notices, ids, *errors
    )


def check_fingerprint(
    previous: Previous, population: Population, limits: Limits
) -> TrainingFingerprint | None:
    """The previous fingerprint, if its rules are those in force, and it still holds."""
    fingerprint, old, sketches = previous.fingerprint, previous.alert_set, population.sketches
    if not (fingerprint and old and sketches) or fingerprint.rules != old.rules.ids.tolist():
        return None
    if len(old.rules) and not old.risk:  # an earlier release learned them
        return None
    if not fingerprint.holds_for(sketches, *population.count_errors(old.rules)):
        return None
    if not meets_goal(old.rules, population, limits) or find_refuted(old.rules, population).any():
        return None
    rules = population.count(list_antecedents(old.rules))
    counts = zip(rules.count.tolist(), rules.antecedent_count.tolist(), strict=True)
    are_fit = all(hits > 1 and limits.admits_rule(hits, fired) for hits, fired in counts)
    return fingerprint if are_fit else None
