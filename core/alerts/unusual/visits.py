"""What is fitted where a machine's histories lie: its own normal, and its false alarms."""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import msgspec
import numpy as np

from qarma.core.alerts.unusual.healthy import find_repairs, list_stretches, take_healthy
from qarma.core.alerts.unusual.machines import fit_machine, settle_constants
from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.times import TIME_STEP
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.departures import Departures, read_sensors
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.normals import SPREAD, WEIGHTS, FleetNormal, Pardon, Period
from qarma.core.histories.derived.watches import RELEASE
from qarma.core.histories.options import DataOptions
from qarma.core.histories.screening.corrections import AlertSpan
from qarma.core.histories.table import Histories

_PARDON_MARGIN = 1.2 / RELEASE  # the same again, give or take its noise, lets the alert resolve
_TOOK_PART = 0.5  # of a limit
_ROWS_AT_ONCE = 256


class Machines(msgspec.Struct):
    periods: dict[str, Period] = {}
    constants: dict[str, bytes] = {}
    readings: dict[str, int] = {}  # of those that have too few

    @classmethod
    def of(
        cls,
        screened: Histories,
        options: DataOptions,
        fleet: FleetNormal,
        periods: Mapping[str, Period],
    ) -> Self:
        """Each is learned from its latest stretch between repairs that is long enough."""
        healthy, found = take_healthy(screened, options, periods), cls()
        fitter = Fitter(healthy, options, Derivation())
        values, series = read_sensors(fitter.evaluator, fleet.sensors, fleet.mode)[1], fitter.series
        resolution, noise = np.array([(own.resolution, own.noise) for own in fleet.sensors]).T
        newcomer = fleet.table[-1].astype(np.float64)
        for rows in reversed(list_stretches(series, find_repairs(healthy, options)[fitter.order])):
            name = healthy.keys.entities[series.entity[rows[0]]]
            if len(rows) < fleet.least_readings:
                found.readings.setdefault(name, len(rows))
            elif name not in found.periods:
                fitted = fit_machine(
                    values[:, rows], fleet.inputs, newcomer[:, WEIGHTS:], resolution
                )
                found.constants[name] = (
                    settle_constants(fitted, noise, newcomer).astype("<f4").tobytes()
                )
                since, until = np.nan_to_num(series.time[rows[[0, -1]]]).tolist()
                found.periods[name] = Period(since, until, periods[name].request)
        return found


def find_pardons(
    screened: Histories, options: DataOptions, fleet: FleetNormal, spans: Sequence[AlertSpan]
) -> list[Pardon]:
    """For the false alarms of these entities whose readings are still there."""
    names, found = screened.keys.entities, []
    fitter = Fitter(screened, options, Derivation())
    series, departures = fitter.series, Departures(fitter.evaluator, fleet, names)
    for span in (own for own in spans if own.entity in names):
        end = math.inf if span.resolved is None else span.resolved + TIME_STEP
        is_own = series.has_evidence & (series.entity == names.index(span.entity))
        rows = np.flatnonzero(
            is_own & (series.time >= span.opened - TIME_STEP) & (series.time <= end)
        )
        if len(rows):
            parts = np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))
            reached = np.max([_measure_reach(departures, part) for part in parts], axis=0)
            limits = _allow(reached, goes_on=span.resolved is None)
            sensors = zip(fleet.sensors, limits.tolist(), strict=True)
            found.append(
                Pardon(span.entity, span.opened, {s.name: own for s, own in sensors if any(own)})
            )
    return found


def _measure_reach(departures: Departures, rows: Ints) -> Floats:
    """For each sensor, in the order of a `Pardon`: how far it went, if it came near a limit."""
    value, upper, lower, _, beyond, room = departures.detail(rows)
    reached = []
    for sign, limit in ((1, upper), (-1, lower)):
        means = sign * value[..., :SPREAD]
        took_part = (means >= _TOOK_PART * limit[..., :SPREAD]).sum(axis=(0, 2)) > 0
        reached.append(np.fmax.reduce(means, axis=0, initial=0) * took_part[:, None])
        reached.append(np.where(sign * beyond >= _TOOK_PART * room, sign * beyond, 0).max(axis=0))
    spread = value[..., SPREAD]
    reached.append(np.where(spread >= _TOOK_PART * upper[..., SPREAD], spread, 0).max(axis=0))
    return np.column_stack(reached)


def _allow(reached: Floats, goes_on: bool) -> Floats:
    """What has lasted for a few readings may last longer. A spike allows no drift."""
    limits: Floats = reached * _PARDON_MARGIN
    for single in (0, SPREAD + 1):
        means = limits[:, single : single + SPREAD]
        means[:, 1:] = np.maximum(means[:, 1:], means[:, [0 if goes_on else 1]])
    # Going there and back is a spread of up to half the way.
    limits[:, -1] = np.maximum(limits[:, -1], limits[:, [0, SPREAD + 1]].max(axis=1) / 2)
    return limits
