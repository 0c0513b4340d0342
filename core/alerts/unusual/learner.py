"""The learner of `--unusual`: it decides what to learn again, which is seldom anything."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import NamedTuple, Protocol

import numpy as np
from msgspec.structs import replace

from qarma.core.alerts.model import AlertChange, AlertSet, Model
from qarma.core.alerts.unusual.fleet import (
    LEAST_OF_A_FLEET,
    LEAST_OF_A_MACHINE,
    Lack,
    describe_lack,
    learn_fleet,
)
from qarma.core.alerts.unusual.healthy import Census, Life
from qarma.core.alerts.unusual.visits import Machines
from qarma.core.events.mapped import VALUE
from qarma.core.histories.derived.normals import SPREAD, FleetNormal, Pardon, Period
from qarma.core.histories.derived.watches import ABOVE, BELOW, UNSTEADY, Watch
from qarma.core.histories.options import DataOptions
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import UNUSUAL
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.wording import count_things, name_some

_SAMPLE_CELLS, _LEAST_SAMPLE = 3_000_000, 5000  # some seconds of work; and histories
_LEAST_SAMPLED = 20  # machines, if there are so many
_NAMED = 5
# These choose the readings that normal is learned from, or how wide it is.
_BASIS = (
    "alert_budget",
    "running",
    "settle",
    "valid",
    "category",
    "hold",
    "reset_on",
    "failure_end",
    "merge_failures",
)


class Fleet(Protocol):
    """The machines' histories, wherever they are."""

    @property
    def histories(self) -> int: ...
    @property
    def cells(self) -> int: ...

    def take_census(self, until: float) -> Census: ...

    def draw(self, periods: dict[str, Period], most: int) -> Histories:
        """About the `most` healthy histories of each of these machines."""

    def draw_share(self, share: float) -> Histories:
        """Of all histories, as if they were one machine's."""

    def fit_machines(self, fleet: FleetNormal, periods: dict[str, Period]) -> list[Machines]: ...

    def find_pardons(self, fleet: FleetNormal, spans: list[AlertSpan]) -> list[Pardon]: ...


class Watching(NamedTuple):
    fleet: FleetNormal | None
    alert_set: AlertSet
    notices: list[str]

    @property
    def items(self) -> list[str]:
        return [condition.item for condition in self.alert_set.rules.conditions]


@dataclass(frozen=True)
class UnusualLearner:
    """Normal must not follow a slow fault, so one that is in force stays unless there is cause."""

    options: DataOptions
    corrections: Corrections
    now: float

    def learn(self, data: Fleet, previous: Model) -> Watching:
        old = previous.derivation.fleet
        until = old.period.until + (self.options.horizon or 0) if old else math.inf
        census, notices = data.take_census(until), list[str]()
        fleet, reason, own_periods = old, "", dict[str, Period]()
        if cause := self._find_cause(old, census):
            learned = self._learn_fleet(data, census, cause.periods, cause.is_anew)
            if isinstance(learned, Lack):
                notices += [
                    f"the former normal stays, though {cause.reason}: {learned.reason}"
                ] * bool(old)
                reason = learned.reason
            else:
                fleet, reason = learned, cause.reason
                own_periods = {} if cause.is_anew or not old else old.machines
                fleet.revision = old.revision + 1 if old else 0
        if fleet is None:
            return Watching(None, self._make_alert_set(None, previous, reason, data.histories), [])
        fleet = self._add_machines(data, census, fleet, own_periods, notices)
        fleet = self._add_pardons(data, fleet)
        changed = reason if not old or old.id != fleet.id else ""
        return Watching(
            fleet, self._make_alert_set(fleet, previous, changed, data.histories), notices
        )

    def _find_cause(self, old: FleetNormal | None, census: Census) -> "_Cause | None":
        """Why the fleet's normal is to be learned, and from which periods."""
        lives = census.lives
        wanted = (
            {name: self._find_wanted(name) for name in lives}
            if not old or self.corrections.relearn
            else {}
        )
        if old is None:
            return _Cause("normal was learned for the first time", wanted, True)
        if self._find_wanted(None).request > old.period.request:
            return _Cause("it was asked to be learned again", wanted, True)
        if len(lives) == 1 and lives.keys() == old.machines.keys():
            ((name, life),) = lives.items()
            if period := self._find_renewal(
                name, life, replace(old.period, since=old.period.until)
            ):
                is_asked = period.request > old.period.request
                reason = "it was asked to be learned again" if is_asked else f"{name} was repaired"
                return _Cause(reason, {name: period}, True)
        is_stored = any(life.first <= old.period.since for life in lives.values())
        if is_stored and old.basis != self._digest_basis(old.period, census.failures):
            reason = "the settings or the record of its period changed"
            return _Cause(reason, dict.fromkeys(lives, old.period), False)
        return None

    def _find_wanted(self, name: str | None) -> Period:
        """By the latest request that covers this machine, or all machines."""
        for number, request in reversed(list(enumerate(self.corrections.relearn, 1))):
            if not request.entities or name in request.entities:
                return Period(
                    -math.inf if request.start is None else request.start, math.inf, number
                )
        return Period(-math.inf, math.inf)

    def _find_renewal(self, name: str, life: Life, own: Period) -> Period | None:
        wanted = self._find_wanted(name)
        if wanted.request > own.request or life.repair > own.since:
            return replace(wanted, since=float(np.fmax(wanted.since, life.repair)))
        return None

    def _digest_basis(self, period: Period, failures: int) -> str:
        excluded = [
            e
            for e in self.corrections.excluded
            if e.start <= period.until and e.end >= period.since
        ]
        withdrawn = [own for own in self.corrections.withdrawn if own.first <= period.until]
        text = self.options.as_text()
        names = [*_BASIS, *("horizon", "lead") * bool(failures)]
        basis = [text.get(name) for name in names], excluded, withdrawn, failures
        return blake2b(repr(basis).encode(), digest_size=8).hexdigest()

    def _learn_fleet(
        self, data: Fleet, census: Census, periods: dict[str, Period], is_anew: bool
    ) -> FleetNormal | Lack:
        most = max(_SAMPLE_CELLS * data.histories // max(data.cells, 1), _LEAST_SAMPLE)
        lives = {
            n: life for n, life in census.lives.items() if life.histories >= LEAST_OF_A_MACHINE
        }
        if is_pooled := not lives and all(math.isnan(life.last) for life in census.lives.values()):
            sample = data.draw_share(most / max(data.histories, 1))
        elif not lives:
            return Lack(_explain_short_lives(census))
        else:
            names = [
                name
                for name in lives
                if name in periods and not lives[name].last < periods[name].since
            ]
            names = [names[n] for n in np.argsort(digest_names(names), kind="stable")]
            each = most // min(max(len(names), 1), _LEAST_SAMPLED)
            sizes = np.cumsum([min(lives[name].histories, each) for name in names])
            sample = data.draw(
                {name: periods[name] for name in names[: (sizes <= most).sum()]}, each
            )
        fleet = learn_fleet(sample, self.options, is_pooled)
        if isinstance(fleet, FleetNormal):
            # The period is that of all machines, whichever were sampled.
            first, last = (
                pick.reduce([getattr(life, end) for life in census.lives.values()])
                for pick, end in ((np.fmin, "first"), (np.fmax, "last"))
            )
            own = next(iter(periods.values()))
            if is_anew and not math.isnan(last):
                since = max(first, min(period.since for period in periods.values()))
                own = Period(float(since), float(last), len(self.corrections.relearn))
            fleet.period = own
            failures = data.take_census(own.until + (self.options.horizon or 0)).failures
            fleet.basis = self._digest_basis(own, failures)
        return fleet

    def _add_machines(
        self,
        data: Fleet,
        census: Census,
        fleet: FleetNormal,
        former: dict[str, Period],
        notices: list[str],
    ) -> FleetNormal:
        """`former` are the periods of machines whose constants were for another normal."""
        periods, lacking = dict[str, Period](), dict[str, int]()
        before, forgotten = fleet, self.corrections.forgotten
        # A new machine may have taken the name of one that was forgotten.
        constants = {
            name: row.tobytes()
            for (name, own), row in zip(fleet.machines.items(), fleet.table, strict=False)
            if own.learned >= forgotten.get(name, 0)
        }
        fleet = replace(fleet, machines={name: fleet.machines[name] for name in constants})
        for name, life in census.lives.items():
            own = fleet.machines.get(name) or former.get(name)
            period = self._find_renewal(name, life, own) if own else self._find_wanted(name)
            if name not in fleet.machines and own and not period:
                period = own
            if period and life.histories >= fleet.least_readings:
                periods[name] = period
            elif period and fleet.step:
                lacking[name] = life.histories
        found = data.fit_machines(fleet, periods) if periods else []
        machines = dict(fleet.machines)
        lacking |= dict.fromkeys(periods, 0)
        for part in found:
            machines |= {name: replace(own, learned=self.now) for name, own in part.periods.items()}
            constants |= part.constants
            lacking = {n: count for n, count in lacking.items() if n not in part.periods}
            lacking |= {n: count for n, count in part.readings.items() if n not in part.periods}
        notices += _tell_of_young(lacking, fleet)
        if machines == before.machines:
            return before
        machines = dict(sorted(machines.items()))
        packed = b"".join(constants[name] for name in machines)
        return replace(fleet, revision=fleet.revision + 1, machines=machines, constants=packed)

    def _add_pardons(self, data: Fleet, fleet: FleetNormal) -> FleetNormal:
        """Each is worked out once, or it would follow a fault that grows under an open alert."""
        spans = {
            (s.entity, s.opened): s
            for s in self.corrections.false_alarms
            if s.target == str(UNUSUAL)
        }
        kept = [
            pardon for pardon in fleet.pardons if spans.pop((pardon.entity, pardon.opened), None)
        ]
        new = data.find_pardons(replace(fleet, pardons=[]), list(spans.values())) if spans else []
        found = {(pardon.entity, pardon.opened): pardon for pardon in new}
        pardons = kept + [found.get(key) or Pardon(*key, {}) for key in spans]
        return (
            fleet
            if pardons == fleet.pardons
            else replace(fleet, revision=fleet.revision + 1, pardons=pardons)
        )

    def _make_alert_set(
        self, fleet: FleetNormal | None, previous: Model, reason: str, histories: int
    ) -> AlertSet:
        number = len(self.options.target)
        rules = make_rules(list_watches(fleet) if fleet else [], number, histories)
        old = next((s for s in previous.alert_sets if previous.options.is_unusual(s.number)), None)
        since = dict(zip(old.rules.hex_ids, old.since, strict=True)) if old else {}
        change = AlertChange.between(old.rules if old else RuleArrays.concat([]), rules, reason)
        return AlertSet(
            str(UNUSUAL),
            number,
            rules,
            [since.get(rule_id, self.now) for rule_id in rules.hex_ids],
            0,
            histories,
            fleet.message if fleet else reason,
            in_force_since=old.in_force_since if old and not reason else self.now,
            changes=[change] if fleet and reason else [],
        )


class _Cause(NamedTuple):
    reason: str
    periods: dict[str, Period]
    is_anew: bool  # or else the periods are those of the normal in force


def list_watches(fleet: FleetNormal) -> list[Watch]:
    return [
        Watch(sensor.name, way)
        for sensor in fleet.sensors
        for way in (ABOVE, BELOW, UNSTEADY)
        if sensor.limits and (way != UNSTEADY or sensor.limits[SPREAD] < math.inf)
    ]


def make_rules(watches: Sequence[Watch], number: int, histories: int) -> RuleArrays:
    """They have no record, since normal is where they do not fire."""
    antecedents = [[Condition(str(watch), VALUE, min=1.0)] for watch in watches]
    then = Consequent(Condition(UNUSUAL.item), 0, min(histories, 2**31 - 1), number)
    return RuleArrays.of(
        antecedents, np.full((len(watches), 2), np.nan), then, np.zeros((2, len(watches)), int)
    )


def _explain_short_lives(census: Census) -> str:
    longest = max((life.histories for life in census.lives.values()), default=0)
    if longest == 1 and len(census.lives) >= LEAST_OF_A_FLEET:
        return "each entity has one reading so far; if no field names the machines, give one with --entity"
    needed = max(LEAST_OF_A_MACHINE, -(-LEAST_OF_A_FLEET // max(len(census.lives), 1)))
    return describe_lack(LEAST_OF_A_FLEET - (needed - longest)) + " of each" * (
        len(census.lives) > 1
    )


def _tell_of_young(readings: dict[str, int], fleet: FleetNormal) -> list[str]:
    notices = []
    for is_known, normal in (
        (False, "the fleet's normal, which is wider"),
        (True, "its former normal"),
    ):
        names = sorted(name for name in readings if (name in fleet.machines) == is_known)
        needs = (
            f"{n} needs {count_things(fleet.least_readings - readings[n], 'more reading')}"
            for n in names[:_NAMED]
        )
        if names:
            notices.append(
                f"too little history for a normal of its own: {name_some(needs, len(names))}; until "
                f"then, a machine is judged by {normal}"
            )
    return notices
