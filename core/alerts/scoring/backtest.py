"""Holds histories back for a test, and scores what a model fired on them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from msgspec import to_builtins

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.scoring.curves import trace_curve
from qarma.core.alerts.scoring.episodes import score_episodes
from qarma.core.alerts.scoring.firings import Firings
from qarma.core.alerts.scoring.scorecards import list_warnings, make_scorecard
from qarma.core.base.arrays import Flags
from qarma.core.base.errors import InputError
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.outcomes import Labelled, find_outcomes
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import parse_target
from qarma.core.rules.consequents import make_consequent


class Backtest(NamedTuple):
    model: Model
    targets: list[dict[str, Any]]
    trained_on: int
    firings: Firings
    read_entity: Callable[[str], Histories]  # a tested one's histories, with their derived items
    folds: int = 0  # if there are any, `model` was learned on all histories, or is blank

    @property
    def alerts(self) -> list[Alert]:
        return self.firings.alerts

    @property
    def tested_on(self) -> int:
        return len(self.firings.histories)


def choose_test(keys: Keys, by: str | None, test_share: float, at: float | None) -> Flags:
    timed = keys.time[~np.isnan(keys.time)]
    if by is None:
        by = "time" if at is not None or len(np.unique(timed)) > 1 else "entity"
    if by == "time":
        if not len(timed):
            raise InputError("a split by time needs times: name their field with --time")
        cut = np.quantile(timed, 1 - test_share, method="higher") if at is None else at
        is_test: Flags = keys.time >= cut
    else:
        ranks = np.argsort(np.argsort(digest_names(keys.entities).view(">u8")))
        is_test = (ranks < round(test_share * len(ranks)))[keys.entity]
    if is_test.all() or not is_test.any():
        side = "train" if is_test.all() else "test"
        raise InputError(f"the split by {by} leaves nothing to {side} on; change it, or use --test")
    return is_test


def score_targets(
    model: Model, firings: Firings, labels: Mapping[str, str] | None
) -> list[dict[str, Any]]:
    return [_score_target(model, alert_set, firings, labels) for alert_set in model.alert_sets]


def _score_target(
    model: Model, alert_set: AlertSet, firings: Firings, labels: Mapping[str, str] | None
) -> dict[str, Any]:
    # The level to alert on is the one that training settled, whatever values the test has.
    test, options, target = firings.histories, model.options, parse_target(alert_set.target)
    outcomes, horizon = find_outcomes(test, target, options), options.horizon
    consequent = make_consequent(target, Labelled(test, options))
    mined = model.rules.take(np.flatnonzero(model.rules.implying(alert_set.number, consequent)))
    fired = firings.targets[alert_set.number]
    by_threshold = fired.by_threshold if alert_set.threshold else None
    threshold = alert_set.threshold
    own_alerts = [alert for alert in firings.alerts if alert.target == alert_set.target]
    is_healthy = outcomes.known & ~outcomes.positive
    scored: dict[str, Any] = to_builtins(
        {
            "target": alert_set.target,
            **to_builtins(
                make_scorecard(
                    test.keys, outcomes, horizon, fired.by_rules, by_threshold, threshold, labels
                )
            ),
            # Its warning times take over, since they follow --open-after and --clear-after.
            **score_episodes(test, outcomes, fired.by_rules, own_alerts, horizon or 0.0),
            "warnings": list_warnings(alert_set.warnings, test.keys, outcomes, horizon),
            "message": alert_set.message,
            "rules": alert_set.list_rules(labels),
            "derived": list_items(options, model.derivation),
            "rules_learned_on": "training",
            "rule_tests": [
                {"tp": int(outcomes.positive[rows].sum()), "fp": int(is_healthy[rows].sum())}
                for rows in fired.rows
            ],
            "curve": list(trace_curve(mined, fired.confidence, outcomes)),
        }
    )
    return scored
