"""What a score leaves out, and why."""

import numpy as np

from qarma.core.alerts.scoring.results import LeftOut
from qarma.core.events.mapped import FAILURE_END
from qarma.core.histories.notes import LEFT_OUT, Reason, read_note
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import (
    Outcomes,
    Unobserved,
    find_holding,
    find_occurrences,
)
from qarma.core.histories.table import Histories

_MOST_NAMED = 100  # entities: a log may cover a whole company


def count_left_out(histories: Histories, outcomes: Outcomes, options: DataOptions) -> LeftOut:
    reasons, target = read_note(histories, LEFT_OUT), outcomes.target
    counts = np.bincount(reasons[~outcomes.known], minlength=max(Reason) + 1).tolist()
    left_out = LeftOut(
        down=counts[Reason.DOWN],
        stopped=counts[Reason.STOPPED],
        settling=counts[Reason.SETTLING],
        excluded=counts[Reason.EXCLUDED],
        cut_short=counts[Reason.CUT_SHORT],
    )
    holds = find_holding(histories, target, options)
    if options.failure_end:
        onsets = find_occurrences(histories, target, holds, options)[0]
        ended = histories.column(FAILURE_END).rows
        left_out.failures_without_end = int((~np.isin(onsets, ended)).sum())
    if outcomes.too_late is not None:
        left_out.within_lead = int((outcomes.too_late & (reasons == 0)).sum())
    left_out.unobserved_failures, unread = Unobserved.of(histories, outcomes, options)
    left_out.entities_without_readings = unread[:_MOST_NAMED]
    return left_out
