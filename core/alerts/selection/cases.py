"""The histories that a selection learns from, in groups that count as independent evidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qarma.core.alerts.ledger import Ledger
from qarma.core.alerts.selection.bounds import Antecedent, fire_any
from qarma.core.base.arrays import Flags, Floats, Ints, Words, count_weighted, rank_names
from qarma.core.histories.derived.expressions import Node
from qarma.core.histories.pieces.digests import digest_names
from qarma.core.histories.table import Histories

# With fewer failing entities than this, too few would be left in each fold to learn from.
_FLEET = 5
_GAP = 5  # in a sample, a run is over after this many times the usual gap between its histories
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, which scatters bits well


@dataclass(frozen=True, eq=False)
class Cases:
    """Histories whose outcome is known. Nothing here depends on the order of their events."""

    histories: Histories
    positive: Flags
    digest: Words  # of each history's contents, as a stand-in for a random number
    group: Ints  # an entity; where few entities fail, its time from one failure to the next
    run_length: float  # how many positive histories come in a row, on average
    derived: Mapping[str, Node]  # items whose presence only says that there was enough past
    weight: Floats | None = None  # in a sample: how many histories each stands for
    ledger: Ledger | None = None  # if the objective is cost

    @classmethod
    def of(
        cls,
        histories: Histories,
        positive: Flags,
        hidden: set[str],
        derived: Mapping[str, Node] | None = None,
        weight: Floats | None = None,
    ) -> Self:
        """`hidden` are the items that no rule may use."""
        keys, derived = histories.keys, derived or {}
        digest = _digest_histories(histories, {*hidden, *derived})
        entity = rank_names(keys.entities)[keys.entity]
        order = np.lexsort((positive, digest, keys.time, entity))
        ordered = positive[order]
        opens = (ordered[:-1] & ~ordered[1:]) | np.isnan(keys.time[order][1:])
        if weight is not None:
            opens |= ordered[:-1] & _find_gaps(entity[order], keys.time[order], weight[order])
        stretch = np.zeros(len(order), np.int64)
        stretch[order[1:]] = np.cumsum(opens | (np.diff(entity[order]) != 0))
        runs = len(np.unique(stretch[positive]))
        if len(np.unique(entity[positive])) >= _FLEET:
            group = entity
        elif runs > 1:
            group = stretch
        else:  # one unbroken run cannot be held out whole, so its histories stand for themselves
            group, runs = np.argsort(order), int(positive.sum())
        run_length = count_weighted(positive, weight) / runs
        return cls(histories, positive, digest, group, run_length, derived, weight)

    def count(self, chosen: Flags) -> int:
        """How many histories these stand for."""
        return count_weighted(chosen, self.weight)

    def count_alarms(self, antecedents: list[Antecedent]) -> tuple[int, int]:
        """A set's hits and false alarms."""
        fired = fire_any(antecedents, self.histories)
        return self.count(fired & self.positive), self.count(fired & ~self.positive)

    def weigh(self, rows: Ints) -> Floats:
        return np.ones(len(rows)) if self.weight is None else self.weight[rows]

    @cached_property
    def failing_entities(self) -> Ints:
        return np.unique(self.histories.keys.entity[self.positive])

    def is_supported(self, fired: Flags) -> bool:
        """Whether a rule's hits come from more than one failure and, in a fleet, one entity."""
        hits, keys = fired & self.positive, self.histories.keys
        if len(np.unique(self.group[hits])) < 2:
            return False
        is_fleet = len(self.failing_entities) > 1 and len(keys.entities) > 2
        return not is_fleet or len(np.unique(keys.entity[hits])) > 1


# Gives cases that are dense around some rules: see `Population.draw`.
DrawCases = Callable[[Sequence[Antecedent]], Cases]


def _find_gaps(entity: Ints, time: Floats, weight: Floats) -> Flags:
    """Where histories that the sample lacks must lie between one and the next."""
    gaps = np.nan_to_num(np.diff(time)) * (np.diff(entity) == 0)
    pace = np.bincount(entity[1:], gaps, entity[-1] + 1) / np.bincount(entity, weight).clip(1)
    is_gap: Flags = gaps > _GAP * pace[entity[1:]] * weight[:-1]
    return is_gap


def _digest_histories(histories: Histories, hidden: set[str]) -> Words:
    keys = histories.keys
    digest: Words = np.nan_to_num(keys.time).view(np.uint64)
    # Where each history is its own entity, it may be named by its place, which must not count.
    if len(keys.entities) < len(histories):
        digest += digest_names(keys.entities)[keys.entity]
    for item, columns in histories.items.items():
        for column in columns if item not in hidden else ():
            rows, low, high = histories.column(column)
            mixed = digest[rows] + np.nan_to_num(low / 2 + high / 2).view(np.uint64) + np.uint64(1)
            digest[rows] = (mixed ^ (mixed >> np.uint64(31))) * _MIXER
    return digest
