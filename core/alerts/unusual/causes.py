"""When normal is learned again. It must not follow a slow fault, so that takes a cause."""

import math
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.unusual.healthy import Census, Life
from qarma.core.histories.derived.normals import FleetNormal, Period
from qarma.core.histories.options import DataOptions
from qarma.core.histories.screening.corrections import Corrections

# These choose the readings that normal is learned from, or how wide it is.
_SETTINGS = (
    *("alert_budget", "running", "settle", "valid", "category", "hold", "reset_on"),
    *("failure_end", "merge_failures"),
)
_ASKED = "it was asked to be learned again"


class Cause(NamedTuple):
    reason: str
    periods: dict[str, Period]  # of each machine
    is_anew: bool = True  # or else they are that of the normal in force


@dataclass(frozen=True)
class Causes:
    options: DataOptions
    corrections: Corrections

    def find_for_fleet(self, old: FleetNormal | None, census: Census) -> Cause | None:
        lives = census.lives
        if old is None or self.find_wanted(None).request > old.period.request:
            reason = _ASKED if old else "normal was learned for the first time"
            return Cause(reason, {name: self.find_wanted(name) for name in lives})
        if len(lives) == 1 and lives.keys() == old.machines.keys():
            ((name, life),), since_then = lives.items(), replace(old.period, since=old.period.until)
            if period := self.find_for_machine(name, life, since_then):
                is_asked = period.request > old.period.request
                return Cause(_ASKED if is_asked else f"{name} was repaired", {name: period})
        is_stored = any(life.first <= old.period.since for life in lives.values())
        now = self.digest_settings(), self.digest_record(old.period, census)
        if is_stored and (old.settings, old.record) != now:
            reason = "the settings changed, or the record of the period that it was learned from"
            return Cause(reason, dict.fromkeys(lives, old.period), is_anew=False)
        return None

    def find_for_machine(self, name: str, life: Life, own: Period) -> Period | None:
        """The period to learn from in place of its `own`, after a repair or a request."""
        wanted = self.find_wanted(name)
        if wanted.request > own.request or life.repair > own.since:
            return replace(wanted, since=float(np.fmax(wanted.since, life.repair)))
        return None

    def find_wanted(self, name: str | None) -> Period:
        """By the latest request that covers this machine, or all machines."""
        for number, request in reversed(list(enumerate(self.corrections.relearn, 1))):
            if not request.entities or name in request.entities:
                since = -math.inf if request.start is None else request.start
                return Period(since, math.inf, number)
        return Period(-math.inf, math.inf)

    def digest_settings(self) -> str:
        given = self.options.as_text()
        return _digest([given.get(name) for name in _SETTINGS])

    def digest_record(self, period: Period, census: Census) -> str:
        """Of the exclusions and the failures that bear on a period."""
        excluded, withdrawn = self.corrections.excluded, self.corrections.withdrawn
        return _digest(
            [own for own in excluded if own.start <= period.until and own.end >= period.since],
            [own for own in withdrawn if own.first <= period.until],
            census.failures and (census.failures, self.options.horizon),
        )


def _digest(*parts: object) -> str:
    return blake2b(repr(parts).encode(), digest_size=8).hexdigest()
