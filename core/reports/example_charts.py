"""The charts of a backtest's report: a caught failure, a missed one and a false alert."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.episodes import judge_alerts
from qarma.core.alerts.scoring.examples import Example, choose_examples, trace_example
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.histories.targets import parse_target
from qarma.core.reports.charts import Chart, lay_out

_MOST_PANELS = 6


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
    for kind, example in choose_examples(episodes, test.keys, outcomes).items():
        histories, tested = result.read_entity(example.entity), _find_test(result, target, example)
        timeline = trace_example(example, histories, options, target.target, tested.rules, alerts)
        meanings = {item.name: item.meaning for item in tested.derived}
        charts[kind] = ExampleChart(example, lay_out(timeline, _MOST_PANELS), meanings)
    return charts


def _find_test(result: Backtest, target: TargetResult, example: Example) -> TargetResult:
    """The scores of the test that an example's entity was in."""
    if not result.folds:
        return target
    keys = result.firings.histories.keys
    is_own = keys.entity == keys.entities.index(example.entity)
    # The folds' histories stand one after the other.
    ends = np.cumsum([fold.tested_on for fold in target.folds])
    return target.folds[int(np.searchsorted(ends, is_own.argmax(), side="right"))]
