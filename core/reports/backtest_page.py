"""A backtest's report: one page of HTML that loads nothing else."""

from pathlib import Path

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.histories.options import DataOptions
from qarma.core.reports import figures, planning, unusual
from qarma.core.reports.example_charts import chart_examples
from qarma.core.reports.html import SHARED, environment
from qarma.core.reports.verdicts import state_result

_WARNING_BINS = 16  # a test has few failures, so finer bins would be mostly empty


def as_html(result: Backtest, options: DataOptions, files: list[str]) -> str:
    template = environment(zone=options.zone).get_template("report.html")
    return template.render(
        result=result,
        horizon=options.horizon and str(options.horizon),
        files=[Path(file).name for file in files],
        style=(SHARED / "style.css").read_text(encoding="utf-8"),
        figures=figures,
        planning=planning,
        unusual=unusual,
        chart_alerts=lambda target: unusual.chart_alerts(result, target, options),
        state_result=state_result,
        chart_examples=lambda number: chart_examples(result, number, options),
        warning_bins=_bin_warnings,
    )


def _bin_warnings(target: TargetResult) -> tuple[str, list[float], list[int]]:
    times, unit = np.array(target.warning_times), "time units"
    if target.time_unit == "seconds":
        sizes = {"days": 86400, "hours": 3600, "minutes": 60}
        unit = next((name for name, size in sizes.items() if times.max() >= 3 * size), "seconds")
        times = times / sizes.get(unit, 1)
    counts, edges = np.histogram(times, _WARNING_BINS, range=(0, times.max() or 1))
    return unit, edges.tolist(), counts.tolist()
