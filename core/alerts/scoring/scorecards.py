"""An alert set's scores beside those of the baselines, as a backtest and `/targets` give them."""

from collections.abc import Mapping

import numpy as np
from msgspec.structs import asdict

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.alerts.scoring.results import Baselines, FiringScores, Scorecard, ThresholdScores
from qarma.core.alerts.warnings.messages import ScoreWarning, warn_of_few_failures
from qarma.core.base.arrays import Flags
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys
from qarma.core.rules.rendered import RenderedCondition
from qarma.core.rules.rendering import labelled


def make_scorecard(
    alert_set: AlertSet,
    keys: Keys,
    outcomes: Outcomes,
    horizon: float | None,
    by_rules: Flags,
    by_threshold: Flags | None,
    labels: Mapping[str, str] | None,
) -> tuple[Scorecard, list[ScoreWarning]]:
    """`by_threshold` is None if training found no threshold; the set has the one to show.

    The warnings are those from training, and one more if the histories precede few failures.
    """

    def score(fired: Flags) -> FiringScores:
        return score_firings(keys.entity, keys.time, outcomes, fired, horizon)

    single, threshold = None, alert_set.threshold
    if by_threshold is not None:
        single = ThresholdScores(
            **asdict(score(by_threshold)),
            condition=RenderedCondition.of(threshold) if threshold else None,
            text=labelled(threshold, labels or {}).text if threshold else None,
        )
    baselines = Baselines(score(outcomes.known), single)
    scores = Scorecard(**asdict(score(by_rules)), baselines=baselines)
    failures = len(np.unique(number_failures(keys, outcomes, horizon)))
    return scores, [*alert_set.warnings, *warn_of_few_failures(str(outcomes.target), failures)]
