"""The charts of a backtest's report: a caught failure, a missed one and a false alert."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.episodes import NO_ALERT, Episodes, judge_alerts
from qarma.core.alerts.scoring.failures import Failures, judge_failures
from qarma.core.alerts.timelines import Span, Timeline, make_timeline
from qarma.core.base.arrays import Floats
from qarma.core.base.bits import unpack
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import Outcomes, find_outcomes
from qarma.core.histories.table import Histories, Keys
from qarma.core.histories.targets import parse_target
from qarma.core.reports.charts import Chart, lay_out
from qarma.core.rules.firing import Matcher
from qarma.core.rules.rendered import RenderedRule

CAUGHT, MISSED, FALSE_ALERT = "caught", "missed", "false alert"
_HISTORIES_BEFORE, _HISTORIES_AFTER = 60, 20  # enough to show what is usual, and what followed
_NEAREST_RULES = 2  # for a missed failure; the bounds of all rules would crowd its chart
_MOST_PANELS = 6  # so that a chart can be seen at once


class Example(NamedTuple):
    entity: str
    time: float  # of the failure, or at which the false alert opened
    span: Span | None = None  # the alert that caught the failure, or the false one
    warning: float = 0  # as the score counts it
    is_too_late: bool = False


class ExampleChart(NamedTuple):
    example: Example
    chart: Chart
    meanings: dict[str, str]  # of the derived items


def chart_examples(result: Backtest, number: int, options: DataOptions) -> dict[str, ExampleChart]:
    """Of one target, by their kind. Each is drawn from the histories of its own entity alone."""
    target, test, charts = result.targets[number], result.firings.histories, {}
    alerts = [alert for alert in result.alerts if alert.target == target.target]
    outcomes = find_outcomes(test, parse_target(target.target), options)
    fired = result.firings.targets[number].by_rules
    episodes = judge_alerts(test.keys, outcomes, fired, alerts, options.horizon or 0)
    failures = judge_failures(test.keys, outcomes, fired, options)
    for kind, example in choose_examples(failures, episodes, test.keys, outcomes).items():
        entity, time = example.entity, example.span.opened if example.span else example.time
        tested = result.find_round(entity, time).targets[number]
        histories = result.read_entity(entity, time)
        around, rules = _find_surroundings(example, histories, tested.rules, options.horizon or 0)
        own = [alert for alert in alerts if alert.entity == entity]
        timeline = make_timeline(around, options, [target.target], [rules], own)
        is_own = test.keys.entity == test.keys.entities.index(entity)
        timeline = _keep_firings(timeline, test.keys.time[is_own & fired])
        meanings = {item.name: item.meaning for item in tested.derived}
        charts[kind] = ExampleChart(
            example, lay_out(timeline, _MOST_PANELS, options.zone), meanings
        )
    return charts


def choose_examples(
    failures: Failures, episodes: Episodes, keys: Keys, outcomes: Outcomes
) -> dict[str, Example]:
    """One of each kind that the test has: the middle one, by its warning time or else its time.

    The score says which failures were caught. An alert only adds when the warning came.
    """
    found: dict[str, list[tuple[float, Example]]] = {CAUGHT: [], MISSED: [], FALSE_ALERT: []}
    occurrences = zip(*(own.tolist() for own in outcomes.occurrences), strict=True)
    caught_by = dict(zip(occurrences, episodes.caught_by.tolist(), strict=True))
    without_alert = []
    for code, time, is_caught, is_too_late in zip(*(own.tolist() for own in failures), strict=True):
        if math.isnan(time):
            continue
        entity, alert = keys.entities[code], caught_by.get((code, time), NO_ALERT)
        if not is_caught:
            found[MISSED].append((time, Example(entity, time, is_too_late=is_too_late)))
        elif alert == NO_ALERT:
            without_alert.append((time, Example(entity, time)))
        else:
            warning = time - float(episodes.began[alert])
            found[CAUGHT].append((warning, Example(entity, time, episodes.spans[alert], warning)))
    found[CAUGHT] = found[CAUGHT] or without_alert
    for span in compress(episodes.spans, episodes.is_false):
        found[FALSE_ALERT].append((span.opened, Example(span.alert.entity, span.opened, span)))
    return {
        kind: sorted(ranked, key=lambda pair: (pair[0], pair[1].entity))[len(ranked) // 2][1]
        for kind, ranked in found.items()
        if ranked
    }


def _find_surroundings(
    example: Example, histories: Histories, rules: Sequence[RenderedRule], horizon: float
) -> tuple[Histories, list[RenderedRule]]:
    """The histories around an example, out of all of its entity's, and the rules to show."""
    time = histories.keys.time
    ordered = np.sort(time[~np.isnan(time)])
    began = example.span.opened if example.span else example.time - horizon
    first, last = np.searchsorted(ordered, [began, example.time]).tolist()
    start = ordered[max(first - _HISTORIES_BEFORE, 0)]
    end = ordered[min(last + _HISTORIES_AFTER, len(ordered) - 1)]
    around = histories.take((time >= start) & (time <= end))
    if example.span:
        fired = {rule.id for rule in example.span.alert.rules}
        return around, [rule for rule in rules if rule.id in fired]
    return around, _find_nearest(rules, histories.take((time >= began) & (time <= example.time)))


def _find_nearest(rules: Sequence[RenderedRule], histories: Histories) -> list[RenderedRule]:
    """The rules of which some history met the greatest share of the conditions."""

    def measure_nearness(rule: RenderedRule) -> float:
        met = Matcher([c.condition for c in rule.antecedent]).bits(histories)
        return float(unpack(met, len(histories)).mean(axis=0).max(initial=0))

    return sorted(rules, key=measure_nearness, reverse=True)[:_NEAREST_RULES]


def _keep_firings(timeline: Timeline, times: Floats) -> Timeline:
    """Mark only what fired in the test: a walk's rule may also hold before it was learned."""
    tracks = [replace(own, fired=own.fired & np.isin(own.times, times)) for own in timeline.tracks]
    return replace(timeline, tracks=tracks)
