"""The round numbers at which a search may put its bounds, and what each costs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from qarma.core.alerts.selection.bounds import Antecedent, Side
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.arrays import Flags, Floats, Ints, renumber
from qarma.core.base.kernels import kernel
from qarma.core.base.round_numbers import find_shortest

Codes = NDArray[np.uint8]
Coded = tuple[tuple[int, int], ...]  # a rule: the side and the level, from 1, of each bound

_MOST_LEVELS = 255  # a code is one byte
# Quantiles that share those levels. Most lie among the positives, where bounds end up.
_AMONG_POSITIVES, _AMONG_ALL = 160, 50
_DIGIT_PRICE = 0.3  # of a bound, for each digit finer than the spread of the values
_MOST_PRICED_DIGITS = 4  # so that a bound which must be fine stays affordable


@dataclass(frozen=True, eq=False)
class Grid:
    sides: list[Side]
    levels: list[Floats]
    lengths: Ints
    prices: Floats  # by side and level
    items: Ints  # the number of each side's item
    is_bound: Flags  # as against an item's presence

    @classmethod
    def of(cls, sample: Sample, lower_only: bool) -> Self:
        sides, levels = sample.sides, []
        prices = np.ones((len(sides), _MOST_LEVELS + 1))
        for number, (side, values) in enumerate(zip(sides, sample.values, strict=True)):
            if not side.attr:
                levels.append(np.ones(1))
            elif side.upper and (lower_only or _is_age(side)):
                levels.append(np.zeros(0))
            else:
                numbers, digits = _choose_levels(values, sample.positive)
                levels.append(numbers)
                prices[number, 1 : len(numbers) + 1] += _DIGIT_PRICE * digits
        lengths = np.array(list(map(len, levels)), np.int64)
        items = renumber((side.item for side in sides), {})
        return cls(sides, levels, lengths, prices, items, np.array([bool(s.attr) for s in sides]))

    def code(self, values: Floats) -> Codes:
        """How many levels each value reaches."""
        codes = np.zeros(values.shape, np.uint8)
        for side, levels in enumerate(self.levels):
            codes[side] = count_reached(levels, values[side])
        return codes

    def encode(self, antecedent: Antecedent) -> Coded:
        """The nearest rule that is no narrower. It leaves out bounds that the grid lacks."""
        numbers = {self.sides.index(s): least for s, least in antecedent.items() if s in self.sides}
        found = {n: int(np.searchsorted(self.levels[n], v, "right")) for n, v in numbers.items()}
        return tuple(sorted(bound for bound in found.items() if bound[1]))

    def decode(self, rule: Coded) -> Antecedent:
        return {self.sides[side]: float(self.levels[side][level - 1]) for side, level in rule}


def count_reached(levels: Floats, values: Floats) -> Codes:
    """How many of at most 255 ascending levels each value reaches. NaN reaches none."""
    padded = np.full(_MOST_LEVELS, np.nan)
    padded[: len(levels)] = levels
    return _count_reached(padded, np.ascontiguousarray(values, np.float64))


@kernel
def _count_reached(levels: Floats, values: Floats) -> Codes:
    """A binary search without branches, which no processor could predict here."""
    codes = np.empty(len(values), np.uint8)
    for row in range(np.uint64(len(values))):
        code = np.uint64(0)
        for bit in range(7, -1, -1):
            is_reached = levels[code + np.uint64((1 << bit) - 1)] <= values[row]
            code += np.uint64(is_reached) << np.uint64(bit)
        codes[row] = code
    return codes


def fire_coded(rules: list[Coded], codes: Codes) -> Flags:
    fired = np.zeros(codes.shape[1], np.bool_)
    for rule in rules:
        fired |= np.logical_and.reduce([codes[side] >= level for side, level in rule])
    return fired


def _is_age(side: Side) -> bool:
    """Wear grows with age. A rule on certain days of a run would only learn a calendar by heart."""
    return side.item.startswith("age(")


def _choose_levels(values: Floats, positive: Flags) -> tuple[Floats, Floats]:
    """The shortest number between each two quantiles, and how many digits too fine it is."""
    is_present = ~np.isnan(values)
    present, failing = values[is_present], values[is_present & positive]
    marks = np.unique(present)
    if len(marks) < 2 or not len(failing):
        return np.zeros(0), np.zeros(0)
    if len(marks) > _MOST_LEVELS:
        # The value just below the positives lets a bound lie in a gap between the classes.
        below = marks[marks < failing.min()][-1:]
        quantiles = _spread(failing, _AMONG_POSITIVES), _spread(present, _AMONG_ALL)
        marks = np.unique(np.concatenate([below, *quantiles]))
    numbers, steps = find_shortest(marks[:-1], marks[1:])
    with np.errstate(all="ignore"):
        digits = np.log10((np.std(failing) or np.std(present)) / steps)
    return numbers, np.clip(np.nan_to_num(digits), 0, _MOST_PRICED_DIGITS)


def _spread(values: Floats, count: int) -> Floats:
    return np.sort(values)[np.linspace(0, len(values) - 1, count).round().astype(np.int64)]
