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
_MOST_STRIKES = {Fault.REFUSAL: 1, Fault.TROUBLE: 10}
# Where only one entity has parcels, those behind a refused one are the only others to try.
_REFUSALS_BEFORE_PASSING, _MOST_PASSED = 5, 3
_LONGEST_PAUSE, _LONGEST_RETRY = 15, 30  # seconds, for the destination and for a parcel
_LONGEST_AFTER_REFUSAL = 300  # many logins with a wrong password would lock the account


@dataclass
class _Failures:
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
        self._taken = 0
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
        self._taken, self._in_a_row, self._outage = self._taken + 1, 0, None
        return aside

    def note_failure(
        self, parcels: list[Parcel], error: Undelivered, now: float
    ) -> list[tuple[Parcel, str]]:
        """Returns those that are set aside, each with the cause."""
        was_passing, self._passing = self._passing, None
        if error.fault is Fault.BUSY or (len(parcels) > 1 and error.fault is not Fault.MESSAGE):
            longest = _LONGEST_AFTER_REFUSAL if error.fault is Fault.REFUSAL else _LONGEST_PAUSE
            self.paused_until = now + max(error.wait, _double(self._in_a_row, longest))
            self._in_a_row, self._outage = self._in_a_row + 1, str(error)
            return []
        self._outage = None
        if error.fault is not Fault.MESSAGE and self._retry(parcels[0], error, now):
            if not was_passing and error.fault is Fault.REFUSAL:
                self._pass(parcels[0])
            return []
        for parcel in parcels:
            self.remove(parcel)
        return [(parcel, str(error)) for parcel in parcels]

    def _retry(self, parcel: Parcel, error: Undelivered, now: float) -> bool:
        failures = self._failed.setdefault(parcel, _Failures())
        is_same = failures.cause == str(error)
        if not is_same or not self._in_a_row:
            self._in_a_row += 1
        failures.strikes += is_same and failures.taken < self._taken
        failures.count = failures.count + 1 if is_same else 1
        failures.cause, failures.taken = str(error), self._taken
        is_long = failures.strikes or error.fault is Fault.REFUSAL
        longest = _LONGEST_AFTER_REFUSAL if is_long else _LONGEST_RETRY
        failures.due = now + _double(failures.count - 1, longest)
        longest = _LONGEST_PAUSE * (4 if is_same and error.fault is Fault.REFUSAL else 1)
        self.paused_until = now + _double(self._in_a_row - 4, longest)
        self._lanes[parcel.entity] = self._lanes.pop(parcel.entity)  # so that each has its turn
        return failures.strikes < _MOST_STRIKES[error.fault]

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
