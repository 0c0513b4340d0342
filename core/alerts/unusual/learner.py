"""The learner of `--unusual`: the fleet's normal, each machine's own, and their false alarms."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.unusual.causes import Cause, Causes
from qarma.core.alerts.unusual.fleet import (
    LEAST_OF_A_FLEET,
    LEAST_OF_A_MACHINE,
    Lack,
    describe_lack,
    learn_fleet,
)
from qarma.core.alerts.unusual.healthy import Census
from qarma.core.alerts.unusual.rules import make_alert_set
from qarma.core.alerts.unusual.sensors import list_numeric_fields
from qarma.core.alerts.unusual.visits import Machines
from qarma.core.base.progress import stage
from qarma.core.events.values import fold
from qarma.core.histories.derived.normals import FleetNormal, Pardon, Period
from qarma.core.histories.derived.slots import SlotReader
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.wording import count_things, name_some

_SAMPLE_CELLS, _LEAST_SAMPLE = 3_000_000, 5000  # some seconds of work; and histories
_LEAST_SAMPLED = 20  # machines, if there are so many
_NAMED = 5
_RELEARN = "until you ask for `qarma relearn --all`"


class Fleet(Protocol):
    """The machines' histories, wherever they are."""

    @property
    def histories(self) -> int: ...
    @property
    def cells(self) -> int: ...
    @property
    def outline(self) -> Histories:
        """It has every column."""

    def take_census(self, until: float) -> Census: ...

    def draw(self, periods: dict[str, Period], most: int) -> Histories:
        """About the `most` healthy histories of each of these machines."""

    def draw_share(self, share: float) -> Histories:
        """Of all healthy histories."""

    def fit_machines(self, fleet: FleetNormal, periods: dict[str, Period]) -> list[Machines]: ...

    def find_pardons(self, fleet: FleetNormal, spans: list[AlertSpan]) -> list[Pardon]: ...


class Watching(NamedTuple):
    fleet: FleetNormal | None
    alert_set: AlertSet
    notices: list[str]

    @property
    def items(self) -> list[str]:
        return [condition.item for condition in self.alert_set.rules.conditions]


class UnusualLearner:
    def __init__(
        self, data: Fleet, options: DataOptions, corrections: Corrections, now: float
    ) -> None:
        self._data, self._options, self._corrections, self._now = data, options, corrections, now
        self._causes, self._notices = Causes(options, corrections), list[str]()

    def learn(self, previous: Model) -> Watching:
        old = previous.derivation.fleet
        with stage(0.1):
            census = self._take_census(old.period.until if old else math.inf)
        fleet, reason, former = old, "", dict[str, Period]()
        if cause := self._causes.find_for_fleet(old, census):
            with stage(0.6):
                learned = self._learn_fleet(census, cause)
            if not isinstance(learned, Lack):
                fleet = replace(learned, revision=old.revision + 1 if old else 0)
                reason = "" if old and old.id == fleet.id else cause.reason
                former = old.machines if old and not cause.is_anew else {}
            elif old:
                self._notices.append(
                    f"the former normal stays, though {cause.reason}: {learned.reason}"
                )
            else:
                reason = learned.reason
        if fleet:
            self._notices += self._tell_of_news(fleet)
            fleet = self._add_pardons(self._add_machines(census, fleet, former))
        sets = (own for own in previous.alert_sets if previous.options.is_unusual(own.number))
        place = len(self._options.target), self._data.histories
        alert_set = make_alert_set(fleet, *place, next(sets, None), reason, self._now)
        return Watching(fleet, alert_set, self._notices)

    def _take_census(self, until: float) -> Census:
        return self._data.take_census(until + (self._options.horizon or 0))

    def _learn_fleet(self, census: Census, cause: Cause) -> FleetNormal | Lack:
        data, lives = self._data, census.lives.values()
        most = max(_SAMPLE_CELLS * data.histories // max(data.cells, 1), _LEAST_SAMPLE)
        first = float(np.fmin.reduce([life.first for life in lives], initial=math.inf))
        last = float(np.fmax.reduce([life.last for life in lives], initial=-math.inf))
        is_pooled = all(life.histories < LEAST_OF_A_MACHINE for life in lives)
        if is_pooled and first <= last:  # they have times, so more will come
            return Lack(_explain_short_lives(census))
        if is_pooled:
            sample = data.draw_share(most / max(data.histories, 1))
        else:
            sample = data.draw(*_choose_sample(census, cause.periods, most))
        with stage(0.9):
            fleet = learn_fleet(sample, self._options, is_pooled)
        if isinstance(fleet, Lack):
            return fleet
        # The period is that of all machines, whichever were sampled.
        period = min(cause.periods.values(), key=lambda own: own.since)
        if cause.is_anew:
            period = Period(max(first, period.since), last, len(self._corrections.relearn))
        record = self._causes.digest_record(period, self._take_census(period.until))
        return replace(fleet, period=period, settings=self._causes.digest_settings(), record=record)

    def _add_machines(
        self, census: Census, fleet: FleetNormal, former: dict[str, Period]
    ) -> FleetNormal:
        """`former` are the periods of machines whose constants were for another normal."""
        # A new machine may have taken the name of one that was forgotten.
        constants = {
            name: row.tobytes()
            for (name, own), row in zip(fleet.machines.items(), fleet.table, strict=False)
            if own.learned >= self._corrections.forgotten.get(name, 0)
        }
        machines = {name: fleet.machines[name] for name in constants}
        wanted, readings = dict[str, Period](), dict[str, int]()
        for name, life in census.lives.items():
            own = machines.get(name) or former.get(name)
            period = self._causes.find_for_machine(name, life, own) if own else None
            if period := period or (
                None if name in machines else own or self._causes.find_wanted(name)
            ):
                is_long = life.histories >= fleet.least_readings
                wanted |= {name: period} if is_long else {}
                readings[name] = 0 if is_long else life.histories
        for found in self._data.fit_machines(fleet, wanted) if wanted else ():
            readings |= found.readings
            constants |= found.constants
            for name, period in found.periods.items():
                machines[name] = replace(period, learned=self._now)
                del readings[name]
        self._notices += _tell_of_young(readings, machines, fleet) if fleet.step else []
        if machines == fleet.machines:
            return fleet
        machines = dict(sorted(machines.items()))
        packed = b"".join(constants[name] for name in machines)
        return replace(fleet, revision=fleet.revision + 1, machines=machines, constants=packed)

    def _add_pardons(self, fleet: FleetNormal) -> FleetNormal:
        """Each is worked out once, or it would follow a fault that grows under an open alert."""
        answered = (own for own in self._corrections.false_alarms if own.target == str(UNUSUAL))
        spans = {(span.entity, span.opened): span for span in answered}
        kept = [own for own in fleet.pardons if spans.pop((own.entity, own.opened), None)]
        new = (
            self._data.find_pardons(replace(fleet, pardons=[]), [*spans.values()]) if spans else []
        )
        found = {(pardon.entity, pardon.opened): pardon for pardon in new}
        pardons = kept + [found.get(key) or Pardon(*key, {}) for key in spans]
        if pardons == fleet.pardons:
            return fleet
        return replace(fleet, revision=fleet.revision + 1, pardons=pardons)

    def _tell_of_news(self, fleet: FleetNormal) -> Iterator[str]:
        known = set(map(fold, [*fleet.numbers, *fleet.passed_over, *self._options.category]))
        fields = list_numeric_fields(SlotReader(self._data.outline, self._options), self._options)
        if new := [name for name in fields if fold(name) not in known]:
            named = name_some(new[:_NAMED], len(new))
            yield f"normal was learned without {named}, which will not be watched {_RELEARN}"
        if fleet.settings != self._causes.digest_settings():
            yield f"normal has other settings than these, and stays as it is {_RELEARN}"


def _choose_sample(
    census: Census, periods: dict[str, Period], most: int
) -> tuple[dict[str, Period], int]:
    """Some machines, by their names alone, and the most histories to take of each."""
    lives = census.lives
    names = [
        name
        for name, period in periods.items()
        if lives[name].histories >= LEAST_OF_A_MACHINE and not lives[name].last < period.since
    ]
    names = [names[number] for number in np.argsort(digest_names(names), kind="stable")]
    each = most // min(max(len(names), 1), _LEAST_SAMPLED)
    sizes = np.cumsum([min(lives[name].histories, each) for name in names])
    return {name: periods[name] for name in names[: (sizes <= most).sum()]}, each


def _explain_short_lives(census: Census) -> str:
    longest, count = max(life.histories for life in census.lives.values()), len(census.lives)
    if longest == 1 and count >= LEAST_OF_A_FLEET:
        return "each entity has only one reading; if no field names the machines, pass --entity"
    needed = max(LEAST_OF_A_MACHINE, math.ceil(LEAST_OF_A_FLEET / count))
    return describe_lack(needed - longest) + " of each" * (count > 1)


def _tell_of_young(
    readings: dict[str, int], known: dict[str, Period], fleet: FleetNormal
) -> Iterator[str]:
    for is_known, normal in ((False, "the fleet's wider normal"), (True, "its former normal")):
        if names := sorted(name for name in readings if (name in known) == is_known):
            lacks = ((name, fleet.least_readings - readings[name]) for name in names[:_NAMED])
            needs = (f"{name} needs {count_things(count, 'more reading')}" for name, count in lacks)
            yield (
                f"too little history for a normal of its own: {name_some(needs, len(names))}; "
                f"until then, a machine is judged by {normal}"
            )
