"""How rules that are not in force would have done on the stored histories.

Histories are read a block at a time. Only their keys, their targets and a few flags are held.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from qarma.core.alerts.evidence import count_failures_behind
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.live_scores import score_since_in_force
from qarma.core.alerts.scoring.results import FiringScores
from qarma.core.base.arrays import Flags
from qarma.core.events.mapped import VALUE, Column
from qarma.core.governance.kept_sets import KeptRule, KeptTarget, join_derivations
from qarma.core.governance.results import Comparison
from qarma.core.governance.typed_items import TypedItems
from qarma.core.governance.typed_rules import Clause, resolve_names
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.plan import define_items
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.consequents import make_consequent
from qarma.core.rules.firing import Firer, fire_antecedent
from qarma.core.rules.recounts import slim_for_labelling

Blocks = Callable[[], Iterable[Histories]]
_BEFORE_ALL = -1.0  # no history arrived earlier


class CountedRule(NamedTuple):
    target: KeptTarget  # with the one rule, and its counts
    record: FiringScores
    in_force: FiringScores
    with_rule: FiringScores  # the set in force and the rule together


def resolve_rule(
    blocks: Blocks, clauses: list[Clause], model: Model, labels: Mapping[str, str]
) -> tuple[list[Condition], Model]:
    """A typed rule's conditions, and the model with the derived items that it writes out."""
    stored, is_timed = dict[Column, None](), False
    for block in blocks():
        stored |= dict.fromkeys(block.columns)
        is_timed |= not np.isnan(block.keys.time).all()
    items = TypedItems(list(stored), is_timed, model.options, model.derivation, labels)
    clauses = list(map(items.define, clauses))
    derivation = join_derivations([model.derivation, Derivation(items.added)])
    # A derived item has no column until it has a value.
    derived = [Column(name, VALUE) for name in define_items(model.options, derivation)]
    conditions = resolve_names(clauses, [*stored, *derived] if stored else None)
    return conditions, replace(model, derivation=derivation) if items.added else model


def try_conditions(
    blocks: Blocks, conditions: list[Condition], model: Model, number: int, generalize: bool
) -> CountedRule:
    """Count a rule for target `number`, and score it beside the alert set that `model` has."""
    options = model.options
    in_force = [alert_set.rules for alert_set in model.alert_sets if alert_set.number == number]
    firer, slim, flags = Firer(RuleArrays.concat(in_force), generalize), [], []
    for block in blocks():
        flags.append(np.array([fire_antecedent(conditions, block), firer.any_fired(block)]))
        slim.append(slim_for_labelling(block, options))
    labelled = Labelled(stack(slim), options)
    del slim
    by_rule, by_set = np.hstack([np.zeros((2, 0), np.bool_), *flags])
    keys, outcomes = labelled.histories.keys, labelled.outcomes[options.find_judge(number)]
    target = UNUSUAL if options.is_unusual(number) else outcomes.target

    def score(fired: Flags) -> FiringScores:
        return score_firings(keys.entity, keys.time, outcomes, fired, options.horizon)

    positives, known = int(outcomes.positive.sum()), int(outcomes.known.sum())
    is_right = by_rule[outcomes.positive]
    rule = KeptRule(
        conditions,
        Consequent(make_consequent(target, labelled), positives, known, number),
        int(is_right.sum()),
        int((by_rule & outcomes.known).sum()),
        evidence=count_failures_behind([is_right], keys, outcomes, options.horizon)[0],
    )
    return CountedRule(
        KeptTarget(str(target), str(options.alert_targets[number]), [rule], positives, known),
        *map(score, (by_rule, by_set, by_rule | by_set)),
    )


def score_in_shadow(
    blocks: Blocks,
    candidate: AlertSet,
    in_force: RuleArrays,
    options: DataOptions,
    generalize: bool,
) -> tuple[Comparison, Comparison]:
    """Both on the same histories: those that came after the candidate, and then all."""

    def score(rules: RuleArrays, since: float) -> FiringScores:
        if options.is_unusual(candidate.number):  # which promises no failure to be scored by
            since = math.inf
        scored = replace(candidate, rules=rules, in_force_since=since, threshold=None)
        scores = asdict(score_since_in_force(blocks(), scored, options, generalize).scores)
        del scores["baselines"]
        return FiringScores(**scores)

    def compare(since: float) -> Comparison:
        return Comparison(score(candidate.rules, since), score(in_force, since))

    return compare(candidate.in_force_since), compare(_BEFORE_ALL)
