"""An alert set's scores beside those of the baselines, as a backtest and `/targets` give them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.warnings.messages import ScoreWarning, warn_of_few_failures
from qarma.core.base.arrays import Flags
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendering import labelled


def make_scorecard(
    keys: Keys,
    outcomes: Outcomes,
    horizon: float | None,
    by_rules: Flags,
    by_threshold: Flags | None,
    threshold: dict[str, Any],
) -> dict[str, Any]:
    """`by_threshold` is None if training found no threshold; `threshold` describes it."""

    def score_baseline(fired: Flags) -> dict[str, Any]:
        scores = score_firings(keys.entity, keys.time, outcomes, fired, horizon)
        return {name: value for name, value in scores.items() if name != "warning_times"}

    single = None if by_threshold is None else threshold | score_baseline(by_threshold)
    return score_firings(keys.entity, keys.time, outcomes, by_rules, horizon) | {
        "baselines": {"always_fire": score_baseline(outcomes.known), "single_threshold": single}
    }


def describe_threshold(
    threshold: Condition | None, labels: Mapping[str, str] | None
) -> dict[str, Any]:
    if threshold is None:
        return {"condition": None, "text": None}
    return {"condition": threshold.to_json(), "text": labelled(threshold, labels or {}).text}


def list_warnings(
    of_fields: Iterable[ScoreWarning], keys: Keys, outcomes: Outcomes, horizon: float | None
) -> list[dict[str, Any]]:
    """The warnings from training, and one more if the scored histories precede few failures."""
    failures = len(np.unique(number_failures(keys, outcomes, horizon)))
    warnings = [*of_fields, *warn_of_few_failures(str(outcomes.target), failures)]
    return [warning.to_json() for warning in warnings]
