"""Settles the chosen rules on all histories and their real values."""

import math

import numpy as np

from qarma.core.alerts.selection.bounds import Antecedent, Side, fire_bounds
from qarma.core.alerts.selection.cases import Cases
from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.round_numbers import find_shortest

_LEAST_NEAR, _MOST_NEAR = 20, 5_000  # histories on each side of a bound that have a say in it
_ALIKE = 1.5  # deviations within which two thresholds are as good
_PASSES = 2  # a bound that has moved changes which histories the others decide
_SURPRISE = 0.9  # a cut may be almost as unlikely as one stray history on a clean side


def refine_bounds(antecedents: list[Antecedent], cases: Cases, cost: float) -> list[Antecedent]:
    """Move each bound to the shortest number that the histories cannot tell from the best."""
    antecedents = [dict(antecedent) for antecedent in antecedents]
    covers = _count_covers(antecedents, cases)
    for antecedent in antecedents * _PASSES:
        covers -= fire_bounds(antecedent, cases.histories)
        for side in [side for side in antecedent if side.attr]:
            rows, values = side.read(cases.histories)
            by_others = fire_bounds(_drop_side(antecedent, side), cases.histories)
            decided = (by_others & (covers == 0))[rows]
            least = antecedent[side]
            antecedent[side] = _choose_threshold(values[decided], rows[decided], cases, least, cost)
        covers += fire_bounds(antecedent, cases.histories)
    return antecedents


def drop_idle(
    antecedents: list[Antecedent], cases: Cases, cost: float, least_gain: float
) -> list[Antecedent]:
    """Drop each bound, and then each rule, that gains no more than `least_gain`."""
    antecedents, covers = list(antecedents), _count_covers(antecedents, cases)

    def measure_gain(antecedent: Antecedent) -> float:
        alone = fire_bounds(antecedent, cases.histories) & (covers == 0)
        return cases.count(alone & cases.positive) - cost * cases.count(alone)

    for number in reversed(range(len(antecedents))):
        antecedent = antecedents.pop(number)
        covers -= fire_bounds(antecedent, cases.histories)
        for side in list(antecedent):
            shorter = _drop_side(antecedent, side)
            if shorter and measure_gain(antecedent) - measure_gain(shorter) <= least_gain:
                antecedent = shorter
        if measure_gain(antecedent) > least_gain:
            antecedents.insert(number, antecedent)
            covers += fire_bounds(antecedent, cases.histories)
    return antecedents


def drop_needless_bounds(antecedent: Antecedent, cases: Cases) -> Antecedent:
    """Drop each bound that turns away no healthy history: only the smoothed copies asked for it.

    Where cost counts, more hits save nothing, and a wider rule would risk more visits later.
    """
    counted = slice(0 if cases.ledger else 1, 2)
    alarms = cases.count_alarms([antecedent])[counted]
    for side in list(antecedent):
        shorter = _drop_side(antecedent, side)
        if shorter and cases.count_alarms([shorter])[counted] == alarms:
            antecedent = shorter
    return antecedent


def drop_implied(antecedents: list[Antecedent]) -> list[Antecedent]:
    """Drop each rule that can only fire when a wider one does."""

    def implies(narrow: Antecedent, wide: Antecedent) -> bool:
        return narrow != wide and all(narrow.get(s, -np.inf) >= least for s, least in wide.items())

    return [own for own in antecedents if not any(implies(own, other) for other in antecedents)]


def _drop_side(antecedent: Antecedent, side: Side) -> Antecedent:
    return {other: least for other, least in antecedent.items() if other != side}


def _count_covers(antecedents: list[Antecedent], cases: Cases) -> np.ndarray:
    covers = np.zeros(len(cases.positive), np.int32)
    for antecedent in antecedents:
        covers += fire_bounds(antecedent, cases.histories)
    return covers


def _choose_threshold(values: Floats, rows: Ints, cases: Cases, least: float, cost: float) -> float:
    """By the histories near a bound that it alone decides. Cut `c` keeps `marks` from `c` on."""
    order, run_length = np.argsort(values), cases.run_length
    values, positive, weight = values[order], cases.positive[rows[order]], cases.weigh(rows[order])
    cut = int(np.searchsorted(values, least))
    near = int(np.clip(len(values) - cut, _LEAST_NEAR, _MOST_NEAR))
    marks = np.unique(values[max(cut - near, 0) : cut + near])
    if not 0 < np.searchsorted(marks, least) < len(marks):
        return least
    starts, end = np.searchsorted(values, marks), np.searchsorted(values, marks[-1], side="right")
    right, total = np.append(0, np.cumsum(positive * weight)), np.append(0, np.cumsum(weight))
    hits, fired = right[end] - right[starts], total[end] - total[starts]
    best = 1 + int(np.argmax((hits - cost * fired)[1:]))
    inside = (hits[best] + 0.5) / (fired[best] + 1)
    outside = (hits[0] - hits[best] + 0.5) / (fired[0] - fired[best] + 1)
    # What each cut has more than the best one, as evidence in whole failures.
    more_hits, more_fired = (hits - hits[best]) / run_length, (fired - fired[best]) / run_length
    variance = cost * (1 - cost) * np.maximum(np.abs(more_fired), 1e-9)
    deviations = (cost * more_fired - more_hits) / np.sqrt(variance)
    # Where the border is clean, a single history on the wrong side of it is telling.
    per_hit, per_false = math.log(inside / outside), math.log((1 - inside) / (1 - outside))
    surprise = -more_hits * per_hit - (more_fired - more_hits) * per_false
    rarest = math.log(2 * min(fired[best], fired[0] - fired[best]) + 1)
    is_likely = surprise <= _SURPRISE * rarest / run_length
    cuts = 1 + np.flatnonzero((is_likely & (deviations <= _ALIKE))[1:])
    cuts = cuts[np.argsort(np.abs(cuts - best), kind="stable")]
    numbers, steps = find_shortest(marks[cuts - 1], marks[cuts])
    return float(numbers[np.argmax(np.where(numbers == 0, np.inf, steps))])
