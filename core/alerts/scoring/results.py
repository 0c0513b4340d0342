"""What scores hold. The JSON, the text, the pages and saved rule sets all come from these types."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.histories.derived.explanations import DerivedItem
from qarma.core.rules.rendered import AlertRule, RenderedCondition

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

    @property
    def has_horizon(self) -> bool:
        return self.false_visits is not None

    def count_failures(self) -> tuple[int, int]:
        """Those caught, and all. Without a horizon, each positive history is a failure."""
        if self.has_horizon:
            return self.failures_caught or 0, self.failures or 0
        return self.tp, self.tp + self.fn


class ThresholdScores(FiringScores, kw_only=True):
    """Folds each choose their own threshold, so they may have none to show."""

    condition: RenderedCondition | None
    text: str | None


class Baselines(Struct):
    always_fire: FiringScores
    single_threshold: ThresholdScores | None


class Scorecard(FiringScores, kw_only=True):
    baselines: Baselines


class RuleTest(Struct):
    tp: int
    fp: int


class CurvePoint(Struct):
    confidence: float
    recall: float
    false_alarm_rate: float


class LeftOut(Struct, kw_only=True):
    """The tested histories that count neither way, by their reason; and then the failures."""

    down: int = 0
    stopped: int = 0
    settling: int = 0
    excluded: int = 0
    cut_short: int = 0
    within_lead: int = 0
    unobserved_failures: int = 0
    entities_without_readings: list[str] = []
    failures_without_end: int = 0


class WatchedSensor(Struct):
    sensor: str
    expected_from: list[str]
    limits: str  # on a typical machine
    alerts: int  # those that named it first


class MonthOfAlerts(Struct):
    entity: str
    month: str | None  # None if times are no dates
    alerts: int
    sensors: list[str]  # those that they named first


class Unusual(Struct, kw_only=True):
    entities: int
    histories: int
    histories_under_alert: int
    alerts_per_entity_and_period: float | None
    period: str | None
    sensors: list[WatchedSensor]
    months: list[MonthOfAlerts]
    # With a target: the one whose failures the scores count, and its rules and these together.
    scored_by: str | None = None
    union: FiringScores | None = None


class Cost(Struct, kw_only=True, omit_defaults=True):
    """What one way of working would have cost in the test."""

    total: float
    interval: list[float] | None  # of 95%; None with too few entities
    failures_caught: int
    false_visits: int
    every: float | None = None  # the time between visits, if that is fixed


class Costs(Struct):
    failure_cost: float
    visit_cost: float
    alerts: Cost
    do_nothing: Cost
    fixed_interval: Cost | None  # None without a horizon
    single_threshold: Cost | None  # None if no threshold paid in training
    saving: float  # against doing nothing
    saving_interval: list[float] | None
    assumption: str


class Trade(Struct):
    """What visiting wherever the risk passes one level would have given in the test."""

    failures_caught: int
    visits: int  # all of them, whether they caught a failure or not
    best_for: list[int]  # of some round costs of a failure, counted in visits


class RiskBin(Struct):
    low: float
    high: float
    histories: int
    stated: float  # their mean risk
    failed: float  # the share that failed within the horizon


class RiskCheck(Struct):
    bins: list[RiskBin]
    ranges: int  # the histories that were given a time left
    ranges_due: int  # those that a failure followed within two horizons
    ranges_held: int  # those whose range held the true time


class Step(Struct):
    """One remine of a walk forward, and how its rules did until the next."""

    start: str | int | float | None
    trained_on: int
    tested_on: int
    rules: int
    added: int
    removed: int
    failures: int
    failures_caught: int
    false_visits: int  # without a horizon: false alarms
    message: str | None


class TargetResult(Scorecard, kw_only=True):
    """One target of a backtest."""

    target: str
    warning_times: list[float] | None = None
    # With a horizon: a warning must come this early to leave time to act, and so many did.
    time_to_act: float | None = None
    failures_caught_in_time: int | None = None
    failures_caught_too_late: int | None = None  # within the lead, so they count as missed
    left_out: LeftOut | None = None
    beats: list[str] | None = None  # the baselines that it beats by more than chance
    # If some entity was watched for a time. Its failures then count even without a horizon.
    alerts: int | None = None
    false_alerts: int | None = None
    false_alerts_per_entity_and_period: float | None = None
    period: str | None = None
    warnings: list[ScoreWarning]
    message: str | None
    rules: list[AlertRule]
    derived: list[DerivedItem]
    rules_learned_on: Literal["training", "all"] | None
    rule_tests: list[RuleTest]  # for each rule, unless it was learned on all histories
    curve: list[CurvePoint]
    folds: list["FoldResult"] = []
    steps: list[Step] = []  # of a walk forward
    costs: Costs | None = None
    trade_off: list[Trade] = []
    risk: RiskCheck | None = None
    unusual: Unusual | None = None  # if this is the target of that name

    @property
    def is_no_warning(self) -> bool:
        in_time = self.failures_caught_in_time
        return in_time is not None and 2 * in_time < len(self.warning_times or ())


class FoldResult(TargetResult, kw_only=True):
    fold: int
    trained_on: int
    tested_on: int
