"""A smoothed picture of where the target holds, for judging rules beyond the mined histories.

Of many thousand rules, some fit the mined labels by luck, and a cover chosen on those labels finds
them. So the cover is chosen on a larger sample of near copies of the histories, each with the risk
that a forest of randomized trees gives it. The forest never fires an alert.
"""

import math
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, offsets
from qarma.core.events.mapped import Column
from qarma.core.histories.table import Cells, Histories, Keys
from qarma.core.rules.arrays import RuleArrays

MOST_COLUMNS = 200
_MOST_POSITIVES, _MOST_NEGATIVES = 5_000, 15_000
_TREES, _LEAST_LEAF = 100, 4
_COPIES = 65_536
_SPREAD = 0.3  # how far a copy is moved, in standard deviations of the histories at risk
_EXACT_SHARE = 0.15  # of the copies are not moved, and take half of their risk from their label
DISCRETE = 50  # in a column with at most this many values, copies take only those values


@dataclass(frozen=True, eq=False)
class Sample:
    histories: Histories  # in order of risk
    risk: Floats
    weight: Floats  # undoes the bias of the copies toward uncertain histories
    break_even: float  # the risk above which an alert raises F1


def choose_judged_columns(rules: RuleArrays) -> list[Column]:
    """The columns that the rules speak of most. Presence is a column without an attribute."""
    uses: Counter[Column] = Counter()
    counts = np.bincount(rules.terms, minlength=len(rules.conditions)).tolist()
    for condition, count in zip(rules.conditions, counts, strict=True):
        uses[Column(condition.item, condition.attr)] += count
    ranked = sorted(+uses, key=lambda c: (-uses[c], c.item, c.attr or ""))
    return sorted(ranked[:MOST_COLUMNS], key=lambda c: (c.item, c.attr or ""))


def make_smoothed_sample(histories: Histories, positive: Flags, columns: list[Column]) -> Sample:
    from sklearn.ensemble import ExtraTreesRegressor  # a second to import, so only when needed

    rng = np.random.default_rng(0)
    rows, weight = _pick_training_rows(histories, positive, columns)
    labels = positive[rows]
    values, high_of = _tabulate_rows(histories, rows, columns)
    leaf = max(_LEAST_LEAF, round(math.sqrt(labels.sum()) / 4))
    forest = ExtraTreesRegressor(_TREES, min_samples_leaf=leaf, max_features=1.0, random_state=0)
    scale = _Scale(values)
    with warnings.catch_warnings(action="ignore"):
        risk = forest.fit(scale(values), labels, sample_weight=weight).predict(scale(values))

    # Most copies are of the histories whose outcome is least certain.
    odds = weight * np.maximum(2 * np.sqrt(np.clip(risk * (1 - risk), 0, None)), 0.05)
    odds[labels] = np.maximum(odds[labels], 0.5 * weight[labels])
    source = rng.choice(len(rows), _COPIES, p=odds / odds.sum())
    exact = int(_COPIES * _EXACT_SHARE)
    copies = values[source]
    copies[exact:] = _jitter_copies(copies[exact:], values, values[(risk > 0.03) | labels], rng)
    copy_risk = np.append(
        ((labels + risk) / 2)[source[:exact]], forest.predict(scale(copies[exact:]))
    )
    order = np.argsort(copy_risk, kind="stable")
    return Sample(
        _make_histories(copies[order], columns, high_of),
        copy_risk[order],
        (weight / odds)[source[order]],
        _find_break_even(risk, weight),
    )


def _pick_training_rows(
    histories: Histories, positive: Flags, columns: list[Column]
) -> tuple[Ints, Floats]:
    """Pick and order rows by their contents, so that the order of events changes nothing."""
    digest = np.zeros(len(histories), np.uint64)
    for column in columns:
        rows, low, high = _get_cells(histories, column)
        for side in (low, high):
            digest[rows] += side.view(np.uint64) + np.uint64(1)
            digest ^= digest >> np.uint64(31)
            digest *= np.uint64(0x9E3779B97F4A7C15)
    order = np.argsort(digest, kind="stable")
    picked, weights = [], []
    for in_class, most in ((positive, _MOST_POSITIVES), (~positive, _MOST_NEGATIVES)):
        rows = order[in_class[order]]
        count = min(most, len(rows))
        picked.append(rows[np.arange(count) * len(rows) // max(count, 1)])
        weights.append(np.full(count, len(rows) / max(count, 1)))
    return np.concatenate(picked), np.concatenate(weights)


def _get_cells(histories: Histories, column: Column) -> Cells:
    if column.attr:
        return histories.column(column)
    rows = histories.rows_with(column.item)
    return Cells(rows, np.ones(len(rows)), np.ones(len(rows)))


def _tabulate_rows(
    histories: Histories, rows: Ints, columns: list[Column]
) -> tuple[Floats, list[int]]:
    """Each column's minima; then the maxima of those where they differ. Absent is NaN."""
    lows, highs, high_of = [], [], []
    for number, column in enumerate(columns):
        cells = _get_cells(histories, column)
        full = np.full((2, len(histories)), np.nan if column.attr else 0.0)
        full[:, cells.rows] = cells.low, cells.high
        lows.append(full[0, rows])
        if not np.array_equal(cells.low, cells.high):
            highs.append(full[1, rows])
            number = len(columns) + len(highs) - 1
        high_of.append(number)
    return np.column_stack(lows + highs), high_of


class _Scale:
    """Maps columns to 0..1 for the trees, which hold 32-bit floats, and absence to below that."""

    def __init__(self, values: Floats) -> None:
        with warnings.catch_warnings(action="ignore"):
            self._least, most = np.nanquantile(
                values / 2, [0.0005, 0.9995], axis=0, method="nearest"
            )
            is_flat = most == self._least
            self._least[is_flat] = np.nanmin(values[:, is_flat] / 2, axis=0)
            most[is_flat] = np.nanmax(values[:, is_flat] / 2, axis=0)
        self._span = np.where(most > self._least, most - self._least, 1.0)

    def __call__(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scaled: Floats = np.clip((values / 2 - self._least) / self._span, 0, 1)
        return np.nan_to_num(scaled, nan=-0.5)


def _jitter_copies(
    copies: Floats, values: Floats, at_risk: Floats, rng: np.random.Generator
) -> Floats:
    """Add a share of the difference of two histories, which keeps sensors' correlations."""
    first, second = (
        at_risk[rng.integers(len(at_risk), size=(2, len(copies)))] * _SPREAD / np.sqrt(2)
    )
    moved: Floats = copies + np.nan_to_num(first - second)
    for number in range(values.shape[1]):
        levels = np.unique(values[~np.isnan(values[:, number]), number])
        if 0 < len(levels) <= DISCRETE:
            nearest = levels[np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, moved[:, number])]
            moved[:, number] = np.where(np.isnan(moved[:, number]), np.nan, nearest)
    return moved


def _make_histories(copies: Floats, columns: list[Column], high_of: list[int]) -> Histories:
    parts = []
    for number, column in enumerate(columns):
        low, high = copies[:, number], copies[:, high_of[number]]
        rows = np.flatnonzero(~np.isnan(low) if column.attr else low > 0).astype(np.int32)
        parts.append((rows, low[rows], high[rows]))
    count = len(copies)
    keys = Keys([""], np.zeros(count, np.int32), np.full(count, np.nan), np.arange(count))
    starts = offsets(np.array([len(part[0]) for part in parts]))
    return Histories(keys, columns, starts, Cells(*map(np.concatenate, zip(*parts, strict=True))))


def _find_break_even(risk: Floats, weight: Floats) -> float:
    """Half of the best F1 to be expected: an alert with more risk than that adds to it."""
    order = np.argsort(-risk, kind="stable")
    hits = np.cumsum((risk * weight)[order])
    return float((hits / (np.cumsum(weight[order]) + hits[-1])).max())
