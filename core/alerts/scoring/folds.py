"""Folds of whole entities: each is tested once, and all are scored together."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from msgspec import to_builtins

from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.curves import pool_curves
from qarma.core.alerts.scoring.episodes import score_episodes
from qarma.core.alerts.scoring.firings import Firings
from qarma.core.alerts.scoring.scorecards import list_warnings, make_scorecard
from qarma.core.alerts.warnings.messages import drop_repeats
from qarma.core.base.arrays import Ints
from qarma.core.base.errors import InputError
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Keys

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
    options: HistoryOptions,
    labels: Mapping[str, str] | None,
) -> Backtest:
    """Score every history by its own fold's alert set. `final` was learned on all of them."""
    histories = stack([result.firings.histories for result in results])
    labelled = Labelled(histories, options)
    targets = [
        _pool_target(labelled, number, results, final, labels)
        for number in range(len(labelled.outcomes))
    ]
    firings = Firings(histories, [alert for result in results for alert in result.alerts], [])
    trained_on, read_entity = len(histories) if final else 0, results[0].read_entity
    return Backtest(final or Model.blank(), targets, trained_on, firings, read_entity, len(results))


def _pool_target(
    labelled: Labelled,
    number: int,
    results: Sequence[Backtest],
    final: Model | None,
    labels: Mapping[str, str] | None,
) -> dict[str, Any]:
    histories, outcomes = labelled.histories, labelled.outcomes[number]
    keys, horizon = histories.keys, labelled.options.horizon
    shown = final.alert_sets[number] if final else None
    fold_sets = [result.model.alert_sets[number] for result in results]
    alerts = [
        alert
        for result, alert_set in zip(results, fold_sets, strict=True)
        for alert in result.alerts
        if alert.target == alert_set.target
    ]
    fired = [result.firings.targets[number] for result in results]
    by_rules, by_threshold = np.concatenate([own.by_rules for own in fired]), None
    if any(alert_set.threshold for alert_set in fold_sets):
        by_threshold = np.concatenate([own.by_threshold for own in fired])
    threshold = shown.threshold if shown else None
    warnings = drop_repeats(w for s in filter(None, [shown, *fold_sets]) for w in s.warnings)
    folds = [
        {"fold": fold, "trained_on": result.trained_on, "tested_on": result.tested_on}
        | result.targets[number]
        for fold, result in enumerate(results)
    ]
    scored: dict[str, Any] = to_builtins(
        {
            "target": str(outcomes.target),
            **to_builtins(
                make_scorecard(keys, outcomes, horizon, by_rules, by_threshold, threshold, labels)
            ),
            **score_episodes(histories, outcomes, by_rules, alerts, horizon or 0.0),
            "warnings": list_warnings(warnings, keys, outcomes, horizon),
            "message": shown.message if shown else None,
            "rules": shown.list_rules(labels) if shown else [],
            "derived": list_items(labelled.options, final.derivation) if final else [],
            "rules_learned_on": "all" if shown else None,
            "rule_tests": [],  # no history is left on which to test them
            "curve": pool_curves(folds),
            "folds": folds,
        }
    )
    return scored
