"""Remembers for a day which entities' times were out of order, for the status to name them."""

import time
from collections.abc import Mapping
from itertools import islice
from typing import Literal

from qarma.core.alerts.alert_states import ClockTrouble
from qarma.core.rules.wording import name_some
from qarma.stream.logs import log

Trouble = ClockTrouble | Literal["too old"]

_REMEMBERED_SECONDS = 86400
_MOST_REMEMBERED, _MOST_LOGGED = 10_000, 10  # entities with each trouble
_WARNINGS: dict[Trouble, str] = {
    "ahead": "the clock of {} has been ahead; such readings still raise alerts, and age nothing",
    "set back": "the clock or counter of {} went back; readings that repeat an earlier time merge "
    "with the reading of that time",
    "late": "a fault of {} came late, and was sent as already resolved; unless old data is being "
    "loaded, check its clock",
    "too old": "readings of {} were older than --retain when they came, and are dropped; unless "
    "old data is being loaded, check its clock",
}


class WrongClocks:
    def __init__(self) -> None:
        # Each has the entities with when they were last noted, the earliest first.
        self._noted: dict[Trouble, dict[str, float]] = {trouble: {} for trouble in _WARNINGS}
        self._summary: tuple[float, int, list[str]] | None = None

    def note(self, troubles: Mapping[str, Trouble]) -> None:
        now = time.monotonic()
        for entity, trouble in troubles.items():
            noted = self._noted[trouble]
            if noted.pop(entity, None) is None:
                self._summary = None
                if len(noted) < _MOST_LOGGED:
                    log.warning("%s", _WARNINGS[trouble].format(name_some([entity], 1)))
            if len(noted) < _MOST_REMEMBERED:
                noted[entity] = now

    def summarise(self) -> tuple[int, list[str]]:
        """How many entities there are, and a warning for each trouble."""
        now = time.monotonic()
        if self._summary is None or now > self._summary[0]:
            for noted in self._noted.values():
                for entity in [e for e, at in noted.items() if now - at > _REMEMBERED_SECONDS]:
                    del noted[entity]
            warnings = [
                _WARNINGS[trouble].format(name_some(islice(reversed(noted), 3), len(noted)))
                for trouble, noted in self._noted.items()
                if noted
            ]
            self._summary = now + 60, len(set().union(*self._noted.values())), warnings
        return self._summary[1:]
