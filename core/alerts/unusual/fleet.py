"""Learns the normal that a fleet's machines share, from a sample of their healthy readings."""

import math
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.unusual import limits
from qarma.core.alerts.unusual.healthy import find_repairs, list_stretches
from qarma.core.alerts.unusual.inputs import BLOCKS, Explained, choose_inputs
from qarma.core.alerts.unusual.machines import (
    Fitted,
    find_inliers,
    find_quantiles,
    find_scales,
    fit_machine,
    has_own,
)
from qarma.core.alerts.unusual.sensors import find_sensors, follow_modes, list_numeric_fields
from qarma.core.base.arrays import Floats, Ints, offsets
from qarma.core.base.option_sets import duration
from qarma.core.base.progress import in_stages, stage
from qarma.core.events.recognition.names import says
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.derived import normals
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.departures import find_window_starts, read_sensors
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.normals import FleetNormal, Period, SensorNormal, pad_inputs
from qarma.core.histories.derived.series import Series
from qarma.core.histories.options import AlertBudget, DataOptions
from qarma.core.histories.table import Histories
from qarma.core.rules.wording import count_things, name_some, span_text

LEAST_OF_A_FLEET, LEAST_OF_A_MACHINE = 200, 30  # readings
_MOST_NEEDED = 500  # readings of a machine, however long the others have run
_BUDGET, _READINGS_IN_A_BUDGET = AlertBudget(1, duration("30d")), 720  # as many as it has hours
_SHOWN_BY = 3  # periods of the budget: a rate is not shown by less
_FEW_MACHINES = 5  # the fleet's weights are then much a machine's own, and are held out too
_HABIT = 3  # times the budget: a sensor that leaps more often has a habit, and not faults
_LEAP = 60  # deviations: a limit that wandering and long tails do not explain
_FAR, _RARELY = 5.0, 0.15  # deviations, and a share of the readings: as faults are
# What a machine is asked to do, and the weather. A name is all that tells a cause from an effect.
_WEATHER = r"ambient|(^|[^a-z])amb($|[^a-z])|outdoor|outside|weather|(^|[^a-z])wind($|[^a-z]|speed)"
_OF_A_MACHINE = r"vib|accel|bear|gear|oil|coil|fan|motor|shaft|current|power|volt|torque|rpm"
_DEMAND = r"(^|[^a-z])load($|[^a-z])|set.?point|demand|duty|throughput|speed|rpm"
_CONDITION_SUSPICION, _EFFECT_SUSPICION = 0.8, -0.04


class Lack(NamedTuple):
    """Why there is no normal yet."""

    reason: str


def find_budget(options: DataOptions, step: float, is_clock: bool) -> AlertBudget:
    """A count of cycles has no days."""
    if options.alert_budget or is_clock:
        return options.alert_budget or _BUDGET
    length = np.format_float_positional(
        _READINGS_IN_A_BUDGET * (step or 1), 3, fractional=False, trim="-"
    )
    return AlertBudget(1, duration(length))


def learn_fleet(histories: Histories, options: DataOptions, is_pooled: bool) -> FleetNormal | Lack:
    """Readings that are pooled have no times, and count as those of one machine."""
    fitter = Fitter(histories, options, Derivation())
    series, repairs = fitter.series, find_repairs(histories, options)[fitter.order]
    stretches = (
        [np.flatnonzero(series.has_evidence)] if is_pooled else list_stretches(series, repairs)
    )
    longest = max(map(len, stretches), default=0)
    stretches = [rows for rows in stretches if len(rows) >= LEAST_OF_A_MACHINE]
    if (count := sum(map(len, stretches))) < LEAST_OF_A_FLEET:
        return Lack(describe_lack(LEAST_OF_A_FLEET - (count or longest)))
    sensors, flags = find_sensors(fitter, stretches)
    if len(sensors) == len(flags):
        return Lack(
            "no sensor can be watched: each number is constant, a counter, a flag or too rare"
        )
    mode = follow_modes(fitter, sensors, stretches)
    values = read_sensors(fitter.evaluator, sensors, mode)[1][:, np.concatenate(stretches)]
    times = series.time[np.concatenate(stretches)]
    period = Period(
        float(np.fmin.reduce(times, initial=math.inf)),
        float(np.fmax.reduce(times, initial=-math.inf)),
    )
    needed = int(
        np.clip(np.median(list(map(len, stretches))) // 2, LEAST_OF_A_MACHINE, _MOST_NEEDED)
    )
    fleet = FleetNormal(sensors, _measure_step(values, times, stretches), mode, b"", period, needed)
    fleet.passed_over = [
        n for n in list_numeric_fields(fitter.reader, options) if n not in fleet.numbers
    ]
    _Fitting(fleet, values, series, stretches, options).run(flags)
    if not any(sensor.limits for sensor in sensors):
        return Lack("no sensor can be watched: they have too few readings")
    return fleet


def describe_lack(needed: int) -> str:
    return (
        f"waiting for {LEAST_OF_A_FLEET} healthy readings to learn what is normal, of machines "
        f"that have at least {LEAST_OF_A_MACHINE} each; about {max(needed, 1)} more are needed"
    )


def _measure_step(values: Floats, times: Floats, stretches: list[Ints]) -> float:
    """From one reading to the next, of a typical sensor."""
    stretch, steps = np.repeat(np.arange(len(stretches)), list(map(len, stretches))), []
    for present in ~np.isnan(values + times):
        if len(own := np.diff(times[present])[np.diff(stretch[present]) == 0]):
            steps.append(np.median(own))
    return float(f"{np.median(steps):.3g}") if steps else 0.0


class _Fit(NamedTuple):
    explained: list[Explained]
    weights: Floats
    machines: list[Fitted]
    noise: Floats
    left: Floats  # the held-out residuals, as if each machine had the fleet's noise


class _Fitting:
    """Fits twice: first to find the faults that nobody has recorded, and then without them."""

    def __init__(
        self,
        fleet: FleetNormal,
        values: Floats,
        series: Series,
        stretches: list[Ints],
        options: DataOptions,
    ) -> None:
        self._fleet, self._values = fleet, values
        self._resolution = np.array([sensor.resolution for sensor in fleet.sensors])
        rows, lengths = np.concatenate(stretches), np.array(list(map(len, stretches)))
        self._cuts, self._stretch = (
            offsets(lengths)[1:-1],
            np.repeat(np.arange(len(lengths)), lengths),
        )
        first = np.searchsorted(rows, find_window_starts(series, fleet.reach, rows))
        self._first = np.maximum(first, offsets(lengths)[self._stretch])
        self._block = (
            (np.arange(len(rows)) - offsets(lengths)[self._stretch])
            * BLOCKS
            // lengths[self._stretch]
        )
        self._unit = "seconds" if fleet.period.until >= FIRST_TIMESTAMP else "units"
        self._budget = find_budget(options, fleet.step, self._unit == "seconds")
        # How long all machines together were watched, and how many alerts the budget has for that.
        self._watched = float(np.median((~np.isnan(values)).sum(axis=1))) * (fleet.step or 1)
        self._allowed = self._budget.alerts * self._watched / self._budget.period

    def run(self, flags: set[str]) -> None:
        sensors, readings = self._fleet.sensors, self._budget.period / (self._fleet.step or 1)
        deviations = limits.count_deviations(
            readings * len(sensors) * len(normals.WINDOWS) / self._budget.alerts
        )
        most = max(int(self._allowed), 1)
        with stage(0.4):
            rough, scores = self._fit(self._values, is_rough=True), np.zeros(len(self._first))
        for left, sensor in zip(rough.left, in_stages(sensors, 0.15), strict=True):
            if sensor.name not in flags:
                own = limits.score_roughly(left, self._first, deviations, sensor.resolution)
                if limits.find_faults(own, self._stretch, 0).clear <= _HABIT * most:
                    np.maximum(scores, own, out=scores)
        faulty, taken, faults = limits.find_faults(scores, self._stretch, most)
        faulty &= faulty.mean() < 0.5
        with stage(0.8):
            fit = self._fit(np.where(faulty, np.nan, self._values))
        explaining = {number for own in fit.explained for number in own.inputs}
        for number, sensor in enumerate(in_stages(sensors)):
            _describe_sensor(sensor, fit.explained[number], number in explaining)
            sensor.noise = float(f"{fit.noise[number]:.4g}")
            if sensor.name not in flags:
                sensor.limits = limits.set_limits(
                    fit.left[number],
                    self._first,
                    deviations,
                    fit.explained[number].left,
                    self._allowed / _SHOWN_BY,
                )
        leaping = [
            sensor.name
            for sensor in sensors
            if sensor.limits and sensor.limits[0] > _LEAP * max(sensor.noise, sensor.resolution)
        ]
        self._fleet.newcomer = _describe_newcomer(fit).astype("<f4").tobytes()
        self._fleet.message = self._tell(taken if faulty.any() else 0, faults, leaping)

    def _fit(self, values: Floats, is_rough: bool = False) -> _Fit:
        parts = np.split(values, self._cuts, axis=1)
        centred = np.hstack([part - find_quantiles(part, 0.5)[:, None] for part in parts])
        if is_rough:  # or two sensors that fail together would seem to explain each other
            is_far = ~find_inliers(centred, self._resolution, _FAR) & ~np.isnan(centred)
            centred[is_far & (is_far.mean(axis=1) < _RARELY)[:, None]] = np.nan
        with stage(0.6):
            explained = choose_inputs(centred, self._block, self._resolution, not is_rough)
        inputs = pad_inputs([own.inputs for own in explained])
        weights = np.zeros(inputs.shape)
        weights[inputs >= 0] = [float(f"{w:.6g}") for own in explained for w in own.weights]
        held = "weights" if len(parts) < _FEW_MACHINES else "own"
        machines = [
            fit_machine(part, inputs, weights, self._resolution, held) for part in in_stages(parts)
        ]
        noises = np.array([np.where(has_own(own), own.noise, np.nan) for own in machines]).T
        noise = np.fmax(find_quantiles(noises, 0.5), self._resolution / 4)
        left = np.hstack([own.held_out / find_scales(own, noise)[:, None] for own in machines])
        return _Fit(explained, weights, machines, noise, left)

    def _tell(self, left_out: int, faults: int, leaping: list[str]) -> str | None:
        said = []
        if self._fleet.step and self._allowed < _SHOWN_BY:
            said.append(
                f"normal was learned from {span_text(self._watched, self._unit)} of running, which "
                f"is too short to show a rate of {self._budget} false alerts, so the limits have a "
                "margin instead"
            )
        if left_out:
            said.append(
                f"normal leaves out {count_things(left_out, 'period')} that looked like a fault"
            )
        if faults > left_out:
            said.append(
                f"{count_things(faults - left_out, 'unusual period')} had to count as normal to "
                f"keep within {self._budget} alerts; if those were faults, raise --alert-budget"
            )
        if leaping:
            said.append(
                f"the limits of {name_some(leaping[:3], len(leaping))} are wide, because of leaps "
                "in the past; if those were stops or failed reads, pass --running or --valid"
            )
        return "; ".join(said) or None


def _describe_sensor(sensor: SensorNormal, explained: Explained, explains: bool) -> None:
    sensor.inputs = explained.inputs
    sensor.is_weather = says(_WEATHER, sensor.name) and not says(_OF_A_MACHINE, sensor.name)
    sensor.is_condition = sensor.is_weather or (explains and says(_DEMAND, sensor.name))
    # An effect is better explained by its causes than any of those is by it.
    suspicion = explained.left**_EFFECT_SUSPICION * (
        _CONDITION_SUSPICION if sensor.is_condition else 1
    )
    sensor.suspicion = round(suspicion, 3)


def _describe_newcomer(fit: _Fit) -> Floats:
    """The middle of the machines, with room for how they differ."""
    is_own = np.array([has_own(own) for own in fit.machines]).T

    def gather(values: list[Floats]) -> Floats:
        return np.where(is_own, np.array(values).T, np.nan)

    constants = np.zeros((len(fit.noise), normals.CONSTANTS))
    for place, share in ((normals.LEVEL, 0.5), (normals.LOW, 0), (normals.HIGH, 1)):
        constants[:, place] = find_quantiles(
            gather([m.constants[:, place] for m in fit.machines]), share
        )
    own = gather([machine.shared_offset for machine in fit.machines])
    constants[:, normals.OFFSET] = middle = find_quantiles(own, 0.5)
    apart = np.nan_to_num(own - middle[:, None]) ** 2
    deviation = np.sqrt(apart.sum(axis=1) / np.maximum(is_own.sum(axis=1) - 1, 1))
    constants[:, normals.DOUBT] = limits.count_deviations(0) * deviation
    noise = find_quantiles(gather([machine.shared_noise for machine in fit.machines]), 0.9)
    constants[:, normals.SCALE] = np.fmax(noise / fit.noise, 1)
    constants[:, normals.WEIGHTS :] = fit.weights
    return np.nan_to_num(constants)
