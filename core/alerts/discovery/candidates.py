"""Proposes derived items that suit each field."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.discovery.modes import choose_mode, list_modes
from qarma.core.alerts.discovery.pace import Pace, is_clock, measure_pace
from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.times import FIRST_TIMESTAMP
from qarma.core.histories.derived.evaluation import find_hold
from qarma.core.histories.derived.expressions import Argument, Call, Event, Field, Node
from qarma.core.histories.derived.fitting import Fitter
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Occurrence
from qarma.core.histories.targets import Target

_PAIRED = 8  # the sensors that tell most are tried in pairs
_MOST_TEXTS, _MOST_EVENTS = 200, 32  # so that a log of free text does not cost minutes
_RARE = 0.2  # of the histories: a flag or a text that is rarer marks an event
_MOSTLY = 0.9  # of a counter's steps are nothing, or of its moves are upward
_AT_THE_START = 0.05  # of the time that the records span
_LEAST_LEVELS = 8  # a number with fewer is a code or a flag, and makes no pair
_STEADY = 0.2  # of a sensor's size: the range of one that hardly moves
_SIMILAR_SIZE = 3.0  # only sensors this alike in size are subtracted


class Offer(NamedTuple):
    node: Node
    counter: str | None = None  # the field, if this is the change in a counter

    @property
    def is_age(self) -> bool:
        return isinstance(self.node, Call) and self.node.function == "age"


def propose_items(
    fitter: Fitter, sensors: Sequence[str], texts: Sequence[str], rows: Ints, is_whole: bool
) -> Iterator[Offer]:
    """`sensors` and `texts` are ranked, and `rows` are a sample of the series.

    Unless the histories are whole, the start of a run may have been dropped, and is not used.
    """
    series, horizon = fitter.series, fitter.options.horizon
    sampled = {name: fitter.evaluate(Field(name))[rows] for name in sensors}
    modes = choose_mode(fitter, list_modes(fitter, sampled, texts[:_MOST_TEXTS]), sampled, rows)
    # A condition's residual would tell of a machine's fault under the wrong name.
    watched = {s.name for s in fitter.fleet.sensors if not s.is_condition} if fitter.fleet else ()
    flags, paired = [], {}
    for name in sensors:
        node: Node = Field(name)
        values = fitter.evaluate(node)
        if _is_flag(values):
            flags.append(name)
            continue
        pace, steps = measure_pace(series, ~np.isnan(values), horizon), _list_steps(values, series)
        is_still = pace is not None and (steps == 0).mean() >= _MOSTLY
        if not is_still:
            paired[name] = sampled[name]
        if pace and (is_still or (steps > 0).sum() >= _MOSTLY * (steps != 0).sum()):
            # A step up shows for a whole window, so a long one would only prolong false alarms.
            windows = dict.fromkeys([pace.step, *pace.windows[:2]])
            yield from (Offer(_call("change", node, w), counter=name) for w in windows)
            continue
        if name in watched:
            yield from map(Offer, _of_residual(node, pace))
        if name in modes:
            yield Offer(node := _call("excess", node, Field(modes[name])))
        if pace:
            yield from map(Offer, _of_sensor(node, pace, is_whole))
    yield from map(Offer, _pair_sensors(paired))
    if pace := measure_pace(series, series.has_evidence, horizon):
        yield from map(Offer, _of_events(fitter, [*flags, *texts[:_MOST_TEXTS]], pace, is_whole))


def _call(function: str, *arguments: Argument) -> Call:
    return Call(function, arguments)


def _of_events(fitter: Fitter, items: list[str], pace: Pace, is_whole: bool) -> Iterator[Node]:
    unit = _choose_unit(pace) if is_clock(fitter.series, fitter.options.horizon) else ()
    if is_whole and not _is_age_the_date(fitter.series):
        yield _call("age", *unit)
    events = (Event(Target(item)) for item in items)
    for event in islice((event for event in events if _is_rare(fitter, event)), _MOST_EVENTS):
        yield from (_call("count", event, window) for window in pace.windows)
        if is_whole:
            yield _call("since", event, *unit)


def _is_age_the_date(series: Series) -> bool:
    """Where most runs began with the records, a rule on their age would lapse as time passes."""
    timed = series.has_evidence & series.is_timed
    time, age = series.time[timed], series.age[timed]
    began_first = time - age <= time.min() + _AT_THE_START * np.ptp(time)
    return bool(time.min() >= FIRST_TIMESTAMP and began_first.mean() > 0.5)


def _of_sensor(node: Node, pace: Pace, is_whole: bool) -> Iterator[Node]:
    yield _call("change", node, pace.step)
    for window in pace.windows:
        for function in ("mean", "change", "slope", "std", "max", "min"):
            yield _call(function, node, window)
    for short, long in combinations(pace.windows, 2):
        yield _call("-", _call("mean", node, short), _call("mean", node, long))
        if is_whole:
            yield _call("drift", node, short, long)


def _of_residual(sensor: Node, pace: Pace | None) -> Iterator[Node]:
    yield (residual := _call("residual", sensor))
    yield from (_call("mean", residual, window) for window in (pace.windows if pace else ()))


def _pair_sensors(sampled: dict[str, Floats]) -> Iterator[Node]:
    present = {name: values[~np.isnan(values)] for name, values in sampled.items()}
    varied = [name for name in sampled if len(np.unique(present[name])) >= _LEAST_LEVELS]
    for pair in combinations(varied[:_PAIRED], 2):
        size = {name: float(np.median(np.abs(present[name]))) for name in pair}
        larger, smaller = sorted(pair, key=lambda name: (-size[name], name))
        if size[larger] <= _SIMILAR_SIZE * size[smaller]:
            yield _call("-", Field(larger), Field(smaller))
            # Of two that hardly move, such as kelvins, a ratio says the same less plainly.
            if all(np.ptp(present[name]) < _STEADY * size[name] for name in pair):
                continue
        yield _call("*", *map(Field, sorted(pair)))
        if (present[smaller] > 0).all():
            yield _call("/", Field(larger), Field(smaller))


def _is_flag(values: Floats) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def _is_rare(fitter: Fitter, event: Event) -> bool:
    if find_hold(event.name, fitter.options):
        return False
    occurs = fitter.series.read(Occurrence(event.condition)) == 1
    return bool(occurs.sum() < _RARE * fitter.series.has_evidence.sum())


def _list_steps(values: Floats, series: Series) -> Floats:
    present = ~np.isnan(values)
    with np.errstate(over="ignore"):
        steps: Floats = np.diff(values[present])[np.diff(series.run_start[present]) == 0]
    return steps


def _choose_unit(pace: Pace) -> tuple[str]:
    longest = max([pace.step, *pace.windows])
    return ("days" if longest >= 86400 else "hours" if longest >= 600 else "minutes",)
