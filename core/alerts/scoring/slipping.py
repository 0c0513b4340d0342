"""Whether a rule's live precision has fallen well below its record."""

import math

_LEAST_OUTCOMES = 5
_WELL_BELOW = 0.75  # of the record
_DEVIATIONS = 2.0


def has_slipped(right: int, total: int, record: float | None) -> bool:
    """It must be far below, and by more than chance explains, by Wilson's interval."""
    if record is None or total < _LEAST_OUTCOMES or right / total >= _WELL_BELOW * record:
        return False
    spread = _DEVIATIONS * math.sqrt(right * (total - right) / total + _DEVIATIONS**2 / 4)
    return (right + _DEVIATIONS**2 / 2 + spread) / (total + _DEVIATIONS**2) < record
