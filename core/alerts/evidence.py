"""The distinct failures and entities behind each alert rule."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Ints
from qarma.core.histories.outcomes import Outcomes, next_occurrence
from qarma.core.histories.table import Keys


class Evidence(NamedTuple):
    failures: int
    entities: int  # those that had these failures


def number_failures(keys: Keys, outcomes: Outcomes, horizon: float | None) -> Ints:
    """For each positive history, its failure: the next one with a horizon, or else its own."""
    rows = np.flatnonzero(outcomes.positive)
    if not horizon:
        return np.arange(len(rows))
    return next_occurrence(outcomes.occurrences, keys.entity[rows], keys.time[rows])


def count_failures_behind(
    fired: Iterable[Flags], keys: Keys, outcomes: Outcomes, horizon: float | None
) -> list[Evidence]:
    """`fired` flags the positive histories, for each rule."""
    failure, entity = number_failures(keys, outcomes, horizon), keys.entity[outcomes.positive]
    return [Evidence(len(np.unique(failure[own])), len(np.unique(entity[own]))) for own in fired]
