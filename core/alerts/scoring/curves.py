"""Detection against false alarms, as ever less confident rules are fired."""

from collections.abc import Sequence

import numpy as np

from qarma.core.alerts.scoring.results import CurvePoint, TargetResult
from qarma.core.base.arrays import Ints
from qarma.core.base.bits import unpack
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer

_PERCENTS = 101  # from 0 to 100: fine enough for a chart, and each fits a byte


def find_best_confidence(rules: RuleArrays, test: Histories, generalize: bool) -> Ints:
    """For each history, the percent of confidence of the best rule that fires on it; or -1."""
    percent, best = _round_confidence(rules), np.full(len(test), -1, np.int8)
    unions = Firer(rules, generalize).unite(test, percent, _PERCENTS)
    for level in np.unique(percent).tolist():
        best[unpack(unions[level], len(test))] = level
    return best


def trace_curve(rules: RuleArrays, best: Ints, outcomes: Outcomes) -> list[CurvePoint]:
    """The paper's figure 1: fire every mined rule, down to a falling confidence."""
    right, wrong = (
        np.cumsum(np.bincount(_PERCENTS - 1 - best[chosen], minlength=_PERCENTS + 1))[::-1].tolist()
        for chosen in (outcomes.positive, outcomes.known & ~outcomes.positive)
    )
    return [
        CurvePoint(
            level / 100, right[level + 1] / max(right[0], 1), wrong[level + 1] / max(wrong[0], 1)
        )
        for level in np.unique(_round_confidence(rules))[::-1].tolist()
    ]


def _round_confidence(rules: RuleArrays) -> Ints:
    return (rules.count.astype(np.int64) * 100) // rules.antecedent_count


def pool_curves(folds: Sequence[TargetResult]) -> list[CurvePoint]:
    """One curve for all folds, from each one's `curve` and its confusion counts."""
    positives, negatives = np.array([(fold.tp + fold.fn, fold.tn + fold.fp) for fold in folds]).T
    points = [{point.confidence: point for point in fold.curve} for fold in folds]
    recalls, rates, pooled = np.zeros(len(folds)), np.zeros(len(folds)), []
    for confidence in sorted(set().union(*points), reverse=True):
        for fold, by_confidence in enumerate(points):
            if point := by_confidence.get(confidence):
                recalls[fold], rates[fold] = point.recall, point.false_alarm_rate
        recall = float(recalls @ positives / max(positives.sum(), 1))
        rate = float(rates @ negatives / max(negatives.sum(), 1))
        pooled.append(CurvePoint(confidence, recall, rate))
    return pooled
