"""What is normal, and how a reading departs from it, in the sensor's own unit and in words."""

import math

import numpy as np

from qarma.core.alerts.messages import WAYS, Departure, Value
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.events.values import number_text, plain
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.explanations import DerivedItem
from qarma.core.histories.derived.expressions import Field
from qarma.core.histories.derived.judging import FAR
from qarma.core.histories.derived.normals import SPREAD, WINDOWS, FleetNormal, SensorNormal
from qarma.core.histories.derived.watches import BELOW, UNSTEADY, Watch, read_watch
from qarma.core.rules.wording import join_words, span_text


def list_sources(fleet: FleetNormal, sensor: SensorNormal) -> list[str]:
    """The fields from which it is expected."""
    mode = [fleet.mode] if fleet.mode and sensor.modes and fleet.mode != sensor.name else []
    return list(dict.fromkeys([*(fleet.sensors[number].name for number in sensor.inputs), *mode]))


def list_watched(derivation: Derivation) -> list[DerivedItem]:
    """The items of the rules for what is unusual, each with its limits on a typical machine."""
    fleet, items = derivation.fleet, []
    for watch in filter(None, map(read_watch, derivation.watched)):
        if fleet and watch.sensor in fleet.numbers:
            sensor = fleet.sensors[fleet.numbers[watch.sensor]]
            expected = _name_expectation(list_sources(fleet, sensor))
            meaning = f"how far {sensor.name} lies {WAYS[watch.way]} {expected}"
            limits = describe_limits(fleet, sensor)
            if watch.way == UNSTEADY:
                meaning = f"how much {sensor.name} scatters around {expected}"
                limits = _spell_limit(sensor.limits[SPREAD] if sensor.limits else 0, sensor)
            meaning += f", as a multiple of its limit of {limits}"
            if sensor.is_condition and watch.way != UNSTEADY:
                meaning += "; as a condition, it alerts only if other sensors contradict it"
            items.append(DerivedItem(str(watch), str(watch), meaning, found=False))
    return items


def describe_limits(fleet: FleetNormal, sensor: SensorNormal) -> str:
    pairs = zip(WINDOWS, sensor.limits, strict=False)
    return ", ".join(
        f"{_spell_limit(limit, sensor)} for {_spell_window(window, fleet)}"
        for window, limit in pairs
        if limit < math.inf
    )


def describe_departures(derived: Derived, row: int, scores: dict[Watch, float]) -> list[Departure]:
    """Of one history, in the order of the `scores`."""
    departures, at = derived.departures, int(derived.list_rows()[row])
    assert departures
    fleet, details, found = departures.fleet, departures.detail(np.array([at])), []
    for (name, way), score in scores.items():
        sensor = fleet.sensors[number := fleet.numbers[name]]
        value = float(departures.readings[number, at])
        sources = _read_sources(derived, at, list_sources(fleet, sensor))
        check = SPREAD if way == UNSTEADY else int(details.deciding[0, number, way])
        limits = details.lower if way == BELOW else details.upper
        by, limit = abs(details.value[0, number, check]), limits[0, number, check]
        window, around = WINDOWS[min(check, SPREAD - 1)], _name_expectation(list(sources))
        if way != UNSTEADY and check == FAR:
            by, limit, window = abs(details.beyond[0, number]), details.room[0, number], 1
            around = "all its healthy readings"
        by, limit, left = _round_amount(by), _round_amount(limit), details.value[0, number, 0]
        said = f"scatters by {by} around" if way == UNSTEADY else f"is {by} {WAYS[way]}"
        lasted = f", for {_spell_window(window, fleet)}" * (window > 1)
        # The blame may rest on the residuals of the sensors that it explains.
        usually = f"usually within {limit}" + ", but related sensors confirm it" * (by < limit)
        found.append(
            Departure(
                sensor=name,
                way=WAYS[way],
                text=f"{name} {said} {around}{lasted} ({usually})",
                value=plain(value),
                expected=None if math.isnan(left) else _round_to_noise(value - left, sensor),
                expected_from=sources,
                by=by,
                usually_within=limit,
                window=window,
                times_limit=plain(score),
            )
        )
    return found


def _read_sources(derived: Derived, at: int, sources: list[str]) -> dict[str, Value]:
    departures, found = derived.departures, dict[str, Value]()
    assert derived.origin and departures
    fleet = departures.fleet
    modes = next((sensor.modes for sensor in fleet.sensors if sensor.modes), None)
    for name in sources:
        if name == fleet.mode and modes and modes.texts:
            mode = derived.origin.evaluator.find_modes(Field(name), modes)[at]
            found |= {name: modes.texts[mode]} if mode >= 0 else {}
        elif not math.isnan(value := departures.readings[fleet.numbers[name], at]):
            found[name] = plain(float(value))
    return found


def _name_expectation(sources: list[str]) -> str:
    verb = "explains" if len(sources) == 1 else "explain"
    return f"what {join_words(sources)} {verb}" if sources else "its usual level"


def _spell_window(readings: int, fleet: FleetNormal) -> str:
    if readings == 1:
        return "one reading"
    is_clock = fleet.period.until >= FIRST_TIMESTAMP
    return span_text(readings * fleet.step) if is_clock else f"{readings} readings"


def _spell_limit(limit: float, sensor: SensorNormal) -> str:
    return number_text(_round_amount(max(limit, sensor.resolution)))


def _round_amount(value: float) -> int | float:
    return _round(value, max(1 - math.floor(math.log10(value or 1)), 0))


def _round_to_noise(value: float, sensor: SensorNormal) -> int | float:
    """To one digit finer than its noise."""
    digits = 1 - math.floor(math.log10(max(sensor.noise, sensor.resolution)))
    return _round(value, digits)


def _round(value: float, digits: int) -> int | float:
    rounded: int | float = plain(round(float(value), digits))
    return rounded
