"""Chooses a few rules that together cover the risky histories of a sample, and few others."""

import numpy as np

from qarma.core.alerts.risk import Sample
from qarma.core.base.arrays import Ints, Words
from qarma.core.base.kernels import kernel, popcount
from qarma.core.rules.firing import Firer

_SHORTLIST_PER_STEP, _MOST_TIED = 300, 5000
_LEAST_GAIN = 0.0005  # of the sample's whole risk: a rule must earn its place
_UNIT = 2**20  # gains are summed as integers, which vectorizes and rounds alike everywhere
_COST_PER_CONDITION = 0.01  # in histories; it only breaks ties, for the shorter rule
# Starting strict picks many precise rules, which follow a slanted border better than a few wide
# ones. Each pass then replaces every rule in turn. These multiply the odds of the threshold.
_STRICTNESS = (6.0, 2.0, 1.0, 1.0)


class Cover:
    def __init__(self, firer: Firer, sample: Sample, most: int) -> None:
        self._rules, self._most = firer.rules, most
        self._met = firer.matcher.bits(sample.histories)
        # The sample is sorted by risk, so the 64 histories in a word of bits share their mean risk.
        self._risk = sample.risk.reshape(-1, 64).mean(axis=1)
        self._least_gain = _LEAST_GAIN * sample.risk.sum()
        self._shortlist = np.zeros(0, np.int64)

    def choose(self, threshold: float) -> list[int]:
        """The rules that gain most, where a covered history gains its risk less `threshold`."""
        chosen: list[int] = []
        for strictness in _STRICTNESS:
            cost = threshold * strictness / (threshold * strictness + 1 - threshold)
            for _ in range(len(chosen)):
                chosen = chosen[1:] + self._find_best_rule(chosen[1:], cost, self._shortlist)
            while len(chosen) < self._most and (more := self._find_best_rule(chosen, cost, None)):
                chosen += more
        return chosen

    def _find_best_rule(self, chosen: list[int], cost: float, among: Ints | None) -> list[int]:
        """The rule that adds most, if enough. A search of all rules adds to the shortlist."""
        starts, terms = self._rules.starts, self._rules.terms
        left = np.full(len(self._risk), ~np.uint64(0))
        for rule in chosen:
            left &= ~np.bitwise_and.reduce(self._met[terms[starts[rule] : starts[rule + 1]]])
        rules = np.arange(len(self._rules)) if among is None else among
        worth = np.rint((self._risk - cost) * _UNIT).astype(np.int32)
        gains = _sum_gains(self._met, starts, terms, rules, left, worth) / _UNIT
        gains -= _COST_PER_CONDITION * (starts[rules + 1] - starts[rules])
        if among is None:
            rank = -min(_SHORTLIST_PER_STEP, len(gains))
            leading = np.flatnonzero(gains >= np.partition(gains, rank)[rank])
            self._shortlist = np.union1d(self._shortlist, leading[:_MOST_TIED])
        best = int(np.argmax(gains))
        return [int(rules[best])] if gains[best] > self._least_gain else []


@kernel
def _sum_gains(
    met: Words, starts: Ints, terms: Ints, rules: Ints, left: Words, worth: Ints
) -> Ints:
    gains, fired = np.empty(len(rules), np.int64), np.empty(len(left), np.uint64)
    for index, rule in enumerate(rules):
        first, last = terms[starts[rule]], terms[starts[rule + 1] - 1]
        middle = terms[min(starts[rule] + 1, starts[rule + 1] - 1)]
        for word in range(np.uint64(len(fired))):
            fired[word] = left[word] & met[first, word] & met[middle, word] & met[last, word]
        for at in range(starts[rule] + 2, starts[rule + 1] - 1):
            for word in range(np.uint64(len(fired))):
                fired[word] &= met[terms[at], word]
        gain = 0
        for word in range(np.uint64(len(fired))):
            gain += popcount(fired[word]) * worth[word]
        gains[index] = gain
    return gains
