"""Turns the thresholds into integers, so that kernels decide validity exactly."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from qarma.core.base.arrays import Ints, Words
from qarma.core.base.errors import InputError
from qarma.core.mining.counting import Demands
from qarma.core.mining.options import MiningOptions
from qarma.core.mining.search import Goal

_NO_LEAST = -(2**62)  # below any leverage, yet safe in 64 bits
# Confidences are compared as floats, which tell all fractions apart up to this denominator.
MOST_HISTORIES = 2**26
_SUPPORT, _CONFIDENCE = Fraction(1, 10), Fraction(8, 10)  # as is usual for baskets
# With a target: a cause of one failure in 50 still shows, and three hits are more than a pair.
_SHARE_OF_POSITIVES, _LEAST_HITS = Fraction(1, 50), 3
# Rare failures seldom allow the usual confidence, but a rule must do twice as well as chance.
_LEAST_CONFIDENCE, _LEAST_LIFT = Fraction(3, 10), 2


@dataclass(frozen=True)
class Criteria:
    """The options of one search, with their defaults. `settle_scope` may change its depth."""

    options: MiningOptions
    total: int
    min_count: int
    confidence: Fraction
    max_items: int
    max_bounds: int

    @classmethod
    def settle(cls, options: MiningOptions, total: int, positives: int | None) -> "Criteria":
        """Fill in the defaults, which differ with a target: see docs/reference/rules.md."""
        if total > MOST_HISTORIES:
            raise InputError(f"at most {MOST_HISTORIES:,} histories can be mined; use --retain")
        min_count, confidence = math.ceil(total * _SUPPORT), _CONFIDENCE
        if positives is not None:
            min_count = max(_LEAST_HITS, math.ceil(positives * _SHARE_OF_POSITIVES))
            lifted = Fraction(_LEAST_LIFT * positives, total)
            confidence = min(confidence, max(_LEAST_CONFIDENCE, lifted))
        if options.support is not None:
            min_count = math.ceil(options.support * total)
        return cls(
            options,
            total,
            min_count,
            confidence if options.confidence is None else options.confidence,
            options.max_items or 3,
            2**30 if options.max_conditions is None else min(options.max_conditions, 2**30),
        )

    def goal(self, bits: Words) -> Goal:
        counts = np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
        confidence, loosest = self._find_confidences(counts)
        return Goal(
            bits=bits,
            words=_count_leading_words(bits),
            positives=counts,
            confidence=confidence,
            loosest=loosest,
            total=self.total,
            min_count=self.min_count,
            min_leverage=self._min_leverage,
            max_bounds=self.max_bounds,
            widest=self.options.keep == "widest",
        )

    def demands(self, counts: Ints) -> Demands:
        """The same as `goal`, for all of the consequents that have these counts."""
        confidence, loosest = self._find_confidences(counts)
        return Demands(
            confidence=confidence,
            loosest=loosest,
            total=self.total,
            min_count=self.min_count,
            min_leverage=self._min_leverage,
            widest=self.options.keep == "widest",
            is_last=False,
        )

    @property
    def _min_leverage(self) -> int:
        leverage = self.options.leverage
        return _NO_LEAST if leverage is None else math.ceil(leverage * self.total**2)

    def _find_confidences(self, counts: Ints) -> tuple[Ints, float]:
        """The least confidence of each consequent, as a fraction; and the loosest of them."""
        if self.options.lift or self.options.conviction:
            counts, index = np.unique(counts, return_inverse=True)
        else:
            counts, index = counts[:1], np.zeros(len(counts), np.int64)
        least = [self._find_least_confidence(count) for count in counts.tolist()]
        ratios = np.array([confidence.as_integer_ratio() for confidence in least], np.int64)
        # Only a first sieve, so it errs on the low side; and it is never 0, to divide by.
        return ratios[index], max(float(min(least)) * (1 - 1e-9), 1e-12)

    def _find_least_confidence(self, count: int) -> Fraction:
        """For a given consequent, lift and conviction are thresholds on confidence too."""
        least = self.confidence
        if self.options.lift:
            least = max(least, self.options.lift * Fraction(count, self.total))
        if self.options.conviction:
            least = max(least, 1 - (1 - Fraction(count, self.total)) / self.options.conviction)
        return _round_up(min(least, Fraction(2)), self.total)


def _count_leading_words(bits: Words) -> Ints:
    used = bits.shape[1] - np.argmax(bits[:, ::-1] != 0, axis=1)
    words: Ints = np.minimum(np.where(used > 16, -(-used // 32) * 32, used), bits.shape[1])
    return words


@lru_cache(maxsize=1)  # without a lift or a conviction, every consequent asks the same
def _round_up(value: Fraction, most: int) -> Fraction:
    """The least fraction from `value` up with a denominator of at most `most`.

    No confidence lies between the two, and products with it fit 64 bits.
    """
    near = value.limit_denominator(most)
    if near >= value:
        return near
    # The next term of the Farey sequence after a/b is c/d, where bc - ad = 1.
    a, b = near.as_integer_ratio()
    d = most - (most + pow(a, -1, b)) % b
    return Fraction((1 + a * d) // b, d)
