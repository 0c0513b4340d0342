"""Adds a plan's columns to histories."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qarma.core.base.arrays import Flags, Ints, find_extremes
from qarma.core.events.mapped import VALUE, Column
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.departures import Departures
from qarma.core.histories.derived.evaluation import Evaluator, is_fixed
from qarma.core.histories.derived.explanations import Explanation
from qarma.core.histories.derived.expressions import Call, Field, Node, list_inputs, walk
from qarma.core.histories.derived.plan import Plan, define_items, derives_anything
from qarma.core.histories.derived.readings import list_readings
from qarma.core.histories.derived.series import Series
from qarma.core.histories.derived.slots import SlotReader, name_field
from qarma.core.histories.derived.wording import in_words
from qarma.core.histories.options import DataOptions, HistoryOptions
from qarma.core.histories.screening.corrections import NO_CORRECTIONS, Corrections
from qarma.core.histories.screening.screen import screen
from qarma.core.histories.table import Cells, Histories, Keys


class Origin(NamedTuple):
    plan: Plan
    evaluator: Evaluator
    rows: Ints  # each history's row in the evaluator's series


@dataclass(frozen=True, eq=False)
class Derived:
    """Histories with their derived columns, and the series in which those were worked out."""

    histories: Histories
    origin: Origin | None = None  # None if nothing was derived

    @classmethod
    def of(cls, histories: Histories, plan: Plan, past: Histories | None = None) -> Self:
        """`past` has other histories of the same entities, which are read and not returned."""
        if not plan:
            is_fact = find_facts(histories, plan.options)
            return cls(histories.take(~is_fact) if is_fact.any() else histories)
        whole = histories if past is None else Histories.concat([histories, past])
        series, order = Series.of(whole.keys, SlotReader(whole, plan.options))
        rows = np.empty_like(order)
        rows[order] = np.arange(len(order))
        return cls.within(histories, plan, series, rows[: len(histories)])

    @classmethod
    def within(cls, histories: Histories, plan: Plan, series: Series, rows: Ints) -> Self:
        """The histories are these rows of a series that has their past."""
        entities = histories.keys.entities
        evaluator = Evaluator(series, plan.options, plan.normals, plan.fleet, entities)
        if (is_fact := find_facts(histories, plan.options)).any():
            histories, rows = histories.take(~is_fact), rows[~is_fact]
        cells = {c: Histories.empty().cells for c in histories.columns if c.item in plan.items}
        for column, low, high in plan.work_out(evaluator, rows):
            having = np.flatnonzero(~np.isnan(high)).astype(np.int32)
            own = high[having]
            cells[column] = Cells(having, own if low is high else low[having], own)
        return cls(histories.with_columns(cells), Origin(plan, evaluator, rows))

    @property
    def items(self) -> dict[str, Node]:
        return self.origin.plan.items if self.origin else {}

    @property
    def departures(self) -> Departures | None:
        return self.origin and self.origin.evaluator.departures

    def list_rows(self) -> Ints:
        assert self.origin
        return self.origin.rows

    def take(self, chosen: Flags) -> "Derived":
        if chosen.all():
            return self
        origin = self.origin and self.origin._replace(rows=self.origin.rows[chosen])
        return Derived(self.histories.take(chosen), origin)

    def by_time(self) -> "Derived":
        order = np.argsort(self.histories.keys.time, kind="stable")
        origin = self.origin and self.origin._replace(rows=self.origin.rows[order])
        return Derived(self.histories.by_time(), origin)

    def has_inputs(self, item: str) -> Flags:
        """The histories that have every sensor of a derived item, even if it is missing there."""
        assert self.origin
        _, evaluator, rows = self.origin
        calls = [part for part in walk(self.items[item]) if isinstance(part, Call)]
        # A mode may be a text, and the last value of a field is at hand without it.
        spared = [call.arguments[-1] for call in calls if call.function == "excess"]
        spared += [call.arguments[0] for call in calls if call.function == "last"]
        having = evaluator.series.has_evidence[rows]
        for read in list_inputs(self.items[item]):
            if isinstance(read, Field) and read not in spared:
                having &= ~np.isnan(evaluator.evaluate(read)[rows])
        return having

    def explain(self, item: str, row: int) -> Explanation:
        """What a derived item is, and the readings behind its value in one history."""
        assert self.origin
        (plan, evaluator, rows), node = self.origin, self.items[item]
        readings = list_readings(node, plan.options, evaluator.series, int(rows[row]))
        return Explanation(str(node), in_words(node), readings)


def plan_everything(raw: list[Column], options: HistoryOptions, derivation: Derivation) -> Plan:
    """Every item, and every one of the raw columns that is held or fixed."""
    items = [Column(name, VALUE) for name in define_items(options, derivation)]
    return Plan.of(options, derivation, [*items, *raw])


def derive_everything(
    histories: Histories,
    options: DataOptions,
    derivation: Derivation,
    earlier: Histories | None = None,
    corrections: Corrections = NO_CORRECTIONS,
) -> Derived:
    """Screens the histories first. Of the `earlier` ones, only those count that lead up to them."""
    past = None if earlier is None else _find_past(earlier, histories.keys)
    histories = screen(histories, options, corrections, past)
    if not derives_anything(options, derivation):
        return Derived(histories)
    past = past and screen(past, options, corrections)
    plan = plan_everything(histories.columns + (past.columns if past else []), options, derivation)
    return Derived.of(histories, plan, past)


def looks_back(options: DataOptions) -> bool:
    """Whether a history may mean something else in the light of earlier ones."""
    spans = options.horizon or options.running or options.failure_end or options.merge_failures
    return derives_anything(options) or bool(spans) or options.unusual


def _find_past(earlier: Histories, later: Keys) -> Histories:
    """Where times overlap, the same name is another machine: each file may number its own."""
    numbers = {name: number for number, name in enumerate(later.entities)}
    number = np.array([numbers.get(name, -1) for name in earlier.keys.entities], np.int64)
    entity = number[earlier.keys.entity]
    first = find_extremes(np.fmin, later.entity, later.time, len(numbers) + 1)
    last = find_extremes(np.fmax, entity, earlier.keys.time, len(numbers) + 1)
    overlaps = last >= first
    return earlier.take((entity >= 0) & ~overlaps[entity])


def find_facts(histories: Histories, options: HistoryOptions) -> Flags:
    """The histories that are nothing but fixed facts without a time."""
    is_fact = np.zeros(len(histories), np.bool_)
    if not options.fixed:
        return is_fact
    columns = [column for column in histories.columns if column.item]
    for column in sorted(columns, key=lambda c: not is_fixed(name_field(c), options)):
        is_fact[histories.column(column).rows] = is_fixed(name_field(column), options)
    is_fact &= np.isnan(histories.keys.time)
    return is_fact
