"""How rules stand now, counted over histories that are read a block at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from qarma.core.base.bits import unpack
from qarma.core.events.mapped import Column
from qarma.core.histories.grouping import ARRIVED, find_first_arrivals
from qarma.core.histories.options import HistoryOptions
from qarma.core.histories.outcomes import Labels, has_evidence, is_evidence, label
from qarma.core.histories.pieces.stacking import stack
from qarma.core.histories.table import Cells, Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.core.rules.firing import Firer
from qarma.core.rules.rendered import CurrentCounts, Distribution, LiveRecord, RenderedCondition

_BINS = 30  # enough to show a shape in a small chart
_EVIDENCE = Column("\0evidence")


@dataclass(frozen=True, eq=False)
class Recounter:
    """`blocks` must give the same histories each time. Only their labels are held in memory."""

    blocks: Callable[[], Iterable[Histories]]
    labels: list[Labels]

    @classmethod
    def of(cls, blocks: Callable[[], Iterable[Histories]], options: HistoryOptions) -> "Recounter":
        slim = (slim_for_labelling(block, options) for block in blocks())
        return cls(blocks, label(stack(list(slim)), options) if options.target else [])

    def current(self, rules: RuleArrays) -> list[CurrentCounts]:
        firer, counts = Firer(rules), np.zeros((4, len(rules)), np.int64)
        for block, labels in self._read_labelled():
            counts += firer.counts(block, labels)
        return [
            CurrentCounts(
                count,
                fired,
                support=_divide(count, total),
                confidence=_divide(count, fired),
                lift=_divide(count * total, fired * positives),
            )
            for count, fired, positives, total in counts.T.tolist()
        ]

    def since_published(
        self, rules: RuleArrays, since: list[float], target: int, generalize: bool
    ) -> list[LiveRecord]:
        """Each rule's record on the histories that came after its time in `since`."""
        firer, counts = Firer(rules, generalize), np.zeros((3, len(rules)), int)
        for block, labels in self._read_labelled():
            arrived = find_first_arrivals(block)
            fired = firer.fired(block) & (arrived > np.array(since)[:, None])
            positive, known, _ = labels[target]
            counts += [(fired & flags).sum(axis=1) for flags in (positive, known, ~known)]
        return [
            LiveRecord(right, fired, pending, _divide(right, fired))
            for right, fired, pending in counts.T.tolist()
        ]

    def distributions(self, rule: RuleArrays) -> list[Distribution]:
        """For each bounded attribute of one rule: its values with and without the consequent."""
        bounded = [condition for condition in rule.antecedent(0) if condition.attr]
        values: list[list[list[np.ndarray]]] = [[[np.zeros(0)], [np.zeros(0)]] for _ in bounded]
        firer = Firer(rule)
        for block, labels in self._read_labelled():
            matches = firer.match_consequents(block, labels)
            positive, known = (unpack(bits[0], len(block)) for bits in matches)
            for condition, (failing, healthy) in zip(bounded, values, strict=True):
                rows, low, high = block.column(Column(condition.item, condition.attr))
                side = low if condition.min is None else high
                failing.append(side[positive[rows]])
                healthy.append(side[(known & ~positive)[rows]])
        return [
            _make_histogram(c, *map(np.concatenate, sides))
            for c, sides in zip(bounded, values, strict=True)
        ]

    def _read_labelled(self) -> Iterator[tuple[Histories, list[Labels]]]:
        first = 0
        for block in self.blocks():
            span, first = slice(first, first + len(block)), first + len(block)
            yield block, [Labels(p[span], known[span], by) for p, known, by in self.labels]


def slim_for_labelling(block: Histories, options: HistoryOptions) -> Histories:
    """Keep the targets and times; and for a horizon, one column that stands for all the others."""
    kept = block.select(lambda column: column != ARRIVED and not is_evidence(column, options))
    if options.horizon:
        rows = np.flatnonzero(has_evidence(block, options))
        kept = kept.with_columns({_EVIDENCE: Cells.of(rows)})
    rows, low, high = kept.cells
    return replace(kept, cells=Cells(rows, high, high)) if np.array_equal(low, high) else kept


def _make_histogram(condition: Condition, failing: np.ndarray, healthy: np.ndarray) -> Distribution:
    # A few wild values must not squeeze the rest into one bin; the outer bins take them.
    ends = [value for value in (condition.min, condition.max) if value is not None]
    for values in (failing, healthy):
        if len(values):
            ends += np.quantile(values, [0.002, 0.998], method="nearest").tolist()
    least, most = min(ends), max(ends)
    if least == most:
        least, most = least - max(1, abs(least) / 2), most + max(1, abs(most) / 2)
    shares = np.linspace(0, 1, _BINS + 1)
    edges = least * (1 - shares) + most * shares

    def count_bins(values: np.ndarray) -> list[int]:
        bins = np.searchsorted(edges[1:-1], values, side="right")
        return [int(count) for count in np.bincount(bins, minlength=_BINS)]

    counts = count_bins(failing), count_bins(healthy)
    return Distribution(RenderedCondition.of(condition), edges.tolist(), *counts)


def _divide(part: int, whole: int) -> float | None:
    return part / whole if whole else None
