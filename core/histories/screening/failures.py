"""A failure is an episode: which histories belong to one, and until when its machine is down.

Whether a history is down never depends on a later one, so a service can tell as it arrives.
"""

from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, pair_up
from qarma.core.events.mapped import FAILURE_END
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.grouping import target_times
from qarma.core.histories.notes import Verdict, name_verdicts, read_note
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_holding
from qarma.core.histories.screening.corrections import Withdrawal
from qarma.core.histories.screening.periods import Periods, just_before
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target

# A failure whose end is never logged must not silence its machine for good.
LONGEST_OPEN = 7 * 86400


class Holdings(NamedTuple):
    """The timed histories that hold a target, by entity and time."""

    rows: Ints
    entity: Ints
    first: Floats  # a window may hold it several times
    last: Floats

    @classmethod
    def of(cls, histories: Histories, target: Target, options: DataOptions) -> Self:
        keys = histories.keys
        if options.window and options.horizon:
            rows, first, last = histories.column(target_times(target))
        else:
            rows = np.flatnonzero(find_holding(histories, target, options) & ~np.isnan(keys.time))
            first = last = keys.time[rows]
        order = np.lexsort((first, keys.entity[rows]))
        return cls(rows[order], keys.entity[rows[order]], first[order], last[order])

    def find_close(self, horizon: float) -> Flags:
        """Those within a horizon of the one before."""
        is_close = np.zeros(len(self.rows), np.bool_)
        is_close[1:] = (np.diff(self.entity) == 0) & (self.first[1:] <= self.last[:-1] + horizon)
        return is_close


def find_repeats(histories: Histories, holdings: Holdings, options: DataOptions) -> Ints:
    """The histories that hold the target just after another that does, within a horizon."""
    close = np.flatnonzero(holdings.find_close(options.horizon or 0))
    if not (options.horizon and len(close)):
        return close[:0]
    keys, rows = histories.keys, holdings.rows[close]
    earlier = keys.time[holdings.rows[close - 1]]
    gaps = pair_up(keys.entity[rows], earlier)
    others = np.flatnonzero(np.isin(keys.entity, keys.entity[rows]))
    gap = np.searchsorted(gaps, pair_up(keys.entity[others], keys.time[others])) - 1
    is_between = (gap >= 0) & (keys.entity[others] == keys.entity[rows[gap]])
    is_between &= keys.time[others] < keys.time[rows[gap]]
    return np.delete(rows, gap[is_between])


class Downtime(NamedTuple):
    down: Periods
    stopped: Periods  # for a repair, up to its logged end
    settling: Periods  # after each logged end
    goes_on: dict[Target, Ints]  # the histories that hold a target within an earlier failure of it

    @classmethod
    def of(cls, histories: Histories, options: DataOptions) -> Self:
        """It needs only the histories that hold a target or an end."""
        end, (rows, _, high) = np.full(len(histories), np.nan), histories.column(FAILURE_END)
        end[rows] = high if options.failure_end else np.nan
        holdings = {target: Holdings.of(histories, target, options) for target in options.target}
        none = Holdings(rows[:0], rows[:0], high[:0], high[:0])
        every = Holdings._make(map(np.concatenate, zip(none, *holdings.values(), strict=True)))
        goes_on = {}
        for target, own in holdings.items():
            reach = pair_up(own.entity, _find_reach(own, end, options))
            is_within = np.maximum.accumulate(reach)[:-1] >= pair_up(own.entity, own.first)[1:]
            goes_on[target] = own.rows[1:][is_within]
        until, names = _find_reach(every, end, options), histories.keys.entities
        if options.failure_end:
            until = np.fmax(until, _close_open(histories, every, end, options))
        ended = np.flatnonzero(~np.isnan(end) & bool(options.settle))
        settled = just_before(end[ended] + (options.settle or 0))
        is_repair = np.zeros(len(histories), np.bool_)
        for repair in options.reset_on if options.failure_end else ():
            is_repair |= find_holding(histories, repair, options)
        keys = histories.keys
        repairs = np.flatnonzero(is_repair & (end > keys.time))
        return cls(
            Periods.of(names, every.entity, every.first, until),
            Periods.of(names, keys.entity[repairs], keys.time[repairs], end[repairs]),
            Periods.of(names, histories.keys.entity[ended], end[ended], settled),
            goes_on,
        )


def _find_reach(holdings: Holdings, end: Floats, options: DataOptions) -> Floats:
    """Up to when another occurrence would be the same failure."""
    return np.fmax(holdings.last, end[holdings.rows]) + (options.merge_failures or 0)


def _close_open(histories: Histories, own: Holdings, end: Floats, options: DataOptions) -> Floats:
    """A failure without an end lasts until its entity's next logged one; NaN for the others."""
    keys, logged = histories.keys, ~np.isnan(end[own.rows])
    last = np.fmax(own.last, end[own.rows])
    known = Periods.of(keys.entities, own.entity[logged], own.first[logged], last[logged])
    is_open = ~logged & ~known.cover(keys._replace(entity=own.entity, time=own.first))
    # A later failure that has an end takes over from its start.
    closes = end.copy()
    closes[own.rows[logged]] = own.first[logged]
    closing = np.sort(pair_up(keys.entity, closes)[~np.isnan(closes)])
    following = np.append(closing, -1)[np.searchsorted(closing, pair_up(own.entity, own.first))]
    longest = np.where(own.first >= FIRST_TIMESTAMP, LONGEST_OPEN, 0).clip(options.horizon or 0)
    until = np.where(following.real == own.entity, following.imag, np.inf)
    return np.where(is_open, np.minimum(until, own.last + longest), np.nan)


def list_failures(screened: Histories, target: Target, options: DataOptions) -> list[Withdrawal]:
    """Each as it would be withdrawn, by entity and time."""
    rows, entity, first, last = Holdings.of(screened, target, options)
    if options.window and not options.horizon:  # such a window does not know when it held it
        first = last = first - options.window / 2
    goes_on = read_note(screened, name_verdicts(target))[rows] == Verdict.GOES_ON
    onsets, names = np.flatnonzero(~goes_on), screened.keys.entities
    return [
        Withdrawal(names[entity[onset]], str(target), float(first[onset]), float(last[end - 1]))
        for onset, end in pairwise([*onsets, len(rows)])
    ]
