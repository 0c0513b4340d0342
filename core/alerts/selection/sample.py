"""A bounded, weighted sample of the cases, dealt into folds of whole groups."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qarma.core.alerts.selection.bounds import Side, fire_draft
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.seeds import Seed
from qarma.core.base.arrays import Flags, Floats, Ints

_MOST_POSITIVES, _MOST_SUSPECTS, _MOST_OTHERS = 6_000, 8_000, 16_000
_SUSPECTING_SEEDS = 20
# Few positives need more folds, so that each fold leaves enough of them to learn from.
_FOLDS, _FOLDS_IF_PLENTY, _PLENTY = 5, 3, 1_000


@dataclass(frozen=True, eq=False)
class Sample:
    rows: Ints  # among the cases
    sides: list[Side]
    values: Floats  # a row for each side; NaN where a history lacks it
    positive: Flags
    weight: Floats  # how many histories each stands for, where a positive one counts as 1
    group: Ints
    fold: Ints
    run_length: float

    @classmethod
    def of(cls, cases: Cases, sides: list[Side], seeds: list[Seed]) -> Self:
        rows, weight = _draw_rows(cases, seeds)
        values = np.empty((len(sides), len(rows)))
        for number, side in enumerate(sides):
            having, found = side.read(cases.histories)
            column = np.full(len(cases.histories), np.nan)
            column[having] = found
            values[number] = column[rows]
        positive = cases.positive[rows]
        group = _number_by_first_row(cases.group[rows])
        fold = _deal_folds(group, positive)
        run_length = max(cases.run_length * positive.sum() / cases.positive.sum(), 1.0)
        return cls(rows, sides, values, positive, weight, group, fold, run_length)

    @property
    def folds(self) -> int:
        return int(self.fold.max()) + 1

    @property
    def base_rate(self) -> float:
        return float(self.positive.sum() / self.weight.sum())


def _draw_rows(cases: Cases, seeds: list[Seed]) -> tuple[Ints, Floats]:
    """Healthy histories on which a mined rule fires decide the bounds, so they get a quota."""
    suspect = np.zeros(len(cases.positive), np.bool_)
    for seed in seeds[:_SUSPECTING_SEEDS]:
        suspect |= fire_draft(seed.draft, cases.histories)
    order = np.argsort(cases.digest, kind="stable")
    drawn, weights = [], []
    for stratum, most in (
        (cases.positive, _MOST_POSITIVES),
        (~cases.positive & suspect, _MOST_SUSPECTS),
        (~cases.positive & ~suspect, _MOST_OTHERS),
    ):
        rows = order[stratum[order]]
        count = min(most, len(rows))
        # Evenly spaced, since equal histories have equal digests and stand side by side.
        drawn.append(rows[np.arange(count) * len(rows) // max(count, 1)])
        weights.append(np.full(count, len(rows) / max(count, 1)))
    return np.concatenate(drawn), np.concatenate(weights) / weights[0][0]


def _number_by_first_row(group: Ints) -> Ints:
    _, first, number = np.unique(group, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def _deal_folds(group: Ints, positive: Flags) -> Ints:
    """Deal the groups out in turn. The failing ones come first, so each fold gets its share."""
    folds = _FOLDS_IF_PLENTY if positive.sum() >= _PLENTY else _FOLDS
    return group % min(folds, len(np.unique(group[positive])))
