"""How far a history lies inside or outside of each rule, on a scale that all sensors share."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Self

import msgspec
import numpy as np

from qarma.core.alerts.selection.bounds import Side, fire_bounds, list_antecedents
from qarma.core.base.arrays import Flags, Floats, Ints, measure_spread, offsets
from qarma.core.base.kernels import kernel
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays

_FARTHEST = 1e6  # spreads: so that a wild reading stays a number
_GUESSED_SPREAD = 0.1  # of a bound that no failures have been measured against


class Bound(NamedTuple):
    side: Side
    least: float
    spread: float  # of the values before the failures that its rule caught


class Yardstick(msgspec.Struct, dict=True):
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

    @cached_property
    def sides(self) -> list[Side]:
        return sorted({bound.side for bounds in self.rules.values() for bound in bounds})

    def find_margins(self, seen: "Sighting") -> Floats:
        """A row for each rule. A margin is at least 0 where it fires, and -inf if it cannot."""
        return self.find_signals(seen)[: len(self.rules)]

    def find_signals(self, seen: "Sighting") -> Floats:
        """A row for each rule's margin, and one for each side. In all of them, more is worse."""
        signals = np.empty((len(self.rules) + len(self.sides), seen.length))
        for row, side in enumerate(self.sides, len(self.rules)):
            signals[row] = seen.values[side]
        _fill_margins(signals, *self._bounds)
        return signals

    @cached_property
    def _bounds(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Where each rule's bounds start; and their signals, least values and spreads."""
        rows = {side: row for row, side in enumerate(self.sides, len(self.rules))}
        bounds = [bound for own in self.rules.values() for bound in own]
        return (
            offsets(np.array([len(own) for own in self.rules.values()], np.int64)),
            np.array([rows[bound.side] for bound in bounds], np.int64),
            np.array([bound.least for bound in bounds], np.float64),
            np.array([bound.spread if bound.side.attr else 0 for bound in bounds], np.float64),
        )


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


@kernel
def _fill_margins(signals: Floats, starts: Ints, rows: Ints, least: Floats, spread: Floats) -> None:
    """Each is that of the rule's weakest bound.

    An item that must only occur has no spread: it is there or not, and never near.
    """
    for rule in range(len(starts) - 1):
        margins, widest = signals[rule], 0.0
        for bound in range(starts[rule], starts[rule + 1]):
            widest = _FARTHEST if spread[bound] else widest
        for at in range(len(margins)):
            margins[at] = widest
        for bound in range(starts[rule], starts[rule + 1]):
            values, edge, unit = signals[rows[bound]], least[bound], spread[bound]
            for at in range(len(margins)):
                if unit:
                    margin = (values[at] - edge) / unit
                    margin = max(margin, -_FARTHEST) if margin == margin else -np.inf
                else:
                    margin = widest if values[at] else -np.inf
                margins[at] = min(margins[at], margin)


def _choose_spread(values: Floats, hits: Flags) -> float:
    return measure_spread(values[hits]) or measure_spread(np.unique(values)) or 1.0
