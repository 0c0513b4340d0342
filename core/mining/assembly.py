"""Joins the harvests of a search into one set of rules, on all cores.

A lower bound and the upper bound that follows it on its attribute become one condition. A first
pass notes which conditions are used, and a second writes each harvest into its place.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Ints, drop_repeats, offsets, renumber
from qarma.core.base.kernels import kernel
from qarma.core.base.threads import map_ahead
from qarma.core.mining.problem import Legend
from qarma.core.mining.tasks import Harvest
from qarma.core.rules.arrays import Consequent, RuleArrays

_RULES_WORTH_A_THREAD = 50_000  # about a millisecond's work


class _Codes(NamedTuple):
    """How terms become conditions."""

    column: Ints  # per term: the same for both sides of an attribute
    alone: Ints  # per term: its condition, where it is no side of an interval


def assemble_rules(
    legend: Legend, harvests: Sequence[Harvest], consequents: list[Consequent], threads: int
) -> RuleArrays:
    harvests = [harvest for harvest in harvests if len(harvest.level)]
    first_rules = offsets(np.array([len(harvest.level) for harvest in harvests], np.int64))
    threads = min(threads, 1 + int(first_rules[-1]) // _RULES_WORTH_A_THREAD)
    column, width = renumber((term[:2] for term in legend.terms), {}), len(legend.terms)
    is_alone, none = np.zeros(width, np.bool_), np.zeros(0, np.int64)
    pairs, distinct = [none] * len(harvests), [none] * len(harvests)

    def survey(number: int) -> None:
        own = harvests[number]
        pairs[number] = _list_pairs(own.lengths, own.terms, column, is_alone)
        distinct[number] = drop_repeats(np.sort(pairs[number]))

    _share_out(survey, len(harvests), threads)
    intervals = drop_repeats(np.sort(np.concatenate([none, *distinct])))
    sides = [(term, term) for term in np.flatnonzero(is_alone).tolist()]
    first_interval, codes = len(sides), _Codes(column, np.cumsum(is_alone) - 1)
    sides += [divmod(pair, width) for pair in intervals.tolist()]
    sizes = [len(own.terms) - len(paired) for own, paired in zip(harvests, pairs, strict=True)]
    first_terms = offsets(np.array(sizes, np.int64))
    starts, terms = np.zeros(first_rules[-1] + 1, np.int64), np.empty(first_terms[-1], np.int32)
    level, hits, fired = (np.empty(first_rules[-1], np.int32) for _ in range(3))

    def write(number: int) -> None:
        own, place = harvests[number], slice(first_rules[number], first_rules[number + 1])
        level[place], hits[place], fired[place] = own.level, own.hits, own.fired
        paired = first_interval + np.searchsorted(intervals, pairs[number])
        into = starts[1:][place], terms
        _write_conditions(own.lengths, own.terms, codes, paired, into, first_terms[number])

    _share_out(write, len(harvests), threads)
    conditions = [legend.terms[low]._replace(max=legend.terms[high].max) for low, high in sides]
    beyond = legend.beyond[np.array(sides, np.int64).reshape(-1, 2)]
    return RuleArrays(conditions, beyond, consequents, starts, terms, level, hits, fired)


def _share_out(work: Callable[[int], None], count: int, threads: int) -> None:
    """Each thread gets its whole share at once, since a harvest is too small to hand over."""
    shares = [range(first, count, threads) for first in range(threads)]
    list(map_ahead(lambda share: list(map(work, share)), shares, threads))


@kernel
def _list_pairs(lengths: Ints, terms: Ints, column: Ints, is_alone: Flags) -> Ints:
    """A number for the two terms of each interval, in order. It flags the other terms."""
    pairs, used, at = np.empty(len(terms) // 2, np.int64), 0, 0
    for length in lengths:
        end = at + length
        while at < end:
            if at + 1 < end and column[terms[at]] == column[terms[at + 1]]:
                pairs[used] = np.int64(terms[at]) * len(column) + terms[at + 1]
                used, at = used + 1, at + 1
            elif not is_alone[terms[at]]:  # threads share the flags, and so should seldom write
                is_alone[terms[at]] = True
            at += 1
    return pairs[:used].copy()


@kernel
def _write_conditions(
    lengths: Ints, terms: Ints, codes: _Codes, paired: Ints, into: tuple[Ints, Ints], used: int
) -> None:
    """Write each rule's end, and its conditions from `used` on. `paired` has its intervals'."""
    (ends, conditions), pair, at = into, 0, 0
    for rule in range(len(lengths)):
        end = at + lengths[rule]
        while at < end:
            if at + 1 < end and codes.column[terms[at]] == codes.column[terms[at + 1]]:
                conditions[used] = paired[pair]
                pair, at = pair + 1, at + 1
            else:
                conditions[used] = codes.alone[terms[at]]
            used, at = used + 1, at + 1
        ends[rule] = used
