"""Scores what a model fired on the histories that were held back for a test."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import asdict

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.model import AlertSet, Model
from qarma.core.alerts.scoring.chance import beats
from qarma.core.alerts.scoring.curves import trace_curve
from qarma.core.alerts.scoring.episodes import add_episodes, judge_alerts, measure_watch
from qarma.core.alerts.scoring.failures import judge_failures
from qarma.core.alerts.scoring.firings import Firings, select_mined
from qarma.core.alerts.scoring.fleet_scores import find_warning_times
from qarma.core.alerts.scoring.left_out import count_left_out
from qarma.core.alerts.scoring.results import RuleTest, TargetResult
from qarma.core.alerts.scoring.rounds import Round
from qarma.core.alerts.scoring.scorecards import make_scorecard
from qarma.core.alerts.scoring.unusual import add_union, add_unusual, know_nothing
from qarma.core.alerts.unusual.descriptions import list_watched
from qarma.core.base.arrays import Flags
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.listing import list_items
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Labelled, Outcomes, Unobserved, find_outcomes
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import parse_target

# Without --lead, a warning leaves time to act if it comes a tenth of the horizon or an hour ahead.
_LEAST_SHARE, _ENOUGH_SECONDS = 0.1, 3600


class Backtest(NamedTuple):
    model: Model
    targets: list[TargetResult]
    trained_on: int
    firings: Firings
    rounds: list[Round]  # one for each fold or step, or else just one
    folds: int = 0  # if there are any, `model` was learned on all histories, or is blank
    steps: int = 0  # of a walk forward; `model` is then the one that the last remine left

    @property
    def alerts(self) -> list[Alert]:
        return self.firings.alerts

    @property
    def tested_on(self) -> int:
        return len(self.firings.histories)

    def find_round(self, entity: str, time: float) -> Round:
        """The one whose rules watched this entity at this time."""
        if self.steps:
            found = (own for own in reversed(self.rounds) if own.tested.first <= time)
        else:
            found = (own for own in self.rounds if entity in own.tested.entities)
        return next(found, self.rounds[0])

    def read_entity(self, entity: str, time: float = math.inf) -> Histories:
        """A tested one's histories, with the derived items of the rules of that time."""
        return self.find_round(entity, time).read_entity(entity)


def score_targets(
    model: Model, firings: Firings, labels: Mapping[str, str] | None
) -> list[TargetResult]:
    test, options, results = firings.histories, model.options, []
    for alert_set in model.alert_sets:
        # The level to alert on is the one that training settled, whatever values the test has.
        judge = parse_target(model.alert_sets[options.find_judge(alert_set.number)].target)
        outcomes = find_outcomes(test, judge, options) if options.target else know_nothing(test)
        fired = firings.targets[alert_set.number]
        mined = select_mined(model, alert_set, Labelled(test, options))
        alerts = [alert for alert in firings.alerts if alert.target == alert_set.target]
        by_threshold = fired.by_threshold if alert_set.threshold else None
        result = score_target(
            alert_set, test, outcomes, options, fired.by_rules, by_threshold, alerts, labels
        )
        is_healthy = outcomes.known & ~outcomes.positive
        result.rule_tests = [
            RuleTest(int(outcomes.positive[rows].sum()), int(is_healthy[rows].sum()))
            for rows in fired.rows
        ]
        result.derived, result.rules_learned_on = list_items(options, model.derivation), "training"
        result.curve = trace_curve(mined, fired.confidence, outcomes)
        if options.is_unusual(alert_set.number):
            describe_unusual(result, model.derivation, firings, outcomes, options)
        results.append(result)
    return results


def describe_unusual(
    result: TargetResult,
    derivation: Derivation,
    firings: Firings,
    outcomes: Outcomes,
    options: DataOptions,
) -> None:
    keys, fired = firings.histories.keys, firings.targets[-1].by_rules
    alerts = [alert for alert in firings.alerts if alert.target == result.target]
    unread = Unobserved.of(firings.histories, outcomes, options).unread
    add_unusual(result, derivation.fleet, keys, alerts, fired, options, len(unread))
    result.derived = list_watched(derivation)
    if options.target:
        add_union(result, keys, outcomes, fired | firings.targets[0].by_rules, options.horizon)


def score_target(
    alert_set: AlertSet,
    test: Histories,
    outcomes: Outcomes,
    options: DataOptions,
    by_rules: Flags,
    by_threshold: Flags | None,
    alerts: Sequence[Alert],
    labels: Mapping[str, str] | None,
) -> TargetResult:
    """What a single test and pooled folds have in common. `alert_set` is the one to show."""
    keys, horizon = test.keys, options.horizon if options.target else None
    scores, warnings = make_scorecard(
        alert_set, keys, outcomes, horizon, by_rules, by_threshold, labels
    )
    result = TargetResult(
        **asdict(scores),
        target=alert_set.target,
        warnings=warnings,
        message=alert_set.message,
        rules=alert_set.list_rules(labels),
        derived=[],
        rules_learned_on=None,
        rule_tests=[],
        curve=[],
        left_out=count_left_out(test, outcomes, options),
    )
    rivals = {"always_fire": outcomes.known, "single_threshold": by_threshold}
    result.beats = [
        name
        for name, fired in rivals.items()
        if fired is not None and beats(keys, outcomes, horizon, by_rules, fired)
    ]
    if measure_watch(keys):
        episodes = judge_alerts(keys, outcomes, by_rules, alerts, horizon or 0)
        add_episodes(result, episodes, keys, outcomes)
    elif horizon:
        times = find_warning_times(keys.entity, keys.time, outcomes, by_rules, horizon)
        result.warning_times = np.sort(times[~np.isnan(times)]).tolist()
    if horizon:
        _add_timeliness(result, keys, outcomes, by_rules, options)
    return result


def _add_timeliness(
    result: TargetResult, keys: Keys, outcomes: Outcomes, fired: Flags, options: DataOptions
) -> None:
    horizon, times = options.horizon or 0, np.array(result.warning_times)
    least = options.lead or min(_LEAST_SHARE * horizon, _ENOUGH_SECONDS)
    result.time_to_act, result.failures_caught_in_time = float(least), int((times >= least).sum())
    failures = judge_failures(keys, outcomes, fired, options)
    result.failures_caught_too_late = int(failures.is_too_late.sum())
