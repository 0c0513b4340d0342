"""Labels histories a part at a time, exactly as if they were one table."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qarma.core.base.arrays import Floats
from qarma.core.events.mapped import Column
from qarma.core.histories.grouping import ARRIVED
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import (
    Outcomes,
    Outlook,
    count_votes,
    find_clocks,
    find_holding,
    find_occurrences,
    find_outcomes,
    is_evidence,
)
from qarma.core.histories.pieces.piece import Piece
from qarma.core.histories.table import Histories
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
        self.votes = 0  # see `count_votes`; add those of the parts that others label

    @property
    def failures(self) -> int:
        """With a horizon: the occurrences of the target."""
        return sum(map(len, self._failures.values()))

    def note(self, part: Histories) -> None:
        part, target, options = self._pad(part), self._target, self._options
        holds = find_holding(part, target, options)
        if not options.horizon:
            self.votes += count_votes(part, target, holds)
            return
        names, (rows, times) = part.keys.entities, find_occurrences(part, target, holds, options)
        for entity, time in zip(part.keys.entity[rows].tolist(), times.tolist(), strict=True):
            self._failures[names[entity]].append(time)
        for name, clock in zip(names, find_clocks(part, options).tolist(), strict=True):
            if clock > self._clocks.get(name, -math.inf):
                self._clocks[name] = clock

    def label(self, part: Histories) -> Outcomes:
        """Its occurrences are all of the part's entities, whichever part holds them."""
        names = part.keys.entities if self._options.horizon else []
        own = [sorted(self._failures.get(name, ())) for name in names]
        entity = np.repeat(np.arange(len(own)), np.array(list(map(len, own)), np.int64))
        clocks: Floats = np.array([self._clocks.get(name, -math.inf) for name in names])
        outlook = Outlook(self.votes, (entity, np.concatenate([np.zeros(0), *own])), clocks)
        return find_outcomes(self._pad(part), self._target, self._options, outlook)

    def read(self, piece: Piece) -> Histories:
        """Read no more of a piece than its labels need."""
        options, cells = self._options, piece.count_cells()
        needed = {c for c in cells if c != ARRIVED and not is_evidence(c, options)}
        if options.horizon:
            evidence = [column for column in cells if is_evidence(column, options)]
            needed.update([c for c in evidence if cells[c] == len(piece)][:1] or evidence)
        return piece.read(needed.__contains__)

    def _pad(self, part: Histories) -> Histories:
        own = set(part.columns)
        missing = [column for column in self._revealing if column not in own]
        starts = np.append(part.starts, np.full(len(missing), part.starts[-1]))
        return replace(part, columns=part.columns + missing, starts=starts)
