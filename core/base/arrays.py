"""Names for the array types that pass between modules, and small helpers for them."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.bool_]
Words = NDArray[np.uint64]
Name = TypeVar("Name")


def offsets(lengths: Ints) -> Ints:
    """Return where each of the runs with these lengths starts, and where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def spans(starts: Ints, lengths: Ints) -> Ints:
    """Return the indices `start, start + 1, ...` of every run, one run after the other."""
    packed = offsets(lengths)
    return np.repeat(starts - packed[:-1], lengths) + np.arange(packed[-1])


def renumber(names: Iterable[Name], known: dict[Name, int]) -> Ints:
    """Return each name's number in `known`, giving new names the next numbers."""
    return np.array([known.setdefault(name, len(known)) for name in names], np.int32)


def rank_names(names: Sequence[str]) -> Ints:
    """Each name's place in sorted order.

    Python sorts them, since numpy 2.4 crashes on some orders of a `StringDType` array.
    """
    ranks = np.empty(len(names), np.int64)
    ranks[sorted(range(len(names)), key=names.__getitem__)] = np.arange(len(names))
    return ranks


def compact(names: Sequence[Name], codes: Ints) -> tuple[list[Name], Ints]:
    """Drop the names that no code refers to, and return the codes for those that remain."""
    used = np.zeros(len(names), np.bool_)
    used[codes.astype(np.intp, copy=False)] = True  # numpy's own cast is slower
    if used.all():
        return list(names), codes.astype(np.int32)
    recoded = (np.cumsum(used) - 1).astype(np.int32)
    return [names[index] for index in np.flatnonzero(used).tolist()], recoded[codes]


def number_distinct(values: Ints) -> tuple[Ints, Ints]:
    """The distinct values, ascending, and each value's index among them: a faster `np.unique`."""
    least = values.min()
    shifted = values - least
    if shifted.max() < 4 * len(values):
        used, shifted = np.zeros(shifted.max() + 1, np.bool_), shifted.astype(np.intp, copy=False)
        used[shifted] = True
        return np.flatnonzero(used) + least, (np.cumsum(used, dtype=np.int32) - 1).take(shifted)
    distinct, codes = np.unique(values, return_inverse=True)
    return distinct, codes.astype(np.int32)


def drop_repeats(ordered: NDArray[Any]) -> NDArray[Any]:
    """Of sorted values. `np.unique` is several times slower where few are distinct."""
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def order_by(keys: Sequence[Ints]) -> Ints:
    """A stable order by keys that are at least 0, the first deciding: a faster `np.lexsort`.

    Each pass sorts plain words, which hold as many bits of the keys as fit above a row's place.
    """
    length = len(keys[0])
    place_bits = max(length - 1, 1).bit_length()
    places = (1 << place_bits) - 1
    order, words, filled = np.arange(length), np.arange(length), place_bits
    for key in reversed(keys):
        width, taken = int(key.max(initial=0)).bit_length(), 0
        while taken < width:
            if filled == 63:
                order = order[np.sort(words) & places]
                words, filled = np.arange(length), place_bits
            bits = min(width - taken, 63 - filled)
            words |= ((key[order].astype(np.int64) >> taken) & ((1 << bits) - 1)) << filled
            filled, taken = filled + bits, taken + bits
    return np.take(order, np.sort(words) & places)


def count_weighted(chosen: Flags | Ints, weight: Floats | None) -> int:
    """The sum of the weights at these flags or indices; without weights, their number."""
    if weight is not None:
        return round(float(weight[chosen].sum()))
    return int(np.count_nonzero(chosen)) if chosen.dtype == np.bool_ else len(chosen)


def find_extremes(pick: np.ufunc, group: Ints, values: Floats, groups: int) -> Floats:
    """By `np.fmin` or `np.fmax`: each group's extreme value, or NaN if it has none."""
    extremes = np.full(groups, np.nan)
    pick.at(extremes, group, values)
    return extremes


def find_latest(chosen: Flags) -> Ints:
    """For each place, the last chosen one up to it; -1 if there is none."""
    return np.maximum.accumulate(np.where(chosen, np.arange(len(chosen)), -1))


def pair_up(entity: Ints, time: Floats) -> np.ndarray:
    """Complex numbers, which sort by entity and then by time. A missing time comes first."""
    pairs = np.empty(len(time), np.complex128)
    pairs.real, pairs.imag = entity, np.where(np.isnan(time), -np.inf, time)
    return pairs


def sort_rows(entity: Ints, time: Floats) -> Ints:
    """Equal rows keep their order. It is quick on runs that are in order."""
    return np.argsort(pair_up(entity, time), kind="stable")


def measure_spread(values: Floats) -> float:
    """Like a standard deviation, but not swayed by a long tail. Missing values do not count."""
    if not len(values := values[~np.isnan(values)]):
        return 0.0
    low, high = np.quantile(values / 2, [0.16, 0.84])
    return float(high - low)
