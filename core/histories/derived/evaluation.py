"""The one routine that works out derived items: for files, remines and firing alike."""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.option_sets import Duration, duration
from qarma.core.events.values import fold
from qarma.core.histories.derived import windows
from qarma.core.histories.derived.declarations import EVERY_FIELD, Hold
from qarma.core.histories.derived.departures import Departures
from qarma.core.histories.derived.expressions import (
    NEGATION,
    OF_THE_NORMAL,
    UNITS,
    Call,
    Event,
    Field,
    Node,
    Number,
    spell_unit,
)
from qarma.core.histories.derived.normals import FleetNormal, Normal
from qarma.core.histories.derived.series import Series, Window
from qarma.core.histories.derived.slots import Label, Occurrence, Reading, Side, Slot
from qarma.core.histories.derived.watches import Watch, as_watch
from qarma.core.histories.options import HistoryOptions

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    NEGATION: np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log": np.log,
}
_WINDOWS = {
    "mean": windows.MEAN,
    "min": windows.MIN,
    "max": windows.MAX,
    "std": windows.STD,
    "sum": windows.SUM,
    "slope": windows.SLOPE,
    "change": windows.CHANGE,
    "early": windows.EARLY,
}
_SIDES: dict[str, Side] = {"min": "low", "max": "high"}
_REMEMBERED = 6  # columns: enough for items that share a part, and little beside the histories


def find_hold(field: str, options: HistoryOptions) -> Hold | None:
    """How a field is carried forward, if it is. A fixed one is held too, once it has a time."""
    if is_fixed(field, options):
        return Hold(field)
    holds = {fold(hold.field): hold for hold in options.hold}
    if fold(field) in holds:
        return holds[fold(field)]
    is_event = any(event.reveals(field) for event in (*options.target, *options.reset_on))
    return None if is_event else holds.get(EVERY_FIELD)


def is_fixed(field: str, options: HistoryOptions) -> bool:
    return fold(field) in map(fold, options.fixed)


class Evaluator:
    """Gives a number for each row of a series; NaN where it is missing."""

    def __init__(
        self,
        series: Series,
        options: HistoryOptions,
        normals: Mapping[str, Normal],
        fleet: FleetNormal | None = None,
        entities: list[str] | None = None,
    ) -> None:
        """A `fleet` needs the names of the series' entities."""
        self._fleet, self._entities = fleet, entities or []
        self.series, self._options, self._normals = series, options, normals
        self._remembered: dict[Node, Floats] = {}

    def evaluate(self, node: Node) -> Floats:
        values = self._remembered.pop(node, None)
        if values is None:
            with np.errstate(all="ignore"):
                values = self._work_out(node)
        self._remembered[node] = values
        if len(self._remembered) > _REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
        return values

    def read_field(self, field: str, slot: Slot) -> Floats:
        """One of a field's slots, with what is held or fixed filled in."""
        given = self.series.read(slot)
        values = given
        if hold := find_hold(field, self._options):
            values = self.series.carry(given, hold.limit)
        if is_fixed(field, self._options):
            values = np.where(np.isnan(values), self.series.spread_facts(given), values)
        return np.where(self.series.has_evidence & np.isfinite(values), values, np.nan)

    def find_modes(self, mode: Field, normal: Normal) -> Ints:
        """Each row's index into the normal's modes, or -1."""
        if normal.texts:
            labels = self.read_field(mode.name, Label(mode.name, tuple(normal.texts)))
            return np.nan_to_num(labels, nan=-1).astype(np.int64)
        passed = np.searchsorted(np.ravel(normal.ranges), self.evaluate(mode), side="right")
        return np.where(passed % 2 == 1, passed // 2, -1)

    @cached_property
    def departures(self) -> Departures | None:
        return Departures(self, self._fleet, self._entities) if self._fleet else None

    def watch(self, watches: list[Watch], rows: Ints) -> list[Floats]:
        """Only for these rows, since each takes a whole window of every sensor."""
        missing = np.full(len(rows), np.nan)
        if not (watches and (departures := self.departures)):
            return [missing] * len(watches)
        scores, numbers = departures.score(rows), departures.fleet.numbers
        return [scores[way, numbers[name]] if name in numbers else missing for name, way in watches]

    def _work_out(self, node: Node) -> Floats:
        if isinstance(node, Number):
            return np.where(self.series.has_evidence, node.value, np.nan)
        if isinstance(node, Field):
            return self.read_field(node.name, Reading(node.name))
        values = windows.round_off(self._call(node))
        # A history that only reports a failure must not get values because it does.
        values[~self.series.has_evidence] = np.nan
        return values

    def _call(self, call: Call) -> Floats:
        series, function = self.series, call.function
        arguments: tuple[Any, ...] = call.arguments
        if function in _ARITHMETIC:
            result: Floats = _ARITHMETIC[function](*map(self.evaluate, arguments))
            return result
        if function in _WINDOWS:
            return self._slide(function, *arguments)
        if function == "age":
            return series.age / (UNITS[arguments[0]] if arguments else 1)
        first, *rest = arguments
        if function in OF_THE_NORMAL:
            return self._compare_with_normal(first, as_watch(call))
        if function == "since":
            return self._measure_since(first) / (UNITS[rest[0]] if rest else 1)
        if function == "last":
            return series.carry(series.read(Reading(first.name)), rest[0] if rest else None)
        if function == "excess":
            normal = self._normals.get(str(call), Normal())
            means: Floats = np.append(normal.means, np.nan)[self.find_modes(rest[0], normal)]
            return self.evaluate(first) - means
        if function == "drift":
            recent, early = Call("mean", (first, rest[0])), Call("early", (first, rest[1]))
            return self.evaluate(recent) - self.evaluate(early)
        counted = np.where(series.has_evidence, self._mark(first), np.nan)
        return series.slide(Window(windows.SUM, float(rest[0]), first), counted)

    def _compare_with_normal(self, sensor: Field, watch: Watch | None) -> Floats:
        if not self.departures or sensor.name not in self.departures.fleet.numbers:
            return np.full(len(self.series), np.nan)
        if watch:
            return self.watch([watch], np.arange(len(self.series)))[0]
        left: Floats = self.departures.residuals.left[self.departures.fleet.numbers[sensor.name]]
        return left

    def _slide(self, function: str, node: Node, window: Duration) -> Floats:
        side = _SIDES.get(function)
        source = Reading(node.name, side or "middle") if isinstance(node, Field) else node
        if isinstance(source, Reading) and side:
            values = self.read_field(source.field, source)
        else:
            values = self.evaluate(node)
        result = self.series.slide(Window(_WINDOWS[function], float(window), source), values)
        return result * _measure_unit(spell_unit(window)) if function == "slope" else result

    def _mark(self, event: Event) -> Floats:
        return np.nan_to_num(self.series.read(Occurrence(event.condition)))

    def _measure_since(self, event: Event) -> Floats:
        series, occurs = self.series, self._mark(event) == 1
        last = series.find_last(occurs)
        if self._options.reveals_target(event.name):
            last = np.append(-1, last)[:-1]  # a history's own failure has not passed yet
            last[last < series.life_start] = -1
        return np.where(last >= 0, series.time - series.time[last], np.nan)


@lru_cache
def _measure_unit(unit: str) -> float:
    return float(duration(f"1{unit}"))
