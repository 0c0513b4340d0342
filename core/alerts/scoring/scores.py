"""Confusion counts, and the measures that follow from them."""

from typing import NamedTuple, Self

from qarma.core.base.arrays import Flags


class Scores(NamedTuple):
    tp: int
    fp: int
    fn: int
    tn: int

    @classmethod
    def of(cls, fired: Flags, positive: Flags) -> Self:
        tp, alarms, positives = int((fired & positive).sum()), int(fired.sum()), int(positive.sum())
        return cls(tp, alarms - tp, positives - tp, len(fired) - alarms - positives + tp)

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
