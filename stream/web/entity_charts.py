"""The chart on an entity's page."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.messages import Alert
from qarma.core.alerts.stray_times import find_strays
from qarma.core.alerts.timelines import make_timeline
from qarma.core.alerts.unusual.bands import add_bands
from qarma.core.events.mapped import Column
from qarma.core.histories.clocks import Stamps
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.plan import Plan
from qarma.core.histories.options import DataOptions
from qarma.core.histories.screening.corrections import Withdrawal
from qarma.core.histories.screening.failures import list_failures
from qarma.core.histories.screening.screen import screen
from qarma.core.histories.table import Histories
from qarma.core.reports.charts import Chart, lay_out
from qarma.core.rules.rendered import RenderedRule
from qarma.stream.background import in_thread
from qarma.stream.queries.service import Queries
from qarma.stream.web.fleet import add_labels

_MOST_PANELS = 16
_MOST_READ = 100_000  # histories; workers give each other no more at once


class EntityChart(NamedTuple):
    chart: Chart
    lacks_past: bool  # derived items reach further back than was read, and are left out
    failures: list[Withdrawal]  # those in the chart, the latest first
    strays: list[float]  # the times of the readings that are left out


async def chart_entity(
    queries: Queries, options: DataOptions, entity: str, count: int, alerts: Sequence[Alert]
) -> EntityChart:
    """Of the latest `count` histories. Open alerts' items come first, then resolved ones'."""
    model, labels = queries.rules.model, queries.labels
    groups: list[Sequence[RenderedRule]] = []
    for status in ("firing", "resolved"):
        fired = {r.id: r for a in alerts if a.status == status for r in a.rules}
        groups.append([add_labels(rule, labels) for rule in fired.values()])
    groups.append([rule for alert_set in model.alert_sets for rule in alert_set.list_rules(labels)])
    columns = [Column(c.item, c.attr) for rules in groups for r in rules for c in r.antecedent]
    plan = Plan.of(model.options, model.derivation, columns)
    histories, is_whole = await _read_past(queries, entity, count, plan.lookback if plan else 0)

    corrections = queries.rules.decided.corrections

    def draw() -> EntityChart:
        screened = screen(histories, options, corrections) or histories
        derived = add_bands(Derived.of(screened, plan)) if is_whole else screened
        derived = derived if len(derived) else screened  # it has sent only fixed facts
        shown = derived.take(np.arange(len(derived)) < count)
        targets = [alert_set.target for alert_set in model.alert_sets]
        latest = histories.take(np.arange(len(histories)) < count)
        strays = latest.keys.time[find_strays(Stamps.of(latest))]
        is_charted = ~np.isin(shown.keys.time, strays)
        charted = shown.take(is_charted) if is_charted.any() else shown
        timeline = make_timeline(charted, model.options, targets, groups, alerts)
        failures = [own for t in options.target for own in list_failures(shown, t, options)]
        failures.sort(key=lambda failure: -failure.first)
        chart = lay_out(timeline, _MOST_PANELS, options.zone)
        return EntityChart(chart, not is_whole, failures, strays.tolist())

    return await in_thread(draw)


async def _read_past(
    queries: Queries, entity: str, count: int, lookback: float
) -> tuple[Histories, bool]:
    """Also says whether they reach as far back as the derived items of the latest `count` do."""
    limit = count
    while True:
        histories = await queries.fetch_histories(entity, limit)
        times = histories.keys.time
        if len(times) < limit or not lookback or times[-1] < times[count - 1] - lookback:
            return histories, True
        if limit == _MOST_READ:
            return histories, False
        limit = _MOST_READ if np.isinf(lookback) else min(4 * limit, _MOST_READ)
