"""The charts of a backtest's report: a caught failure, a missed one and a false alert."""

from typing import Any, NamedTuple

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.examples import Example, choose_examples, trace_example
from qarma.core.alerts.scoring.folds import assign_folds
from qarma.core.base.arrays import find_extremes
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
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
    alerts = [alert for alert in result.alerts if alert["target"] == name]
    for kind, example in _choose(result.test, name, alerts, options).items():
        histories, tested = _read_entity(result, target, example.entity, options)
        timeline = trace_example(example, histories, options, name, tested["rules"], alerts)
        meanings = {item["name"]: item["meaning"] for item in tested["derived"]}
        charts[kind] = ExampleChart(example, lay_out(timeline, _MOST_PANELS), meanings)
    return charts


def _choose(
    test: Histories, target: str, alerts: list[dict[str, Any]], options: DataOptions
) -> dict[str, Example]:
    names, entity, time = test.keys[:3]
    failed, failed_at = find_outcomes(test, parse_target(target), options).occurrences
    codes, starts = np.unique(failed, return_index=True)
    failures = zip((names[code] for code in codes), np.split(failed_at, starts[1:]), strict=False)
    last_times = zip(names, find_extremes(np.fmax, entity, time, len(names)).tolist(), strict=True)
    return choose_examples(alerts, dict(failures), dict(last_times), options.horizon or 0.0)


def _read_entity(
    result: Backtest, target: dict[str, Any], entity: str, options: DataOptions
) -> tuple[Histories, dict[str, Any]]:
    """An entity's histories with their derived items, and the scores of the test it was in."""
    histories, keys = result.test.of_entity(entity), result.test.keys
    if not result.folds:
        return histories, target
    fold_of = assign_folds(keys, result.folds)[keys.entity == keys.entities.index(entity)]
    fold = target["folds"][fold_of[0]]
    found = [item["expression"] for item in fold["derived"] if item["found"]]
    # A fold's own means of operating modes are not kept, so those of all the data stand in.
    derivation = Derivation(found, result.model.derivation.normals)
    return derive_everything(histories, options, derivation).histories, fold
