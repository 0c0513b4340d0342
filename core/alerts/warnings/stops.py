"""Finds how a stopped machine shows, and the alert rules that see only that it has stopped."""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.alerts.warnings.timeline import Timeline, pair_neighbours
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.round_numbers import find_shortest
from qarma.core.events.recognition.names import says
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Outcomes
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.firing import Firer

_MOTION = r"rpm|speed|running|\brun\b|drehzahl|power|current|amps|\bload"
_ON = r"^(run(ning)?|on|started|operating|in (operation|service)|active|production|online)$"
_OFF = r"^(stop(ped)?|off|idle|stand ?by|shut ?down|offline)$"
_WORKING = 0.9  # the quantile that stands for a machine at work, even one that mostly stands
_NEAR_ZERO, _GAP_END = 0.1, 0.25  # of that level: a stop lies under one, and little between both
_IN_THE_GAP = 0.25  # at most so many readings lie between, for each that is stopped
_LEAST_STOPS = 3
_TOGETHER = 0.8  # of one sign's stopped readings, which another must share
_MOSTLY = 0.5  # of a rule's hits
_MOST_FIELDS = 300  # so that a very wide table does not cost minutes


class StopSign(NamedTuple):
    field: str
    running: Target
    stopped: Flags


def find_stop_sign(timeline: Timeline, options: HistoryOptions) -> StopSign | None:
    """A sensor at 0 may only be broken, so it takes a telling name or a second sensor."""
    fields = [f for f in timeline.fields if not options.reveals_target(f)][:_MOST_FIELDS]
    signs = [sign for field in fields for sign in _read_signs(timeline, field)]

    def weigh(sign: StopSign) -> tuple[bool, int]:
        shared = ((sign.stopped & other.stopped).sum() / sign.stopped.sum() for other in signs)
        is_named = not sign.running.op or says(_MOTION, sign.field)
        return is_named, sum(share >= _TOGETHER for share in shared) - 1

    return max((sign for sign in signs if any(weigh(sign))), key=weigh, default=None)


def _read_signs(timeline: Timeline, field: str) -> Iterator[StopSign]:
    texts = {c.item.partition("=")[2]: c for c in timeline.list_texts(field)}
    rows, on = timeline.rows[field], [word for word in texts if says(_ON, word)]
    if len(on) == 1 and any(says(_OFF, word) for word in texts):
        stopped = timeline.flag_rows(rows)
        stopped[timeline.histories.column(texts[on[0]]).rows] = False
        yield StopSign(field, Target(texts[on[0]].item), stopped)
    elif not texts and (values := timeline.read_numbers(field)) is not None:
        level = float(np.quantile(values[rows], _WORKING))
        stopped = np.abs(values) <= _NEAR_ZERO * level
        if level > 0 and stopped.any() and _looks_like_stops(timeline, field, values, level):
            above = np.array([values[stopped].max()]).clip(_NEAR_ZERO * level / 2)
            least = float(find_shortest(above, np.array([_GAP_END * level]))[0][0])
            is_flag = set(np.unique(values[rows]).tolist()) == {0, 1}
            if not is_flag or says(_MOTION, field):
                yield StopSign(field, Target(field, ">=", 1.0 if is_flag else least), stopped)


def _looks_like_stops(timeline: Timeline, field: str, values: Floats, level: float) -> bool:
    """Machines drop there from full work, and stay for a while. Modes and counters do not."""
    stopped, works = np.abs(values) <= _NEAR_ZERO * level, values > _GAP_END * level
    between = len(timeline.rows[field]) - stopped.sum() - works.sum()
    if between > _IN_THE_GAP * stopped.sum():
        return False
    before, after = pair_neighbours(timeline.keys, np.flatnonzero(stopped | works))
    stops, stays = ((own[before] & stopped[after]).sum() for own in (works, stopped))
    starts = (stopped[before] & works[after]).sum()
    return bool(_LEAST_STOPS <= stops <= stays and starts <= 2 * stops)


def warn_of_stops(
    rules: RuleArrays,
    histories: Histories,
    raw: Histories,
    outcomes: Outcomes,
    options: HistoryOptions,
) -> list[ScoreWarning]:
    """A failure is often logged hours after its machine has stopped. `raw` lacks derived items."""
    if options.running or not (options.horizon and len(rules)):
        return []
    if not (sign := find_stop_sign(Timeline(raw), options)):
        return []
    hits = Firer(rules).fired(histories) & outcomes.positive
    if not ((hits & sign.stopped).sum(axis=1) > _MOSTLY * hits.sum(axis=1)).any():
        return []
    message = (
        f"the alert rules see a stopped machine: {sign.field!r} shows that it had already stopped "
        "when they fired, before its failure was logged; leave stops out with --running "
        + shlex.quote(str(sign.running))
    )
    return [ScoreWarning("stopped_machine", sign.field, message)]
