"""Chooses a few rules that together cover the risky histories of a sample, and few others."""

import numpy as np

from qarma.core.alerts.risk import Sample
from qarma.core.arrays import Floats, Ints, Words
from qarma.core.bits import pack
from qarma.core.compiled import kernel, popcount
from qarma.core.firing import Firer

_SHORTLIST_PER_STEP = 300
_LEAST_GAIN = 0.0005  # of the sample's whole risk: a rule must earn its place
_COST_PER_CONDITION = 0.01  # in histories; it only breaks ties, for the shorter rule
# Starting strict picks many precise rules, which follow a slanted border better than a few wide
# ones. Each pass then replaces every rule in turn. These multiply the odds of the threshold.
_STRICTNESS = (6.0, 2.0, 1.0, 1.0)


class Cover:
    def __init__(self, firer: Firer, sample: Sample, most: int) -> None:
        self._rules, self._most = firer.rules, most
        self._met = firer.matcher.bits(sample.histories)
        # Risk in thirds, rounded at random so as to be right on average: two bits for a history.
        thirds = (sample.risk * 3 + np.random.default_rng(0).random(len(sample.risk))).astype(int)
        thirds = np.minimum(thirds, 3)
        self._planes = np.array([pack(thirds >= 0), pack(thirds & 1 > 0), pack(thirds & 2 > 0)])
        self._least_gain = _LEAST_GAIN * sample.risk.sum()
        self._shortlist = np.zeros(0, np.int64)

    def choose(self, threshold: float) -> list[int]:
        """The rules that gain most, where a covered history gains its risk less `threshold`."""
        chosen: list[int] = []
        for strictness in _STRICTNESS:
            cost = threshold * strictness / (threshold * strictness + 1 - threshold)
            for _ in range(len(chosen)):
                chosen = chosen[1:] + self._best(chosen[1:], cost, self._shortlist)
            while len(chosen) < self._most and (more := self._best(chosen, cost, None)):
                chosen += more
        return chosen

    def _best(self, chosen: list[int], cost: float, among: Ints | None) -> list[int]:
        """The rule that adds most, if enough. A search of all rules adds to the shortlist."""
        starts, terms = self._rules.starts, self._rules.terms
        planes = self._planes.copy()
        for rule in chosen:
            planes &= ~np.bitwise_and.reduce(self._met[terms[starts[rule] : starts[rule + 1]]])
        rules = np.arange(len(self._rules)) if among is None else among
        gains = _gains(self._met, starts, terms, rules, planes, cost)
        gains -= _COST_PER_CONDITION * (starts[rules + 1] - starts[rules])
        if among is None:
            bar = np.partition(gains, -min(_SHORTLIST_PER_STEP, len(gains)))[-_SHORTLIST_PER_STEP:][
                0
            ]
            self._shortlist = np.union1d(self._shortlist, np.flatnonzero(gains >= bar)[:5000])
        best = int(np.argmax(gains))
        return [int(rules[best])] if gains[best] > self._least_gain else []


@kernel
def _gains(
    met: Words, starts: Ints, terms: Ints, rules: Ints, planes: Words, cost: float
) -> Floats:
    gains, fired = np.empty(len(rules)), np.empty(met.shape[1], np.uint64)
    for index, rule in enumerate(rules):
        first, last = terms[starts[rule]], terms[starts[rule + 1] - 1]
        middle = terms[min(starts[rule] + 1, starts[rule + 1] - 1)]
        for word in range(np.uint64(len(fired))):
            fired[word] = met[first, word] & met[middle, word] & met[last, word]
        for at in range(starts[rule] + 2, starts[rule + 1] - 1):
            for word in range(np.uint64(len(fired))):
                fired[word] &= met[terms[at], word]
        covered, thirds = 0, 0
        for word in range(np.uint64(len(fired))):
            covered += popcount(fired[word] & planes[0, word])
            thirds += popcount(fired[word] & planes[1, word])
            thirds += 2 * popcount(fired[word] & planes[2, word])
        gains[index] = thirds / 3 - cost * covered
    return gains
