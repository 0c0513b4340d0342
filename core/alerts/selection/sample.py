"""A bounded, weighted sample of the cases, dealt into folds of whole groups."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qarma.core.alerts.selection.bounds import Antecedent, Side, fire_any
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.seeds import Seed
from qarma.core.base.arrays import Flags, Floats, Ints

# Together 30,000, beyond which the time of a search stops growing with the data.
_MOST_POSITIVES, _MOST_SUSPECTS, _MOST_OTHERS = 6_000, 8_000, 16_000
_SUSPECTING_SEEDS = 20  # weaker mined rules would make every history a suspect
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
    # Where one machine alone fails, a rule that merely recognizes it would look right among all.
    comparable: Flags
    time: Floats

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
        run_length = max(cases.run_length * positive.sum() / cases.count(cases.positive), 1.0)
        failing, entity = cases.failing_entities, cases.histories.keys.entity[rows]
        comparable = (entity == failing[0]) | (len(failing) > 1)
        time = cases.histories.keys.time[rows]
        return cls(rows, sides, values, positive, weight, group, fold, run_length, comparable, time)

    @property
    def folds(self) -> int:
        return int(self.fold.max()) + 1

    def deal(self, cases: Cases) -> Ints:
        """The fold of each of the cases that this sample was drawn from."""
        by_group = np.arange(cases.group.max() + 1) % self.folds
        by_group[cases.group[self.rows]] = self.fold
        return by_group[cases.group]


def list_suspects(seeds: list[Seed]) -> list[Antecedent]:
    return [seed.antecedent for seed in seeds[:_SUSPECTING_SEEDS]]


def _draw_rows(cases: Cases, seeds: list[Seed]) -> tuple[Ints, Floats]:
    """Healthy histories on which a mined rule fires decide the bounds, so they get a quota."""
    suspect = fire_any(list_suspects(seeds), cases.histories)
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
        weights.append(cases.weigh(drawn[-1]) * (len(rows) / max(count, 1)))
    return np.concatenate(drawn), np.concatenate(weights) / weights[0][0]


def _number_by_first_row(group: Ints) -> Ints:
    _, first, number = np.unique(group, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[number]


def _deal_folds(group: Ints, positive: Flags) -> Ints:
    """Deal the groups out in turn. The failing ones come first, so each fold gets its share."""
    folds = _FOLDS_IF_PLENTY if positive.sum() >= _PLENTY else _FOLDS
    return group % min(folds, len(np.unique(group[positive])))
