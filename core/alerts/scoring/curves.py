"""Detection against false alarms, as ever less confident rules are fired."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qarma.core.alerts.scoring.scores import Scores
from qarma.core.base.bits import unpack
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer


def trace_curve(
    rules: RuleArrays, test: Histories, outcomes: Outcomes, generalize: bool
) -> Iterator[dict[str, float]]:
    """The paper's figure 1: fire every mined rule, down to a falling confidence."""
    percent = (rules.count.astype(np.int64) * 100) // rules.antecedent_count
    order = np.argsort(-percent, kind="stable")
    unions: dict[int, np.ndarray] = {}
    for chunk, bits in Firer(rules.take(order), generalize).chunks(test):
        levels = percent[order[chunk]]
        for level in np.unique(levels).tolist():
            union = np.bitwise_or.reduce(bits[levels == level])
            unions[level] = union | unions.get(level, np.uint64(0))
    fired = np.zeros(len(test), np.bool_)
    for level in sorted(unions, reverse=True):
        fired |= unpack(unions[level], len(test))
        scores = Scores.of(fired[outcomes.known], outcomes.positive[outcomes.known])
        yield {
            "confidence": level / 100,
            "recall": scores.recall,
            "false_alarm_rate": scores.false_alarm_rate,
        }


def pool_curves(folds: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """One curve for all folds, from each one's `curve` and its confusion counts."""
    positives, negatives = (
        np.array([fold[right] + fold[wrong] for fold in folds])
        for right, wrong in (("tp", "fn"), ("tn", "fp"))
    )
    points = [{point["confidence"]: point for point in fold["curve"]} for fold in folds]
    recalls, rates, pooled = np.zeros(len(folds)), np.zeros(len(folds)), []
    for confidence in sorted(set().union(*points), reverse=True):
        for fold, by_confidence in enumerate(points):
            if point := by_confidence.get(confidence):
                recalls[fold], rates[fold] = point["recall"], point["false_alarm_rate"]
        pooled.append(
            {
                "confidence": confidence,
                "recall": float(recalls @ positives / max(positives.sum(), 1)),
                "false_alarm_rate": float(rates @ negatives / max(negatives.sum(), 1)),
            }
        )
    return pooled
