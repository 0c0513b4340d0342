"""A backtest's report: one page of HTML that loads nothing else."""

from pathlib import Path

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.base.option_sets import Duration
from qarma.core.histories.options import DataOptions
from qarma.core.reports import extents, figures, planning, unusual
from qarma.core.reports.example_charts import chart_examples
from qarma.core.reports.html import SHARED, environment
from qarma.core.reports.misses import list_misses
from qarma.core.reports.verdicts import state_result
from qarma.core.rules.wording import name_some, span_text

_WARNING_BINS = 16  # a test has few failures, so finer bins would be mostly empty
_FILES_NAMED = 4


def as_html(result: Backtest, options: DataOptions, files: list[str]) -> str:
    template = environment(zone=options.zone).get_template("report.html")
    names = list(dict.fromkeys(Path(file).name for file in files))
    return template.render(
        result=result,
        horizon=_tell_length(options.horizon),
        lead=_tell_length(options.lead),
        zone=options.zone,
        files=name_some(names[:_FILES_NAMED], len(names)),
        style=(SHARED / "style.css").read_text(encoding="utf-8"),
        extents=extents,
        figures=figures,
        planning=planning,
        unusual=unusual,
        chart_alerts=lambda target: unusual.chart_alerts(result, target, options),
        state_result=state_result,
        chart_examples=lambda number: chart_examples(result, number, options),
        list_misses=lambda number: list_misses(result, number, options),
        warning_bins=_bin_warnings,
    )


def _tell_length(length: Duration | None) -> str | None:
    return span_text(length, "seconds" if length.has_unit else "units") if length else None


def _bin_warnings(target: TargetResult) -> tuple[str, list[float], list[int]]:
    times, unit = np.array(target.warning_times), "time units"
    if target.time_unit == "seconds":
        sizes = {"days": 86400, "hours": 3600, "minutes": 60}
        unit = next((name for name, size in sizes.items() if times.max() >= 3 * size), "seconds")
        times = times / sizes.get(unit, 1)
    counts, edges = np.histogram(times, _WARNING_BINS, range=(0, times.max() or 1))
    return unit, edges.tolist(), counts.tolist()
