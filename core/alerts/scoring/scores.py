"""Confusion counts, and the measures that follow from them."""

from typing import NamedTuple, Self

from qarma.core.base.arrays import Flags, Floats, count_weighted


class Scores(NamedTuple):
    tp: int
    fp: int
    fn: int
    tn: int

    @classmethod
    def of(cls, fired: Flags, positive: Flags, weight: Floats | None = None) -> Self:
        kinds = (fired & positive, fired & ~positive, ~fired & positive, ~fired & ~positive)
        return cls(*(count_weighted(kind, weight) for kind in kinds))

    @property
    def precision(self) -> float:
        return self.tp / max(self.tp + self.fp, 1)

    @property
    def recall(self) -> float:
        return self.tp / max(self.tp + self.fn, 1)

    @property
    def f1(self) -> float:
        return 2 * self.tp / max(2 * self.tp + self.fp + self.fn, 1)

    @property
    def false_alarm_rate(self) -> float:
        return self.fp / max(self.fp + self.tn, 1)

    def to_json(self) -> dict[str, float]:
        names = (*self._fields, "precision", "recall", "f1", "false_alarm_rate")
        return {name: getattr(self, name) for name in names}
