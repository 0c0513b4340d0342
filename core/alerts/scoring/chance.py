"""Whether one model beats another by more than chance, on the same histories."""

import numpy as np

from qarma.core.alerts.scoring.fleet_scores import list_answers
from qarma.core.base.arrays import Flags, Floats, pair_up
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys

_DEVIATIONS = 1.645  # chance gets so far in one test of twenty
# With fewer entities, stretches of their time are what might have turned out otherwise.
_MANY_ENTITIES, _HORIZONS_IN_A_STRETCH = 20, 4


def beats(keys: Keys, outcomes: Outcomes, horizon: float | None, ours: Flags, rival: Flags) -> bool:
    """By the F1 of failures, or of rows if there is no horizon."""
    is_fleet = len(np.unique(keys.entity[outcomes.known])) >= _MANY_ENTITIES
    units, pulls, scores = [], [], []
    for sign, fired in ((1, ours), (-1, rival)):
        entity, time, is_right = list_answers(keys.entity, keys.time, outcomes, fired, horizon)
        total = max(len(is_right) + int(is_right.sum()), 1)
        scores.append(score := 2 * is_right.sum() / total)
        # How far each answer pulls the F1 from what the others give.
        pulls.append(sign * np.where(is_right, 2 * (1 - score), -score) / total)
        stretch: Floats = time // (_HORIZONS_IN_A_STRETCH * horizon) if horizon else time
        units.append(pair_up(entity, stretch * (not is_fleet)))
    unit = np.unique(np.concatenate(units), return_inverse=True)[1]
    noise = np.linalg.norm(np.bincount(unit, np.concatenate(pulls)))
    return bool(scores[0] - scores[1] > _DEVIATIONS * noise)
