"""How many calm readings end an unusual alert. A fault that comes and goes is to give only one."""

import math

from qarma.core.alerts.alert_states import AlertState
from qarma.core.events.times import FIRST_TIMESTAMP

_LEAST, _MOST = 3, 160  # readings
# A brief fault may be the first of several, and one that has lasted is over when it is over.
_AFTER_BRIEF, _AFTER_LASTING = 25, 10
_ENOUGH_SECONDS = 86400  # a calm day ends any fault, however few readings it has
# An alert that is back within so many times its patience has ended too soon, and gets more.
_SOON, _MORE = 10, 4


def find_patience(state: AlertState, time: float | None, step: float) -> int:
    """For an alert that opens at this time."""
    if time is None or math.isnan(time) or not step:
        return 1
    ended = state.last_clear[0] if state.last_clear else None
    is_back = ended is not None and 0 <= time - ended < _SOON * state.patience * step
    most = _ENOUGH_SECONDS / step if time >= FIRST_TIMESTAMP else _MOST
    return int(max(min(_MORE * state.patience if is_back else _AFTER_BRIEF, most, _MOST), _LEAST))


def shorten_patience(state: AlertState) -> None:
    """At the first calm reading after some that fired."""
    if _AFTER_LASTING < state.patience <= _AFTER_BRIEF < state.firing:
        state.patience = _AFTER_LASTING
