"""The parcels that wait for one destination: which to send next, and when to give one up.

Each entity has a lane, of which only the first parcel is sent. An answer such as 403 or 500 does
not say whether the message is at fault, or the destination. So a parcel that fails waits in its
lane while the others go on, and is set aside only once the destination has taken others and
refused it again. An expired login thus loses nothing.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from qarma.stream.destinations.parcels import Fault, Parcel, Undelivered

MOST_IN_BATCH = 200
# How often a parcel must fail again after another was taken. A flaky server must lose none.
_MOST_STRIKES = {Fault.REFUSAL: 3, Fault.TROUBLE: 10}
_LONGEST_STRUCK = 2 * 86400  # seconds: in a quiet plant, so many strikes might take months
_MOST_REJECTED = 3  # in a row: more hint at a wrong key, to which some answer 400
# Where only one entity has parcels, those behind a refused one are the only others to try.
_REFUSALS_BEFORE_PASSING, _MOST_PASSED = 5, 3
_LONGEST_PAUSE, _LONGEST_RETRY = 15, 30  # seconds, for the destination and for a parcel
_LONGEST_AFTER_REFUSAL = 300  # many logins with a wrong password would lock the account


@dataclass
class _Failures:
    since: float
    cause: str = ""
    count: int = 0
    strikes: int = 0
    taken: int = 0  # how many the destination had taken at the last one
    due: float = 0.0


class Backlog:
    """Its times are the caller's, in seconds."""

    def __init__(self) -> None:
        self._lanes: dict[str, deque[Parcel]] = {}
        self._order: dict[Parcel, None] = {}
        self._failed: dict[Parcel, _Failures] = {}
        self._passing: Parcel | None = None
        self._taken = self._rejected = 0
        self._in_a_row = 0  # failures that hint at the destination
        self._outage: str | None = None
        self.paused_until = -math.inf

    def __len__(self) -> int:
        return len(self._order)

    def __iter__(self) -> Iterator[Parcel]:
        return iter(self._order)

    @property
    def problem(self) -> str | None:
        causes = (failures.cause for failures in self._failed.values())
        return (self._outage or next(causes, None)) if self._order else None

    def add(self, parcel: Parcel) -> None:
        self._lanes.setdefault(parcel.entity, deque()).append(parcel)
        self._order[parcel] = None

    def remove(self, parcel: Parcel) -> None:
        (lane := self._lanes[parcel.entity]).remove(parcel)
        if not lane:
            del self._lanes[parcel.entity]
        del self._order[parcel]
        self._failed.pop(parcel, None)
        if parcel is self._passing:
            self._passing = None

    def choose(self, now: float, most: int = 1) -> list[Parcel]:
        """The next parcels, of different entities."""
        if now < self.paused_until:
            return []
        if self._passing:
            return [self._passing]
        heads = (lane[0] for lane in self._lanes.values())
        due = (head for head in heads if head not in self._failed or self._failed[head].due <= now)
        return list(islice(due, most))

    def note_taken(self, parcels: list[Parcel]) -> list[tuple[Parcel, str]]:
        """Returns those that are set aside as a result, each with the cause."""
        lane, aside = self._lanes[parcels[0].entity], []
        while parcels == [self._passing] and lane[0] is not self._passing:
            aside.append((lane[0], self._failed[lane[0]].cause))
            self.remove(lane[0])
        for parcel in parcels:
            self.remove(parcel)
        for failures in self._failed.values() if self._in_a_row else ():
            failures.due = failures.due if failures.strikes else -math.inf
        self._taken, self._in_a_row, self._rejected, self._outage = self._taken + 1, 0, 0, None
        return aside

    def note_failure(
        self, parcels: list[Parcel], error: Undelivered, now: float
    ) -> list[tuple[Parcel, str]]:
        """Returns those that are set aside, each with the cause."""
        was_passing, self._passing = self._passing, None
        fault = error.fault
        if fault is Fault.MESSAGE and (len(parcels) > 1 or self._rejected >= _MOST_REJECTED):
            fault = Fault.REFUSAL
        if fault is Fault.BUSY or (len(parcels) > 1 and fault is not Fault.PARTLY):
            longest = _LONGEST_AFTER_REFUSAL if fault is Fault.REFUSAL else _LONGEST_PAUSE
            self.paused_until = now + max(error.wait, _double(self._in_a_row, longest))
            self._in_a_row, self._outage = self._in_a_row + 1, str(error)
            return []
        self._outage = None
        if fault in _MOST_STRIKES and self._retry(parcels[0], fault, str(error), now):
            if not was_passing and fault is Fault.REFUSAL:
                self._pass(parcels[0])
            return []
        self._rejected += fault is Fault.MESSAGE
        for parcel in parcels:
            self.remove(parcel)
        return [(parcel, str(error)) for parcel in parcels]

    def _retry(self, parcel: Parcel, fault: Fault, cause: str, now: float) -> bool:
        failures = self._failed.setdefault(parcel, _Failures(since=now))
        is_same, is_refusal = failures.cause == cause, fault is Fault.REFUSAL
        if not is_same or not self._in_a_row:
            self._in_a_row += 1
        # A server that stumbles may fall next, so each strike of its needs a new success.
        has_passed = failures.taken < self._taken or (is_refusal and failures.strikes > 0)
        failures.strikes += is_same and has_passed
        failures.count = failures.count + 1 if is_same else 1
        failures.cause, failures.taken = cause, self._taken
        longest = _LONGEST_AFTER_REFUSAL if failures.strikes or is_refusal else _LONGEST_RETRY
        step = failures.strikes if failures.strikes and is_refusal else failures.count
        failures.due = now + _double(step - 1, longest)
        longest = _LONGEST_PAUSE * (4 if is_same and is_refusal else 1)
        self.paused_until = now + _double(self._in_a_row - 4, longest)
        self._lanes[parcel.entity] = self._lanes.pop(parcel.entity)  # so that each has its turn
        is_overdue = failures.strikes and now - failures.since > _LONGEST_STRUCK
        return failures.strikes < _MOST_STRIKES[fault] and not is_overdue

    def _pass(self, head: Parcel) -> None:
        """Try one from behind it at once, of which all before have been refused."""
        lane, turn = self._lanes[head.entity], self._failed[head].count - _REFUSALS_BEFORE_PASSING
        if turn >= 0 and len(lane) > 1:
            wanted = 1 + turn % min(len(lane) - 1, _MOST_PASSED)
            self._passing = next(
                (parcel for parcel in islice(lane, wanted) if parcel not in self._failed),
                lane[wanted],
            )
            self.paused_until = -math.inf


def _double(times: int, longest: float) -> float:
    return min(2.0 ** min(times, 20), longest)
