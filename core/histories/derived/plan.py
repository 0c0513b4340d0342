"""Which columns to derive, what they read, and how far back that lies."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.base.option_sets import Duration
from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.declarations import expand
from qarma.core.histories.derived.evaluation import Evaluator, find_hold
from qarma.core.histories.derived.expressions import (
    OF_THE_NORMAL,
    WINDOWED,
    Argument,
    Call,
    Field,
    Node,
    list_inputs,
    walk,
)
from qarma.core.histories.derived.normals import FleetNormal, Normal
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import Reading, Slot, Text, name_field
from qarma.core.histories.derived.watches import Watch, as_watch, read_watch
from qarma.core.histories.options import HistoryOptions

WINDOWS_NEEDED = 2.1  # an item's own, the one before that shows there was no gap, and some jitter
_TRAILING = {*WINDOWED, "count", "drift"}
_FROM_THE_START = {"early", "drift"}
_UNBOUNDED = {*_FROM_THE_START, "age", "since", "last"}


def derives_anything(options: HistoryOptions, derivation: Derivation | None = None) -> bool:
    """A rule that was decided on may bring items that the options do not ask for."""
    brought = derivation and (derivation.found or derivation.watched)
    return bool(options.derive or options.hold or options.fixed or brought)


def define_items(options: HistoryOptions, derivation: Derivation) -> dict[str, Node]:
    """The items that were asked for, and then those that were found."""
    found = {each.name: each.expression for each in derivation.read_found()}
    found |= {item: watch.node for item in derivation.watched if (watch := read_watch(item))}
    asked = expand(options.definitions)
    return asked | {name: node for name, node in found.items() if name not in asked}


@dataclass(frozen=True, eq=False)
class Plan:
    options: HistoryOptions
    normals: dict[str, Normal]
    items: dict[str, Node]
    carried: list[Column]  # the raw columns that are held or fixed
    fleet: FleetNormal | None = None  # if an item goes by it

    @classmethod
    def of(cls, options: HistoryOptions, derivation: Derivation, wanted: Iterable[Column]) -> Self:
        """Plan for those of the columns that have to be derived or filled in."""
        wanted, defined = list(dict.fromkeys(wanted)), define_items(options, derivation)
        names = {column.item for column in wanted}
        items = {name: node for name, node in defined.items() if name in names}
        carried = []
        for column in wanted if options.hold or options.fixed else ():
            if column.attr is None and "=" not in column.item:  # a rule that asks for its presence
                column = Column(column.item, VALUE)
            is_raw = column.item and column.item not in defined and column.equals is None
            if is_raw and find_hold(name_field(column), options):
                carried.append(column)
        calls = (part for node in items.values() for part in walk(node) if isinstance(part, Call))
        fleet = derivation.fleet if any(c.function in OF_THE_NORMAL for c in calls) else None
        return cls(options, derivation.normals, items, list(dict.fromkeys(carried)), fleet)

    def __bool__(self) -> bool:
        return bool(self.items or self.carried)

    def work_out(self, evaluator: Evaluator, rows: Ints) -> Iterator[tuple[Column, Floats, Floats]]:
        """Each column, with its least and greatest value in these rows of the series."""
        for column in self.carried:
            field = name_field(column)
            if column.attr:
                low = evaluator.read_field(field, Reading(field, "low"))[rows]
                yield column, low, evaluator.read_field(field, Reading(field, "high"))[rows]
            else:
                has_text = evaluator.read_field(field, Text(column.item))[rows] == 1
                present = np.where(has_text, 0.0, np.nan)
                yield column, present, present
        watches = self._watches
        watched = dict(zip(watches, evaluator.watch(list(watches.values()), rows), strict=True))
        for name, node in self.items.items():
            values = watched[name] if name in watched else evaluator.evaluate(node)[rows]
            yield Column(name, VALUE), values, values

    @cached_property
    def _watches(self) -> dict[str, Watch]:
        return {name: watch for name, node in self.items.items() if (watch := as_watch(node))}

    @cached_property
    def slots(self) -> list[Slot]:
        """All that it reads: found by a dry run, so that the list cannot fall behind."""
        if not self:
            return []
        asked: dict[Slot, Floats] = {}
        series = Series(
            np.zeros(1, np.int32), np.zeros(1), lambda s: asked.setdefault(s, np.ones(1))
        )
        evaluator = Evaluator(series, self.options, self.normals, self.fleet)
        list(self.work_out(evaluator, np.zeros(1, np.int64)))
        for node in self.items.values():  # an alert shows these readings
            for read in list_inputs(node):
                if isinstance(read, Field):
                    series.read(Reading(read.name))
        return list(asked)

    @cached_property
    def reach(self) -> float:
        """How far back from a history every reading may count."""
        watching = self.fleet.reach if self.fleet else 0.0
        reaches = (
            measure_span(node) * WINDOWS_NEEDED + watching * any(map(as_watch, walk(node)))
            for node in self.items.values()
        )
        return max(reaches, default=0.0)

    @cached_property
    def early_span(self) -> float:
        """How long after the start of a run every reading may count."""
        calls = (call for call in self._list_calls() if call.function in _FROM_THE_START)
        return max((float(cast(Duration, call.arguments[-1])) for call in calls), default=0.0)

    @cached_property
    def lookback(self) -> float:
        """How far back any reading may count: infinite, if an item goes by a start or an event."""
        if any(call.function in _UNBOUNDED for call in self._list_calls()):
            return np.inf
        fields = [name_field(column) for column in self.carried]
        fields += [read.name for node in self.items.values() for read in list_inputs(node)]
        if self.fleet:
            fields += [*self.fleet.numbers, *filter(None, [self.fleet.mode])]
        holds = filter(None, (find_hold(field, self.options) for field in fields))
        return self.reach + max((hold.limit or np.inf for hold in holds), default=0.0)

    def _list_calls(self) -> Iterator[Call]:
        parts = (part for node in self.items.values() for part in walk(node))
        return (part for part in parts if isinstance(part, Call))


def measure_span(argument: Argument) -> float:
    """The length of an item's trailing windows, one within the other."""
    if not isinstance(argument, Call):
        return 0.0
    own = cast(Duration, argument.arguments[1]) if argument.function in _TRAILING else 0.0
    return own + max(map(measure_span, argument.arguments), default=0.0)
