"""What screening notes on a history. A note is a column without an item, so it travels along."""

from enum import IntEnum

import numpy as np

from qarma.core.base.arrays import Flags, Ints
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target, spell_target

LEFT_OUT = Column("", " left out")
_VERDICT = " verdict "


class Reason(IntEnum):
    """Why a history is left out. Of two reasons, the higher is noted."""

    CUT_SHORT = 1  # by a repair
    LOG_ENTRY = 2  # it records a failure, and holds no reading
    # From here on the history is idle: it enters no trend, and no rule fires on it.
    SETTLING = 3
    STOPPED = 4
    DOWN = 5
    EXCLUDED = 6


class Verdict(IntEnum):
    """What is known of a history for one target, beyond what it holds itself."""

    GOES_ON = 1  # it holds the target, but its failure began earlier
    HEALTHY = 2  # by a person's word
    AVERTED = 3  # a repair came first, so it is not known to be healthy
    REAL_FAULT = 4  # an alert fired on it, and was right
    PREVENTED = 5  # the last such history of its alert, which stands for the failure


def name_verdicts(target: Target) -> Column:
    return Column("", _VERDICT + spell_target(target))


def has_verdicts(histories: Histories) -> bool:
    """Whether any comes from a person. That a failure goes on is worked out without one."""
    notes = (c for c in histories.columns if not c.item and (c.attr or "").startswith(_VERDICT))
    return any((histories.column(column).high > Verdict.GOES_ON).any() for column in notes)


def read_note(histories: Histories, column: Column) -> Ints:
    """For each history; 0 where there is none."""
    notes, (rows, _, values) = np.zeros(len(histories), np.int8), histories.column(column)
    notes[rows] = values
    return notes


def find_idle(histories: Histories) -> Flags:
    return read_note(histories, LEFT_OUT) >= Reason.SETTLING
