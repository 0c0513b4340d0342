"""How far a history lies inside or outside of each rule, on a scale that all sensors share."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import msgspec
import numpy as np

from qarma.core.alerts.selection.bounds import Side, fire_bounds, list_antecedents
from qarma.core.base.arrays import Flags, Floats, measure_spread
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays

_FARTHEST = 1e6  # spreads: so that a wild reading stays a number
_GUESSED_SPREAD = 0.1  # of a bound that no failures have been measured against


class Bound(NamedTuple):
    side: Side
    least: float
    spread: float  # of the values before the failures that its rule caught


class Yardstick(msgspec.Struct):
    rules: dict[str, list[Bound]]  # by id

    @classmethod
    def measure(cls, rules: RuleArrays, histories: Histories, positive: Flags) -> Self:
        measured = {}
        for rule_id, antecedent in zip(rules.hex_ids, list_antecedents(rules), strict=True):
            hits = positive & fire_bounds(antecedent, histories)
            measured[rule_id] = [
                Bound(side, least, _choose_spread(_read(side, histories), hits))
                for side, least in antecedent.items()
            ]
        return cls(measured)

    def adopt(self, rules: RuleArrays) -> Self:
        """For just these rules, which may include some that people have added."""
        adopted = {}
        for rule_id, antecedent in zip(rules.hex_ids, list_antecedents(rules), strict=True):
            guessed = [Bound(s, at, _GUESSED_SPREAD * abs(at) or 1) for s, at in antecedent.items()]
            adopted[rule_id] = self.rules.get(rule_id, guessed)
        return type(self)(adopted)

    @property
    def sides(self) -> list[Side]:
        return sorted({bound.side for bounds in self.rules.values() for bound in bounds})

    def find_margins(self, seen: "Sighting") -> Floats:
        """A row for each rule. A margin is at least 0 where it fires, and -inf if it cannot."""
        margins = [_find_margin(bounds, seen) for bounds in self.rules.values()]
        return np.array(margins).reshape(len(margins), seen.length)

    def find_signals(self, seen: "Sighting") -> Floats:
        """A row for each rule's margin, and one for each side. In all of them, more is worse."""
        return np.vstack([self.find_margins(seen), *(seen.values[side] for side in self.sides)])


class Sighting(NamedTuple):
    """What some histories have of each side; NaN where they lack it."""

    values: dict[Side, Floats]
    length: int

    @classmethod
    def of(cls, sides: Iterable[Side], histories: Histories) -> "Sighting":
        return cls({side: _read(side, histories) for side in sides}, len(histories))

    def take(self, rows: np.ndarray) -> "Sighting":
        return Sighting({side: own[rows] for side, own in self.values.items()}, len(rows))


def _read(side: Side, histories: Histories) -> Floats:
    values = np.full(len(histories), np.nan if side.attr else 0.0)
    rows, found = side.read(histories)
    values[rows] = found
    return values


def _find_margin(bounds: Sequence[Bound], seen: Sighting) -> Floats:
    """That of the weakest bound. An item that must only occur is there or not, and never near."""
    has_numbers = any(bound.side.attr for bound in bounds)
    margin = np.full(seen.length, _FARTHEST if has_numbers else 0.0)
    for side, least, spread in bounds:
        if side.attr:
            with np.errstate(over="ignore"):
                margin = np.minimum(margin, ((seen.values[side] - least) / spread).clip(-_FARTHEST))
        else:
            margin[seen.values[side] == 0] = -np.inf
    return np.where(np.isnan(margin), -np.inf, margin)


def _choose_spread(values: Floats, hits: Flags) -> float:
    return measure_spread(values[hits]) or measure_spread(np.unique(values)) or 1.0
