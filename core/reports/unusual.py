"""A backtest's unusual alerts as sentences, tables that have their header first, and charts."""

from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.episodes import list_spans
from qarma.core.alerts.scoring.results import FiringScores, TargetResult, Unusual
from qarma.core.alerts.timelines import make_timeline
from qarma.core.histories.options import DataOptions
from qarma.core.reports import figures
from qarma.core.reports.charts import Chart, lay_out
from qarma.core.rules.wording import count_things, join_words, name_some, percent

MOST_ROWS = 60  # of a table: the JSON has them all
_MOST_CHARTS, _MOST_PANELS = 12, 3
_HISTORIES_BEFORE, _HISTORIES_AFTER, _MOST_HISTORIES = 120, 40, 2000


class AlertChart(NamedTuple):
    alert: Alert
    opened: float
    chart: Chart


def state_result(target: TargetResult) -> str:
    found = _get_unusual(target)
    if not found.sensors and not target.folds:
        return f"Nothing could be learned of what is normal. The reason is: {target.message}."
    said = f"In the test, unusual readings raised {count_things(target.alerts or 0, 'alert')}"
    if found.alerts_per_entity_and_period is not None:
        machines, often = (
            count_things(found.entities, "machine"),
            found.alerts_per_entity_and_period,
        )
        said += f" on {machines}, which is {often:.2g} for each machine in {found.period}"
    share = percent(found.histories_under_alert / max(found.histories, 1))
    said += f". {share} of the tested readings were under an alert."
    if not found.union:
        return f"{said} No failures were given, so the test cannot tell which alerts were right."
    caught, failures = target.count_failures()
    said += f" They caught {caught:,} of {count_things(failures, 'failure')}"
    if target.false_alerts is not None:
        said += f", and {count_things(target.false_alerts, 'alert')} caught none"
    together = found.union.count_failures()[0]
    return f"{said}. Together with the rules for {found.scored_by}, they caught {together:,}."


def compare_kinds(target: TargetResult, others: list[TargetResult]) -> list[list[str]] | None:
    found = _get_unusual(target)
    if not found.union:
        return None
    models: dict[str, FiringScores | None] = {
        "unusual": target,
        f"rules for {found.scored_by}": others[0],
        "both": found.union,
        "always fire": target.baselines.always_fire,
    }
    return figures.compare(models)


def list_sensors(target: TargetResult) -> list[list[str]]:
    """Those that alerts named most often come first."""
    sensors = sorted(_get_unusual(target).sensors, key=lambda sensor: -sensor.alerts)
    rows = [
        [
            own.sensor,
            join_words(own.expected_from) or "its usual level",
            own.limits,
            f"{own.alerts:,}",
        ]
        for own in sensors
    ]
    return _cut([["sensor", "expected from", "usually within", "alerts"], *rows])


def list_months(target: TargetResult) -> list[list[str]]:
    rows = [
        [
            own.entity,
            own.month or "all",
            name_some(own.sensors[:3], len(own.sensors)),
            f"{own.alerts:,}",
        ]
        for own in _get_unusual(target).months
    ]
    return _cut([["machine", "month", "sensors", "alerts"], *rows])


def chart_alerts(result: Backtest, target: TargetResult, options: DataOptions) -> list[AlertChart]:
    """The earliest alert of each sensor on each machine. Every sensor gets one before any two."""
    alerts, seen = (
        [own for own in result.alerts if own.target == target.target],
        dict[str, list[str]](),
    )
    ranked = []
    for span in sorted(list_spans(alerts), key=lambda span: span.opened):
        entities = seen.setdefault(span.alert.rules[0].id, [])
        if span.alert.entity not in entities:
            ranked.append((len(entities), span))
            entities.append(span.alert.entity)
    chosen = [span for _, span in sorted(ranked, key=lambda pair: pair[0])[:_MOST_CHARTS]]
    charts = []
    for opened, resolved, alert in sorted(chosen, key=lambda span: span.opened):
        histories = result.read_entity(alert.entity, opened)
        time = histories.keys.time
        ordered = np.sort(time[~np.isnan(time)])
        first, last = np.searchsorted(ordered, [opened, resolved]).tolist()
        last = min(last + _HISTORIES_AFTER, first + _MOST_HISTORIES, len(ordered) - 1)
        around = histories.take(
            (time >= ordered[max(first - _HISTORIES_BEFORE, 0)]) & (time <= ordered[last])
        )
        own = [each for each in alerts if each.entity == alert.entity]
        timeline = make_timeline(around, options, map(str, options.target), [alert.rules], own)
        charts.append(AlertChart(alert, opened, lay_out(timeline, _MOST_PANELS, options.zone)))
    return charts


def _get_unusual(target: TargetResult) -> Unusual:
    assert target.unusual
    return target.unusual


def _cut(rows: list[list[str]]) -> list[list[str]]:
    more = [[f"and {len(rows) - 1 - MOST_ROWS:,} more", "", "", ""]]
    return rows if len(rows) <= MOST_ROWS + 1 else rows[: MOST_ROWS + 1] + more
