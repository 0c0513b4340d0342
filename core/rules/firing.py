"""The one firing routine: which rules hold for which histories."""

from collections.abc import Iterator, Sequence

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words
from qarma.core.base.bits import empty_rows, pack, unpack, word_count
from qarma.core.base.kernels import kernel
from qarma.core.events.mapped import Column
from qarma.core.histories.notes import LEFT_OUT, find_idle
from qarma.core.histories.outcomes import Labels
from qarma.core.histories.table import Histories
from qarma.core.rules.arrays import RuleArrays
from qarma.core.rules.conditions import Condition

_WORDS_AT_ONCE = 1 << 20  # 8 MB of firings, however many rules there are
_WORDS_IN_CACHE = 128  # of each condition, so that all rules read them from the cache


class Matcher:
    """Tests conditions. Given `beyond`, each bound reaches out to just short of that value."""

    def __init__(self, conditions: Sequence[Condition], beyond: Floats | None = None) -> None:
        bounds = np.array([(c.min, c.max) for c in conditions], np.float64).reshape(-1, 2)
        if beyond is not None:
            bounds = np.where(np.isnan(beyond + bounds), bounds, np.nextafter(beyond, bounds))
        self._bounds = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds)
        # The conditions that look at a column; without an attribute, at all of an item's columns.
        self._readers: dict[tuple[str, str | None, float | None], list[int]] = {}
        for number, condition in enumerate(conditions):
            key = condition.item, condition.attr, condition.equals
            self._readers.setdefault(key, []).append(number)
        self._last_pairs = list[Column](), np.zeros(0, np.int64), np.zeros(0, np.int64)

    def readers(self, column: Column) -> list[int]:
        """The conditions that look at a column."""
        of_attribute = self._readers.get(column, []) if column.attr else []
        return of_attribute + self._readers.get((column.item, None, None), [])

    def bits(self, histories: Histories) -> Words:
        """For each condition, the histories that meet it. An idle one meets none."""
        condition, column = self._pair_with_columns(histories.columns)
        bits = empty_rows(len(self._bounds), word_count(len(histories)))
        _mark(bits, self._bounds, condition, column, histories.starts, *histories.cells)
        if LEFT_OUT in histories.columns:
            bits &= ~pack(find_idle(histories))
        return bits

    def _pair_with_columns(self, columns: list[Column]) -> tuple[Ints, Ints]:
        """One batch of readings mostly has the columns of the last."""
        known, condition, column = self._last_pairs
        if columns != known:
            readers = [self.readers(column) for column in columns]
            condition = np.array([number for numbers in readers for number in numbers], np.int64)
            column = np.repeat(np.arange(len(readers)), np.array(list(map(len, readers)), np.int64))
            self._last_pairs = list(columns), condition, column
        return condition, column


class Firer:
    """Fires a fixed list of rules. `generalize` is the paper's rule generalization."""

    def __init__(self, rules: RuleArrays, generalize: bool = False) -> None:
        self.rules = rules.compacted()
        self.matcher = Matcher(self.rules.conditions, self.rules.beyond if generalize else None)

    def chunks(self, histories: Histories) -> Iterator[tuple[slice, Words]]:
        """Yield runs of rules, with the histories for which each of them fires."""
        met = self.matcher.bits(histories)
        size = max(1, _WORDS_AT_ONCE // met.shape[1])
        for first in range(0, len(self.rules), size):
            starts = self.rules.starts[first : first + size + 1]
            yield slice(first, first + size), _conjoin(met, starts, self.rules.terms)

    def bits(self, histories: Histories) -> Words:
        """For each rule, the histories for which it fires."""
        return _conjoin(self.matcher.bits(histories), self.rules.starts, self.rules.terms)

    def fired(self, histories: Histories) -> Flags:
        """A table with a row for each rule and a column for each history."""
        return unpack(self.bits(histories), len(histories))

    def any_fired(self, histories: Histories) -> Flags:
        return unpack(np.bitwise_or.reduce(self.bits(histories)), len(histories))

    def unite(self, histories: Histories, group: Ints, groups: int) -> Words:
        """For each group of rules, the histories for which any of them fires."""
        met = self.matcher.bits(histories)
        return _unite(met, self.rules.starts, self.rules.terms, group, groups)

    def counts(self, histories: Histories, labels: Sequence[Labels]) -> Ints:
        """Count afresh. Per rule, four rows: it holds, it fires, its consequent holds, all."""
        met, known = self.match_consequents(histories, labels)
        counts, consequent = np.zeros((4, len(self.rules)), np.int64), self.rules.consequent
        for chunk, bits in self.chunks(histories):
            counts[0, chunk] = _count_bits(bits & met[consequent[chunk]])
            counts[1, chunk] = _count_bits(bits & known[consequent[chunk]])
        counts[2:] = _count_bits(met)[consequent], _count_bits(known)[consequent]
        return counts

    def covered(self, histories: Histories, labels: Sequence[Labels]) -> Flags:
        """Definition 5: the histories for which some rule holds, consequent and all."""
        met, _ = self.match_consequents(histories, labels)
        union = np.zeros(met.shape[1], np.uint64)
        for chunk, bits in self.chunks(histories):
            union |= np.bitwise_or.reduce(bits & met[self.rules.consequent[chunk]])
        return unpack(union, len(histories))

    def match_consequents(
        self, histories: Histories, labels: Sequence[Labels]
    ) -> tuple[Words, Words]:
        """For each consequent: the histories that meet it, and those for which that is known."""
        consequents = self.rules.consequents
        met = Matcher([consequent.condition for consequent in consequents]).bits(histories)
        known = np.tile(pack(np.ones(len(histories), np.bool_)), (len(met), 1))
        for number, (positive, is_known, by_level) in enumerate(labels):
            is_for_target = np.array([c.target == number for c in consequents], np.bool_)
            known[is_for_target] = pack(is_known)
            if not by_level:
                met[is_for_target] = pack(positive)
        return met & known, known


def fire_antecedent(conditions: Sequence[Condition], histories: Histories) -> Flags:
    """For a rule that is still being shaped. Without a condition, it always fires."""
    return unpack(np.bitwise_and.reduce(Matcher(conditions).bits(histories)), len(histories))


def list_columns(rules: RuleArrays) -> list[Column]:
    """The columns that the rules' antecedents speak of."""
    conditions = rules.compacted().conditions
    return list(dict.fromkeys(Column(condition.item, condition.attr) for condition in conditions))


def _count_bits(bits: Words) -> Ints:
    sums: Ints = np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
    return sums


@kernel
def _mark(
    bits: Words,
    bounds: Floats,
    condition: Ints,
    column: Ints,
    starts: Ints,
    rows: Ints,
    low: Floats,
    high: Floats,
) -> None:
    for probe in range(len(condition)):
        marks = bits[condition[probe]]
        least, most = bounds[condition[probe], 0], bounds[condition[probe], 1]
        for cell in range(starts[column[probe]], starts[column[probe] + 1]):
            meets = (high[cell] >= least) & (low[cell] <= most)
            marks[rows[cell] >> 6] |= np.uint64(meets) << np.uint64(rows[cell] & 63)


@kernel
def _conjoin(met: Words, starts: Ints, terms: Ints) -> Words:
    fired = np.full((len(starts) - 1, met.shape[1]), ~np.uint64(0))
    for rule in range(len(fired)):
        for at in range(starts[rule], starts[rule + 1]):
            for word in range(np.uint64(met.shape[1])):
                fired[rule, word] &= met[terms[at], word]
    return fired


@kernel
def _unite(met: Words, starts: Ints, terms: Ints, group: Ints, groups: int) -> Words:
    unions = np.zeros((groups, met.shape[1]), np.uint64)
    fired = np.empty(_WORDS_IN_CACHE, np.uint64)
    for first in range(0, met.shape[1], _WORDS_IN_CACHE):
        own = met[:, first : first + _WORDS_IN_CACHE].copy()
        words = np.uint64(own.shape[1])
        for rule in range(len(group)):
            fired[:] = ~np.uint64(0)
            for at in range(starts[rule], starts[rule + 1]):
                term = terms[at]
                for word in range(words):
                    fired[word] &= own[term, word]
            union = unions[group[rule], first:]
            for word in range(words):
                union[word] |= fired[word]
    return unions
