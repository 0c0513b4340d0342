"""What an alert set sees in histories: which rules fire, on which values, and which are refuted."""

from functools import cached_property
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from qarma.core.alerts.messages import Cause, Forecast, Value
from qarma.core.alerts.risk.forecasts import Forecaster, Forecasts
from qarma.core.alerts.risk.model import RiskModel
from qarma.core.alerts.risk.wording import tell_times_limit
from qarma.core.alerts.sensors import list_fields
from qarma.core.alerts.takeovers import Kind, list_kinds
from qarma.core.alerts.unusual.descriptions import describe_departures
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.bits import pack, unpack
from qarma.core.events.mapped import VALUE, Column
from qarma.core.events.values import plain
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.watches import RELEASE, Watch, read_watch
from qarma.core.histories.table import Cells
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import Firer, Matcher
from qarma.core.rules.rendering import Renderer

_VERY_NEAR = 0.8  # of a limit


class _Probe(NamedTuple):
    """Where the values that met a condition are found."""

    column: Column
    name: str
    shows_low: bool
    shows_high: bool

    @classmethod
    def of(cls, condition: Condition) -> Self:
        column, has_max = Column(condition.item, condition.attr or VALUE), condition.max is not None
        return cls(column, condition.name, has_max, condition.min is not None or not has_max)


class AlertEvaluator:
    def __init__(self, rules: RuleArrays, generalize: bool, risk: RiskModel | None = None) -> None:
        self.firer = Firer(rules, generalize)
        self.rules = self.firer.rules
        self.objects = Renderer(self.rules).objects()
        self.numbers = {rule.id: number for number, rule in enumerate(self.objects)}
        self.kinds = list_kinds(self.objects)
        self.has_attribute = Matcher([Condition(c.item, c.attr) for c in self.rules.conditions])
        # The rules that say only that a sensor is unusual, by their number.
        self.watches = {
            number: watch
            for number, (first, *others) in enumerate(rule.antecedent for rule in self.objects)
            if not others and first.min and first.max is None and (watch := read_watch(first.item))
        }
        watched = dict.fromkeys(watch.sensor for watch in self.watches.values())
        self.sensors = {sensor: number for number, sensor in enumerate(watched)}
        others = [number for number in range(len(self.rules)) if number not in self.watches]
        self.antecedents = [self.rules.antecedent(rule) for rule in range(len(self.rules))]
        self.probes = [list(map(_Probe.of, antecedent)) for antecedent in self.antecedents]
        self.forecaster = Forecaster(self.rules.take(np.array(others, np.int64)), risk)

    def view(self, derived: Derived) -> "View":
        return View(self, derived)


class View:
    def __init__(self, evaluator: AlertEvaluator, derived: Derived) -> None:
        self._evaluator, self._derived, self._histories = evaluator, derived, derived.histories
        self._fired = evaluator.firer.fired(derived.histories)
        self.firing: Flags = np.logical_or.reduce(self._fired, axis=0)

    def rule_ids(self, row: int) -> list[str]:
        return [self._evaluator.objects[rule].id for rule in self._list_fired(row)]

    def list_kinds(self, row: int) -> list[Kind]:
        return [self._evaluator.kinds[rule] for rule in self._list_fired(row)]

    def _list_fired(self, row: int) -> list[int]:
        fired: list[int] = self._fired[:, row].nonzero()[0].tolist()
        return fired

    def list_sensors(self, rule_ids: list[str]) -> list[str]:
        """The fields whose values these rules bound."""
        antecedents = self._evaluator.antecedents
        conditions = (c for rule in self._find_rules(rule_ids) for c in antecedents[rule])
        return list_fields((Column(*c[:2]) for c in conditions if c.attr), self._derived.items)

    def find_cause(self, row: int) -> Cause:
        fired, watches = self._list_fired(row), self._evaluator.watches
        scores = {rule: self._read_score(watches[rule], row) for rule in fired if rule in watches}
        fired.sort(key=lambda rule: -scores.get(rule, 0))
        unusual = {watches[rule]: scores[rule] for rule in fired if rule in watches}
        departures = describe_departures(self._derived, row, unusual) if unusual else []
        probes = dict.fromkeys(probe for rule in fired for probe in self._evaluator.probes[rule])
        values: dict[str, set[Value]] = {own.sensor: {own.value} for own in departures}
        for probe in probes:
            name, found = self._find_values(probe, row)
            values.setdefault(name, set()).update(found)
        items = [p.column.item for p in probes if p.column.item in self._derived.items]
        derived = {item: self._derived.explain(item, row) for item in items}
        return Cause(
            [self._evaluator.objects[rule] for rule in fired],
            {n: met.pop() if len(met) == 1 else sorted(met) for n, met in values.items()},
            derived,
            departures,
        )

    def forecast(self, row: int) -> Forecast:
        """What is unusual claims no chance of a failure."""
        if not self._evaluator.watches or self._forecasts.margin[row] >= 0:
            return self._forecasts.make(row)
        if np.isnan(times := float(np.fmax.reduce(self._shares[:, row]))):
            return Forecast()
        return Forecast(times_limit=plain(round(times, 2)), risk_text=tell_times_limit(times))

    @property
    def is_near(self) -> Flags:
        return self._forecasts.is_near

    @cached_property
    def _forecasts(self) -> Forecasts:
        forecaster = self._evaluator.forecaster
        return Forecasts(forecaster, forecaster.read(self._histories))

    def can_tell(self, rule_ids: list[str], row: int) -> bool:
        """Whether a history on which nothing fires says anything of an alert with these rules."""
        return (self.has_judged if self.is_unusual(rule_ids) else self.refutes)(rule_ids, row)

    def is_unusual(self, rule_ids: list[str]) -> bool:
        watches = self._evaluator.watches
        return bool(watches) and all(rule in watches for rule in self._find_rules(rule_ids))

    @property
    def step(self) -> float:
        """From one reading to the next, when normal was learned."""
        departures = self._derived.departures
        return departures.fleet.step if departures else 0.0

    def has_judged(self, rule_ids: list[str], row: int) -> bool:
        """Whether the sensors of these rules for what is unusual were compared with normal."""
        is_judged = ~np.isnan(self._shares[self._find_sensors(rule_ids), row])
        return bool(is_judged.all() if len(is_judged) else not np.isnan(self._shares[:, row]).all())

    def is_near_a_limit(self, rule_ids: list[str], row: int) -> bool:
        """Among many sensors one is always rather near, so those of other rules must be nearer."""
        shares = self._shares[:, row]
        is_near = (shares[self._find_sensors(rule_ids)] >= RELEASE).any()
        return bool(is_near or (shares >= _VERY_NEAR).any())

    def _find_sensors(self, rule_ids: list[str]) -> list[int]:
        evaluator = self._evaluator
        rules = (evaluator.numbers[own] for own in rule_ids if own in evaluator.numbers)
        return [evaluator.sensors[evaluator.watches[rule].sensor] for rule in rules]

    @cached_property
    def _shares(self) -> Floats:
        """For each watched sensor and history: how far it has come toward making a rule fire."""
        evaluator = self._evaluator
        shares = np.full((len(evaluator.sensors), len(self._histories)), np.nan)
        for rule, watch in evaluator.watches.items():
            rows, _, scores = self._read_scores(watch)
            own = shares[evaluator.sensors[watch.sensor]]
            limit = evaluator.objects[rule].antecedent[0].min or 1
            own[rows] = np.fmax(own[rows], scores / limit)
        return shares

    def _read_scores(self, watch: Watch) -> Cells:
        return self._histories.column(Column(str(watch), VALUE))

    def _read_score(self, watch: Watch, row: int) -> float:
        values = self._histories.read_cell(Column(str(watch), VALUE), row)
        assert values
        return values[1]

    def refutes(self, rule_ids: list[str], row: int) -> bool:
        """Whether the history has a sensor that one of these rules bounds, out of its bounds."""
        rules = self._find_rules(rule_ids)
        return not rules or any(self._refuted[rule, row] for rule in rules)

    def _find_rules(self, rule_ids: list[str]) -> list[int]:
        """If a remine has dropped them all, the present rules stand in for them."""
        numbers = self._evaluator.numbers
        return [numbers[each] for each in rule_ids if each in numbers] or list(numbers.values())

    @cached_property
    def _refuted(self) -> Flags:
        rules, histories = self._evaluator.rules, self._histories
        can_tell = self._evaluator.has_attribute.bits(histories)
        can_tell[[condition.attr is None for condition in rules.conditions]] = ~np.uint64(0)
        # After a repair a window is empty for a while, and that must not keep an alert open.
        for item in self._derived.items:
            if own := [n for n, condition in enumerate(rules.conditions) if condition.item == item]:
                can_tell[own] |= pack(self._derived.has_inputs(item))
        against = can_tell & ~self._evaluator.firer.matcher.bits(histories)
        refuted = np.bitwise_or.reduceat(against[rules.terms], rules.starts[:-1])
        return unpack(refuted, len(histories))

    def _find_values(self, probe: _Probe, row: int) -> tuple[str, list[Value]]:
        """The values that met a condition: two where different events met its two bounds."""
        if (values := self._histories.read_cell(probe.column, row)) is None:
            field, is_text, text = probe.column.item.partition("=")
            return (field, [text]) if is_text else (field, [True])
        return probe.name, list(map(plain, compress(values, (probe.shows_low, probe.shows_high))))
