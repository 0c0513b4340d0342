"""An alert set's scores beside those of the baselines, as a backtest and `/targets` give them."""

from collections.abc import Iterable, Mapping

import numpy as np
from msgspec.structs import asdict

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.results import Baselines, FiringScores, Scorecard, ThresholdScores
from qarma.core.alerts.warnings.messages import ScoreWarning, warn_of_few_failures
from qarma.core.base.arrays import Flags
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys
from qarma.core.rules.conditions import Condition
from qarma.core.rules.rendered import RenderedCondition
from qarma.core.rules.rendering import labelled


def make_scorecard(
    keys: Keys,
    outcomes: Outcomes,
    horizon: float | None,
    by_rules: Flags,
    by_threshold: Flags | None,
    threshold: Condition | None,
    labels: Mapping[str, str] | None,
) -> Scorecard:
    """`by_threshold` is None if training found no threshold; `threshold` is the one to show."""

    def score(fired: Flags) -> FiringScores:
        return score_firings(keys.entity, keys.time, outcomes, fired, horizon)

    single = None
    if by_threshold is not None:
        single = ThresholdScores(
            **asdict(score(by_threshold)),
            condition=RenderedCondition.of(threshold) if threshold else None,
            text=labelled(threshold, labels or {}).text if threshold else None,
        )
    return Scorecard(**asdict(score(by_rules)), baselines=Baselines(score(outcomes.known), single))


def list_warnings(
    of_fields: Iterable[ScoreWarning], keys: Keys, outcomes: Outcomes, horizon: float | None
) -> list[ScoreWarning]:
    """The warnings from training, and one more if the scored histories precede few failures."""
    failures = len(np.unique(number_failures(keys, outcomes, horizon)))
    return [*of_fields, *warn_of_few_failures(str(outcomes.target), failures)]
