"""Folds of whole entities: each is tested once, and all are scored together."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np
from msgspec.structs import asdict

from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.scoring.backtest import Backtest, describe_unusual, score_target
from qarma.core.alerts.scoring.curves import pool_curves
from qarma.core.alerts.scoring.firings import Fired, Firings
from qarma.core.alerts.scoring.results import FoldResult, TargetResult
from qarma.core.alerts.scoring.unusual import know_nothing
from qarma.core.alerts.warnings.messages import drop_repeats
from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, Outcomes
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Keys
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.arrays import RuleArrays

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)


def assign_folds(keys: Keys, folds: int) -> Ints:
    """Each history's fold: the rank of its entity's id, modulo `folds`."""
    names = keys.entities
    if folds < 2:
        raise InputError(f"--folds must be at least 2, not {folds}")
    if folds > len(names):
        raise InputError(
            f"--folds {folds} needs at least {folds} entities, and the data has {len(names):,}; "
            "use fewer folds, or --split time"
        )
    order = sorted(range(len(names)), key=names.__getitem__)
    if all(map(_NUMBER.fullmatch, names)):
        order.sort(key=lambda code: Decimal(names[code]))  # a float would round long ids
    fold_of: Ints = (np.argsort(order) % folds)[keys.entity]
    return fold_of


def pool_folds(
    results: Sequence[Backtest],
    final: Model | None,
    options: DataOptions,
    labels: Mapping[str, str] | None,
) -> Backtest:
    """Score every history by its own fold's alert set. `final` was learned on all of them."""
    pooled = pool_tests(results, final, options, labels)
    for number, target in enumerate(pooled.targets):
        target.folds = [
            FoldResult(
                **asdict(own.targets[number]),
                fold=fold,
                trained_on=own.trained_on,
                tested_on=own.tested_on,
            )
            for fold, own in enumerate(results)
        ]
    summary = pooled.model.summary
    if not summary.usage.exceeded:
        stops = enumerate(result.model.summary.usage.exceeded for result in results)
        summary.notices += [f"in fold {fold}, {stop}" for fold, stop in stops if stop]
    return pooled._replace(folds=len(results))


def pool_tests(
    results: Sequence[Backtest],
    final: Model | None,
    options: DataOptions,
    labels: Mapping[str, str] | None,
) -> Backtest:
    """Score the histories of several tests as one. `final` has the rules to show."""
    histories = stack([result.firings.histories for result in results])
    labelled = Labelled(histories, options)
    by_target = zip(*(result.firings.targets for result in results), strict=True)
    fired = list(map(Fired.join, by_target))
    targets = [
        _pool_target(labelled, options, number, own, results, final, labels)
        for number, own in enumerate(fired)
    ]
    firings = Firings(histories, [alert for result in results for alert in result.alerts], fired)
    rounds = [own for result in results for own in result.rounds]
    model = final or Model.blank()
    if options.unusual:
        outcomes = _find_outcomes(labelled, len(options.target))
        describe_unusual(targets[-1], model.derivation, firings, outcomes, options)
    return Backtest(model, targets, len(histories) if final else 0, firings, rounds)


def _find_outcomes(labelled: Labelled, number: int) -> Outcomes:
    if not labelled.options.target:
        return know_nothing(labelled.histories)
    return labelled.outcomes[labelled.options.find_judge(number)]


def _pool_target(
    labelled: Labelled,
    options: DataOptions,
    number: int,
    fired: Fired,
    results: Sequence[Backtest],
    final: Model | None,
    labels: Mapping[str, str] | None,
) -> TargetResult:
    test, outcomes = labelled.histories, _find_outcomes(labelled, number)
    fold_sets = [result.model.alert_sets[number] for result in results]
    names = {alert_set.target for alert_set in fold_sets}
    alerts = [alert for result in results for alert in result.alerts if alert.target in names]
    empty = AlertSet("", number, RuleArrays.concat([]), [], 0, 0)
    shown = final.alert_sets[number] if final else empty
    warnings = drop_repeats(warning for own in (shown, *fold_sets) for warning in own.warnings)
    shown = replace(
        shown,
        target=str(UNUSUAL if options.is_unusual(number) else outcomes.target),
        warnings=warnings,
    )
    by_threshold = fired.by_threshold if any(own.threshold for own in fold_sets) else None
    pooled = score_target(
        shown, test, outcomes, options, fired.by_rules, by_threshold, alerts, labels
    )
    if final:
        pooled.derived, pooled.rules_learned_on = list_items(options, final.derivation), "all"
    pooled.curve = pool_curves([own.targets[number] for own in results])
    return pooled
