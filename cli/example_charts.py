"""The charts of a backtest's report: a caught failure, a missed one and a false alert."""

from typing import Any, NamedTuple

import numpy as np
from msgspec import convert

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.examples import Example, choose_examples, trace_example
from qarma.core.base.arrays import find_extremes
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.core.rules.rendered import RenderedRule
from qarma.stream.web.charts import Chart, lay_out

_MOST_PANELS = 6


class ExampleChart(NamedTuple):
    example: Example
    chart: Chart
    meanings: dict[str, str]  # of the derived items


def chart_examples(
    result: Backtest, target: dict[str, Any], options: DataOptions
) -> dict[str, ExampleChart]:
    """By their kind. Each is drawn from the histories of its own entity alone."""
    name, charts = target["target"], {}
    alerts = [alert for alert in result.alerts if alert.target == name]
    for kind, example in _choose(result.firings.histories, name, alerts, options).items():
        histories, tested = result.read_entity(example.entity), _find_test(result, target, example)
        rules = convert(tested["rules"], list[RenderedRule])
        timeline = trace_example(example, histories, options, name, rules, alerts)
        meanings = {item["name"]: item["meaning"] for item in tested["derived"]}
        charts[kind] = ExampleChart(example, lay_out(timeline, _MOST_PANELS), meanings)
    return charts


def _choose(
    test: Histories, target: str, alerts: list[Alert], options: DataOptions
) -> dict[str, Example]:
    names, entity, time = test.keys[:3]
    failed, failed_at = find_outcomes(test, parse_target(target), options).occurrences
    codes, starts = np.unique(failed, return_index=True)
    failures = zip((names[code] for code in codes), np.split(failed_at, starts[1:]), strict=False)
    last_times = zip(names, find_extremes(np.fmax, entity, time, len(names)).tolist(), strict=True)
    return choose_examples(alerts, dict(failures), dict(last_times), options.horizon or 0.0)


def _find_test(result: Backtest, target: dict[str, Any], example: Example) -> dict[str, Any]:
    """The scores of the test that an example's entity was in."""
    if not result.folds:
        return target
    keys = result.firings.histories.keys
    is_own = keys.entity == keys.entities.index(example.entity)
    # The folds' histories stand one after the other.
    ends = np.cumsum([fold["tested_on"] for fold in target["folds"]])
    fold: dict[str, Any] = target["folds"][np.searchsorted(ends, is_own.argmax(), side="right")]
    return fold
