"""Labels histories a part at a time, exactly as if they were one table."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.mapped import Column
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    Outcomes,
    Outlook,
    Unobserved,
    count_votes,
    find_clocks,
    find_holding,
    find_occurrences,
    find_outcomes,
    find_prevented,
    is_evidence,
    list_read,
    next_occurrence,
)
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.pieces.stacking import pad
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import Target


class Labeller:
    """Show it every part with `note`, and then `label` them. It remembers little of each entity.

    `columns` are those of all parts, since they decide how the target is spelled.
    """

    def __init__(self, target: Target, options: HistoryOptions, columns: Sequence[Column]) -> None:
        self._target, self._options = target, options
        self._revealing = [column for column in columns if target.reveals(column.item)]
        self._clocks: dict[str, float] = {}
        self._failures: dict[str, list[float]] = defaultdict(list)
        self._prevented: dict[str, list[float]] = defaultdict(list)
        self._observed, self._read = set[tuple[str, float]](), set[str]()
        self.votes = 0  # see `count_votes`; add those of the parts that others label

    def note(self, part: Histories) -> None:
        part, target, options = pad(part, self._revealing), self._target, self._options
        holds = find_holding(part, target, options)
        if not options.horizon:
            self.votes += count_votes(part, target, holds)
            return
        names, (rows, times) = part.keys.entities, find_occurrences(part, target, holds, options)
        for entity, time in zip(part.keys.entity[rows].tolist(), times.tolist(), strict=True):
            self._failures[names[entity]].append(time)
        for entity, time in zip(*find_prevented(part, target, options), strict=True):
            self._prevented[names[entity]].append(time)
        for name, clock in zip(names, find_clocks(part, options).tolist(), strict=True):
            if clock > self._clocks.get(name, -math.inf):
                self._clocks[name] = clock

    def label(self, part: Histories) -> Outcomes:
        names = part.keys.entities if self._options.horizon else []
        clocks: Floats = np.array([self._clocks.get(name, -math.inf) for name in names])
        outlook = Outlook(self.votes, _list_moments(names, self._failures), clocks)
        part = pad(part, self._revealing)
        outcomes = find_outcomes(part, self._target, self._options, outlook)
        if names:
            entity, time = outcomes.occurrences
            self._observed.update(zip([names[e] for e in entity], time.tolist(), strict=True))
            self._read.update(list_read(part, self._options) & self._failures.keys())
        return outcomes

    def count_unobserved(self) -> Unobserved:
        """Once every part is labelled."""
        failures = ((name, time) for name, times in self._failures.items() for time in times)
        names = [name for name, time in failures if (name, time) not in self._observed]
        return Unobserved(len(names), sorted(set(names) - self._read))

    def date_failures(self, keys: Keys) -> Floats:
        """For each of these histories, the time of its next failure, or infinity."""
        times = {n: self._failures.get(n, []) + self._prevented.get(n, []) for n in keys.entities}
        failures = _list_moments(keys.entities, times)
        return np.append(failures[1], np.inf)[next_occurrence(failures, keys.entity, keys.time)]

    def read(self, piece: Piece) -> Histories:
        """Read no more of a piece than its labels need."""
        options, cells = self._options, piece.count_cells()
        needed = {c for c in cells if c != ARRIVED and not is_evidence(c, options)}
        if options.horizon:
            evidence = [column for column in cells if is_evidence(column, options)]
            needed.update(piece.list_covering(evidence))
        return piece.read(needed.__contains__)


def _list_moments(names: list[str], times: Mapping[str, list[float]]) -> tuple[Ints, Floats]:
    own = [sorted(times.get(name, ())) for name in names]
    entity = np.repeat(np.arange(len(own)), np.array(list(map(len, own)), np.int64))
    return entity, np.concatenate([np.zeros(0), *own])
