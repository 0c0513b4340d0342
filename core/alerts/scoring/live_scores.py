"""How an alert set has done on the stored histories that arrived since it took effect."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from qarma.core.alerts.evidence import number_failures
from qarma.core.alerts.model import AlertSet
from qarma.core.alerts.scoring.results import Scorecard
from qarma.core.alerts.scoring.scorecards import make_scorecard
from qarma.core.alerts.scoring.single_threshold import fire_threshold
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.base.arrays import Flags
from qarma.core.histories.grouping import find_first_arrivals
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes, find_outcomes
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.rules.firing import Firer
from qarma.core.rules.recounts import slim_for_labelling


class LiveScores(Struct):
    scores: Scorecard
    warnings: list[ScoreWarning]


def score_since_in_force(
    blocks: Iterable[Histories],
    alert_set: AlertSet,
    options: HistoryOptions,
    generalize: bool,
    labels: Mapping[str, str] | None = None,
) -> LiveScores:
    """Only keys, targets and flags are held in memory."""
    firer, slim, flags = Firer(alert_set.rules, generalize), [], [np.zeros((3, 0), np.bool_)]
    for block in blocks:
        is_new = find_first_arrivals(block) > alert_set.in_force_since
        fired = firer.any_fired(block), fire_threshold(alert_set.threshold, block)
        flags.append(np.array([is_new, *fired]) & is_new)
        slim.append(slim_for_labelling(block, options))
    histories, (is_new, by_rules, by_threshold) = stack(slim), np.hstack(flags)
    del slim, flags
    outcomes = _find_new_outcomes(histories, is_new, alert_set.target, options)
    by_single = by_threshold if alert_set.threshold else None
    scores, warnings = make_scorecard(
        alert_set, histories.keys, outcomes, options.horizon, by_rules, by_single, labels
    )
    for card in filter(None, [scores, *astuple(scores.baselines)]):
        card.unknown -= int((~is_new).sum())
    return LiveScores(scores, warnings)


def _find_new_outcomes(
    histories: Histories, is_new: Flags, name: str, options: HistoryOptions
) -> Outcomes:
    """Label with all histories, then count the old ones as not known, and drop their failures."""
    stored = find_outcomes(histories, parse_target(name), options)
    recent = replace(stored, positive=stored.positive & is_new, known=stored.known & is_new)
    if not options.horizon:
        return recent
    # An old failure counts too if readings from before it came late.
    counts = np.unique(number_failures(histories.keys, recent, options.horizon))
    entity, time = stored.occurrences
    return replace(recent, occurrences=(entity[counts], time[counts]))
