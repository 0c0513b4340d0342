"""What levels and an alert set were chosen on, so that later remines can tell if that still holds.

Choosing them takes far longer than counting. Among very many histories it is done again only when
a tenth of them are new, or when the rules in force begin to err.
"""

import msgspec
import numpy as np

from qarma.core.base.arrays import Words
from qarma.core.mining.tallies.grid import Grid

SKETCH = 512  # digests, which tell a change of a tenth to within about 0.013
_MOST_CHANGE = 0.1  # of the histories: less seldom changes a rule by more than noise
_MOST_MORE_ERRORS = 0.003  # of the positives: the least gain for which alert rules change
_BY_CHANCE = 2  # errors


class Sketches(msgspec.Struct):
    """A sketch is the lowest digests of some histories: the same few, while those stay."""

    positives: int
    healthy: int
    positive_sketch: list[int]
    healthy_sketch: list[int]


class TrainingFingerprint(msgspec.Struct, rename={"sketches": "stock"}):
    target: str
    sketches: Sketches
    grid: Grid | None  # None unless the levels are `auto`
    notices: list[str]  # of the thinning
    rules: list[int]  # the ids of the alert rules
    missed: int  # by all of them together
    false_alarms: int

    def holds_for(self, sketches: Sketches, missed: int, false_alarms: int) -> bool:
        then = self.sketches
        change = max(
            _measure_change(then.positive_sketch, sketches.positive_sketch),
            _measure_change(then.healthy_sketch, sketches.healthy_sketch),
        )
        more_errors = max(
            missed - self.missed * sketches.positives / max(then.positives, 1),
            false_alarms - self.false_alarms * sketches.healthy / max(then.healthy, 1),
        )
        allowed = max(_MOST_MORE_ERRORS * sketches.positives, _BY_CHANCE)
        return change < _MOST_CHANGE and more_errors <= allowed


def sketch(digests: Words) -> Words:
    lowest = np.partition(digests, SKETCH)[:SKETCH] if len(digests) > SKETCH else digests
    return np.sort(lowest)


def _measure_change(before: list[int], after: list[int]) -> float:
    """The share of all histories, of then or of now, that are not of both."""
    lowest, both = sorted({*before, *after})[:SKETCH], set(before) & set(after)
    return sum(digest not in both for digest in lowest) / max(len(lowest), 1)
