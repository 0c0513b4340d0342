"""What scores hold. The JSON, the text, the pages and saved rule sets all come from these types."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from qarma.core.rules.rendered import RenderedCondition

TimeUnit = Literal["seconds", "units"]


class Interval(Struct):
    """The ends of a 95% interval for each F1; None with too few entities, or nothing to count."""

    entities: int
    f1: list[float] | None
    failure_f1: list[float] | UnsetType | None = UNSET


class FiringScores(Struct, kw_only=True, omit_defaults=True):
    """How any model did, by the histories that it fired on."""

    tp: int
    fp: int
    fn: int
    tn: int
    precision: float
    recall: float
    f1: float
    false_alarm_rate: float
    unknown: int
    # With a horizon:
    failures: int | None = None
    failures_caught: int | None = None
    false_visits: int | None = None
    failure_f1: float | None = None
    warning_time_median: float | UnsetType | None = UNSET  # None if no failure was caught
    time_unit: TimeUnit | None = None
    interval: Interval


class ThresholdScores(FiringScores, kw_only=True):
    """Folds each choose their own threshold, so they may have none to show."""

    condition: RenderedCondition | None
    text: str | None


class Baselines(Struct):
    always_fire: FiringScores
    single_threshold: ThresholdScores | None


class Scorecard(FiringScores, kw_only=True):
    baselines: Baselines
