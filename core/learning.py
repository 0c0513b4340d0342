"""Learning, from top to bottom: histories, derived items, outcomes, rules, and the alert set.

A file, a backtest and a remine all take these steps, whether the histories are in memory or in
pieces. Each step is handed the result of the one before, and only its own options.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from hashlib import blake2b
from typing import NamedTuple

from msgspec.structs import replace

from qarma.core.alerts.alert_sets import Previous
from qarma.core.alerts.learners import FailureLearner, Learner, check_fingerprint
from qarma.core.alerts.model import Model, Summary, find_changes
from qarma.core.alerts.objectives import Objective, choose_objective
from qarma.core.alerts.population import Population
from qarma.core.alerts.selection.limits import Limits
from qarma.core.alerts.training import Training
from qarma.core.alerts.unusual.learner import UnusualLearner
from qarma.core.base.progress import Progress, follow_progress, stage
from qarma.core.datasets import Dataset, Source, advise_levels, open_dataset
from qarma.core.histories.derived.checks import list_problems
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import describe_unknown, why_not_rare, why_unseen
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.screening.corrections import NO_CORRECTIONS, Corrections
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import ImpliedTarget
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import choose_levels_for_all
from qarma.core.mining.miner import find_rules, follow
from qarma.core.mining.options import BudgetOptions
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.wording import count_things, name_some

_LEAST_REAL_FAULTS = 5
_SHAPE_NO_RULE = {"open_after", "clear_after", *(spec.name for spec in fields(BudgetOptions))}
# These choose the histories that count, and a rule means the same without or with them.
_KEEP_THE_MEANING = {
    *("target", "timezone", "failure_end", "merge_failures", "running", "settle", "valid", "lead"),
    *("unusual", "alert_budget"),
}


class Mined(NamedTuple):
    rules: RuleArrays
    derivation: Derivation
    notices: list[str]  # of what the searches left out
    advice: list[str]  # on targets that are not rare


def learn(
    source: Source,
    options: Options,
    previous: Model | None = None,
    progress: Progress | None = None,
    now: float = 0.0,
    *,
    is_whole: bool = True,
    corrections: Corrections = NO_CORRECTIONS,
) -> Model:
    """Histories are not whole where retention drops the oldest."""
    previous, digest = previous or Model.blank(), digest_settings(options)
    # New settings and corrections are the user's will, so their alert sets take effect even if
    # they score worse.
    is_corrected = corrections.revision[0] != previous.summary.corrections[0]
    may_keep = digest == previous.summary.settings and not is_corrected
    may_restore = may_keep or (not is_whole and _labels_alike(previous.options, options.data))
    objective = choose_objective(options.alerts)
    summary = Summary(previous.summary.version + 1, now, settings=digest, options=options.as_text())
    summary.corrections, alert_sets, fingerprints = corrections.revision, [], []

    with follow_progress(progress), open_dataset(source, options, corrections) as data:
        notices = list(list_problems(data.raw_outline, options.data))
        targets, watching = _count_targets(data, options, corrections, previous), None
        if options.unusual:
            with stage(0.3 if targets else 0.95):
                watcher = UnusualLearner(data.fleet, options.data, corrections, now)
                watching = watcher.learn(previous)
            notices += watching.notices
        derivation, normal = Derivation(), watching.fleet if watching else None
        if targets or options.definitions or not watching:
            in_force = previous if may_restore else None
            may_hold = may_keep and previous.fingerprints
            keeps_rules = partial(_keeps_rules, previous, options, objective) if may_hold else None
            with stage(0.3 * options.derives_auto):
                derivation = data.derive(in_force, is_whole, normal, keeps_rules)
        budget, rules = Budget(options.budget), []
        if not options.alert_targets:
            rules.append(_mine_all_items(data, options, budget, notices))
        for number, population in enumerate(_label_targets(data, notices) if targets else ()):
            watch = follow(number, targets, budget, None)
            learner: Learner = FailureLearner(options.mining, options.alerts, budget, watch, now)
            before = _find_previous(previous, population, may_keep, may_restore)
            before = before._replace(is_corrected=is_corrected)
            with stage(1 / (targets - number)):
                learned = learner.learn(population, objective, before)
            alert_set, mined, fingerprint, stopped = learned
            alert_sets.append(alert_set)
            fingerprints += [fingerprint] if fingerprint else []
            notices += mined.notices
            summary.usage.reused += mined.reused / max(population.consequent.total, 1) / targets
            if stopped:
                is_alike = may_keep and derivation.found == previous.derivation.found
                kept = previous.rules.for_target(number).compacted() if is_alike else mined.rules
                rules.append(kept)
                summary.usage.exceeded = _explain_stop(population, len(kept), str(stopped))
                notices.append(summary.usage.exceeded)
            else:
                rules.append(mined.rules)
        notices += advise_levels(data.outline, options)

    if watching:
        alert_sets.append(watching.alert_set)
        derivation = replace(derivation, fleet=watching.fleet, watched=watching.items)
    elif previous.derivation.fleet:  # or a later --unusual would learn today's faults as normal
        derivation = replace(derivation, fleet=previous.derivation.fleet)
    training = _describe_training(source, options) if alert_sets else None
    alert_sets = [dataclasses.replace(own, training=training) for own in alert_sets]
    model = Model(summary, RuleArrays.concat(rules), alert_sets, derivation, fingerprints)
    summary.histories, summary.notices = data.histories, list(dict.fromkeys(notices))
    summary.changes = find_changes(previous.rules, model.rules)
    return model


def mine(source: Source, options: Options, progress: Progress | None = None) -> Mined:
    """The same steps without the alert set. Here, a budget that is reached is an error."""
    notices, advice, targets = list[str](), [], len(options.target)
    with follow_progress(progress), open_dataset(source, options) as data:
        with stage(0.7 * options.derives_auto):
            derivation = data.derive(None, True)
        budget = Budget(options.budget)
        rules = [] if targets else [_mine_all_items(data, options, budget, notices)]
        with stage(1) as advance:
            for number, population in enumerate(_label_targets(data, notices)):
                report = follow(number, targets, budget, advance)
                mined = population.mine(options.mining, budget, report, None)
                rules.append(mined.rules)
                notices += mined.notices
                advice.append(why_not_rare(*population.draw(), options))
        notices = list(dict.fromkeys(notices + advise_levels(data.outline, options)))
    return Mined(RuleArrays.concat(rules), derivation, notices, list(filter(None, advice)))


def _describe_training(source: Source, options: Options) -> Training | None:
    """Only for sets that can be saved, which a service's are not."""
    if isinstance(source, ChunkedHistories):
        return Training.of((piece.read() for piece in source.pieces), options.data)
    return Training.of([source], options.data) if isinstance(source, Histories) else None


def _count_targets(
    data: Dataset, options: Options, corrections: Corrections, previous: Model
) -> int:
    """One that is only implied is not learned until it has failures."""
    if not (options.target and isinstance(options.target[0], ImpliedTarget)):
        return len(options.target)
    has_rules = any(
        len(own.rules) for own in previous.alert_sets if not previous.options.is_unusual(own.number)
    )
    is_seen = not why_unseen(data.raw_outline, options.target[0], options)
    # Without a horizon, nothing else would keep one long fault from passing for many.
    least = 1 if options.horizon else _LEAST_REAL_FAULTS
    return int(has_rules or is_seen or len(corrections.real_faults) >= least)


def _label_targets(data: Dataset, notices: list[str]) -> Iterator[Population]:
    """One at a time, so that each target's samples can be let go before the next."""
    histories, options = data.outline.histories, data.outline.options
    for number, target in enumerate(options.target):
        population = data.label(number)
        if unseen := why_unseen(histories, target, options):
            notices.append(unseen)
        elif unknown := data.histories - population.consequent.total:
            notices.append(
                describe_unknown(data.outline, population.target, unknown, data.histories)
            )
        if population.unobserved.failures:
            notices.append(_tell_of_unobserved(population))
        yield population


def _tell_of_unobserved(population: Population) -> str:
    failures, unread = population.unobserved
    notice = (
        f"{population.target}: learning leaves out {count_things(failures, 'failure')} with no "
        "reading of a running machine in the horizon"
    )
    return notice + f"; there are no readings of {name_some(unread[:5], len(unread))}" * bool(
        unread
    )


def _mine_all_items(
    data: Dataset, options: Options, budget: Budget, notices: list[str]
) -> RuleArrays:
    if not data.histories:
        return RuleArrays.concat([])
    search = choose_levels_for_all(data.outline, options.mining, notices.append)
    with stage(1) as advance:
        return find_rules(search, budget, follow(0, 1, budget, advance))


def _find_previous(
    model: Model, population: Population, may_keep: bool, may_restore: bool
) -> Previous:
    name, (_, positives, _, number) = str(population.target), population.consequent
    sets = [own for own in model.alert_sets if not model.options.is_unusual(own.number)]
    alert_set = next((own for own in sets if own.target == name), None)
    if may_restore and not positives:  # then a bare target has no level to be named by
        alert_set = next((own for own in sets if own.number == number), None)
    fingerprint = next((own for own in model.fingerprints if may_keep and own.target == name), None)
    return Previous(alert_set, may_keep, may_restore, fingerprint)


def _keeps_rules(
    previous: Model, options: Options, objective: Objective, population: Population
) -> bool:
    _, positives, known, _ = population.consequent
    limits = Limits(options.mining, options.alerts, objective, positives, known, options.threads)
    before = _find_previous(previous, population, may_keep=True, may_restore=True)
    return check_fingerprint(before, population, limits) is not None


def _explain_stop(population: Population, kept: int, reason: str) -> str:
    listed = ", and the mined rules are those of the last search that ended" * bool(kept)
    return (
        f"the alert rules for {population.target} were chosen without mined rules{listed}, because "
        f"mining {reason}"
    )


def _labels_alike(before: DataOptions, now: DataOptions) -> bool:
    """Targets may have been added."""
    if not before.target or now.target[: len(before.target)] != before.target:
        return False
    return all(
        getattr(before, spec.name) == getattr(now, spec.name)
        for spec in fields(DataOptions)
        if spec.name not in _KEEP_THE_MEANING
    )


def digest_settings(options: Options) -> str:
    """Stands for the options that shape rules. A default does not count, so a new one is free."""
    names = [spec.name for spec in fields(options) if spec.name not in _SHAPE_NO_RULE]
    defaults = Options()
    given = [(n, getattr(options, n)) for n in names if getattr(options, n) != getattr(defaults, n)]
    return blake2b(repr(given).encode(), digest_size=8).hexdigest()
