"""Finds a field's operating modes, and a value's healthy mean in each."""

import math
from itertools import pairwise

import numpy as np

from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.round_numbers import find_shortest
from qarma.core.histories.derived.evaluation import Evaluator
from qarma.core.histories.derived.expressions import Call, Field, Node
from qarma.core.histories.derived.normals import Normal
from qarma.core.histories.derived.slots import SlotReader

MOST_MODES = 24  # a field with more is a measurement or an id, and not a mode
_MOST_TEXTS = 1000  # each has its mean in every published rule set
_LEAST_HEALTHY = 5  # histories in a mode, for its mean to count
_GAP = 0.02  # of a number's range: a wider gap parts two modes
_TIGHT = 0.3  # of that range: the most that all modes together may fill
_RARE = 0.002  # of the histories: fewer are strays, and no mode
_BANDS = 10  # for a number that has no gaps
_COVERED = 0.99  # the modes in force stay while they hold this share of the histories
_MOVED = 0.25  # and so does a mean, until it is off by this share of the deviation
_FAR = 1e300  # sums and differences of larger values could overflow


def fit_normal(
    excess: Call, evaluator: Evaluator, reader: SlotReader, healthy: Flags, old: Normal
) -> Normal:
    value, mode = excess.arguments
    assert isinstance(value, Node) and isinstance(mode, Field)
    if old.means and not healthy.any():  # all have expired
        return old
    modes = _settle_modes(mode, evaluator, reader, healthy, old)
    values = np.where(healthy, evaluator.evaluate(value), np.nan)
    return _fit_means(modes, evaluator.find_modes(mode, modes), values, old)


def find_clusters(values: Floats) -> list[tuple[float, float]]:
    """The ranges around a few levels at which a number stays; none if it roams."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 2 or np.abs(distinct).max() > _FAR:
        return []
    shares = np.cumsum(counts) / counts.sum()
    least, most = distinct[np.searchsorted(shares, [_RARE, 1 - _RARE])]
    firsts = np.flatnonzero(np.diff(distinct, prepend=-np.inf) > _GAP * (most - least))
    is_common = np.add.reduceat(counts, firsts) >= _RARE * counts.sum()
    low, high = distinct[firsts][is_common], np.maximum.reduceat(distinct, firsts)[is_common]
    if not 2 <= len(low) <= MOST_MODES or (high - low).sum() > _TIGHT * (most - least):
        return []
    # Room for noise; a value that lies between two modes belongs to neither.
    room = (low[1:] - high[:-1]) / 3
    low, high = low - np.append(room[0], room), high + np.append(room, room[-1])
    return list(zip(low.tolist(), high.tolist(), strict=True))


def list_texts(field: str, reader: SlotReader) -> list[str]:
    columns = reader.find_columns(field)
    return sorted({column.item.partition("=")[2] for column in columns if not column.attr})


def _settle_modes(
    mode: Field, evaluator: Evaluator, reader: SlotReader, healthy: Flags, old: Normal
) -> Normal:
    numbers = evaluator.evaluate(mode)
    is_number = healthy & ~np.isnan(numbers)
    texts = Normal(texts=list_texts(mode.name, reader)[:_MOST_TEXTS])
    if texts.texts and (evaluator.find_modes(mode, texts)[healthy] >= 0).sum() >= is_number.sum():
        return texts
    if not is_number.any():
        return Normal()
    clusters = find_clusters(numbers[is_number])
    is_covered = (evaluator.find_modes(mode, old)[is_number] >= 0).mean() >= _COVERED
    # Bands hold every number, so they give way to clusters, and to more bands.
    is_banded = bool(old.ranges) and old.ranges[0][0] == -math.inf
    ranges = clusters or _cut_bands(numbers[is_number])
    if is_covered and not (is_banded and (clusters or len(ranges) > len(old.ranges) + 1)):
        return Normal(ranges=old.ranges)
    return Normal(ranges=ranges)


def _cut_bands(values: Floats) -> list[tuple[float, float]]:
    count = int(np.clip(len(values) // (4 * _LEAST_HEALTHY), 1, _BANDS))
    shares = np.arange(1, count) / count
    low, high = (np.quantile(values, shares + way * 0.1 / count, method="lower") for way in (-1, 1))
    edges = [-math.inf, *np.unique(find_shortest(low, high)[0]).tolist(), math.inf]
    return list(pairwise(edges))


def _fit_means(modes: Normal, mode_of: np.ndarray, values: Floats, old: Normal) -> Normal:
    fitted = Normal()
    before = dict(zip(old.texts or old.ranges, old.means, strict=True))
    present = np.flatnonzero(~np.isnan(values) & (mode_of >= 0))
    present = present[np.argsort(mode_of[present], kind="stable")]
    names = modes.texts or modes.ranges
    starts = np.searchsorted(mode_of[present], np.arange(len(names) + 1))
    for number, name in enumerate(names):
        # Sorted, so that the order of events cannot change the last digit.
        own = np.sort(values[present[starts[number] : starts[number + 1]]])
        if len(own) < _LEAST_HEALTHY or np.abs(own).max() > math.sqrt(_FAR):
            continue
        mean, deviation = float(own.mean()), float(own.std())
        if name in before and abs(before[name] - mean) <= _MOVED * deviation + 1e-9 * abs(mean):
            mean = before[name]
        elif own[0] == own[-1]:
            mean = float(own[0])
        else:
            mean = round(mean, 2 - math.floor(math.log10(deviation or 1)))
        fitted.texts += modes.texts[number : number + 1]
        fitted.ranges += modes.ranges[number : number + 1]
        fitted.means.append(mean)
    return fitted
