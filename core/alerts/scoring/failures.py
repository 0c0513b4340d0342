"""The failures that a score counts, one by one."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.catches import find_catches, sort_firings
from qarma.core.base.arrays import Flags, Floats, Ints
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Keys


class Failures(NamedTuple):
    entity: Ints
    time: Floats  # NaN for a history without one
    is_caught: Flags
    is_too_late: Flags  # it was missed, since rules fired only within the lead


def judge_failures(
    keys: Keys, outcomes: Outcomes, fired: Flags, options: HistoryOptions
) -> Failures:
    """Without a horizon, each positive history is a failure, as in `count_failures`."""
    if not (horizon := options.horizon):
        rows = np.flatnonzero(outcomes.positive)
        return Failures(keys.entity[rows], keys.time[rows], fired[rows], np.zeros(len(rows), bool))
    is_caught, has_firing = (
        find_catches(outcomes.occurrences, sort_firings(keys, own), horizon).is_caught
        for own in (outcomes.drop_excused(fired), fired)
    )
    return Failures(*outcomes.occurrences, is_caught, has_firing & ~is_caught & bool(options.lead))
