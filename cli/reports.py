"""A backtest's result, for the terminal and as a page."""

from pathlib import Path
from typing import Any

import numpy as np

from qarma.cli.example_charts import chart_examples
from qarma.cli.terminal import table
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.figures import (
    compare_with_baselines,
    explain_comparison,
    list_details,
    list_folds,
    list_notices,
    list_rule_counts,
)
from qarma.core.histories.options import DataOptions
from qarma.core.rules.conditions import printable
from qarma.stream.web.html import SHARED, environment

_WARNING_BINS = 16


def as_text(result: Backtest) -> str:
    parts = [describe_test(result) + "\n"]
    for target in result.targets:
        comparison = compare_with_baselines(target)
        parts.append(table([target["target"], *comparison[0][1:]], comparison[1:], left=4))
        parts.append("".join(printable(line) + "\n" for line in explain_comparison(target)))
        first, *details = list_details(target)
        parts.append(table(first, details, left=2))
        if result.folds:
            header, *rows = list_folds(target)
            parts.append(table(header, rows, left=len(header)))
            parts.append("These rules were learned on all the data. The scores are the folds'.\n")
        header, *rows = list_rule_counts(target)
        lines = [[*row, rule["text"]] for row, rule in zip(rows, target["rules"], strict=True)]
        parts.append(table([*header, "alert rule"], lines, left=len(header) + 1))
        if items := [[item["name"], describe_item(item)] for item in target["derived"]]:
            parts.append(table(["derived item", "meaning"], items, left=2))
    return "\n".join(parts)


def describe_item(item: dict[str, Any]) -> str:
    return str(item["meaning"]) + " (found by --derive auto)" * bool(item["found"])


def describe_test(result: Backtest) -> str:
    if result.folds:
        return (
            f"Tested on all {result.tested_on:,} histories, in {result.folds} folds of whole "
            "entities. Each fold's rules were learned on the other folds."
        )
    return f"Trained on {result.trained_on:,} histories, tested on {result.tested_on:,}."


def as_html(result: Backtest, options: DataOptions, files: list[str]) -> str:
    template = environment(Path(__file__).with_name("templates")).get_template("report.html")
    return template.render(
        result=result,
        horizon=options.horizon and str(options.horizon),
        files=[Path(file).name for file in files],
        style=(SHARED / "style.css").read_text(encoding="utf-8"),
        summary=describe_test(result),
        describe_item=describe_item,
        list_notices=list_notices,
        compare_with_baselines=compare_with_baselines,
        explain_comparison=explain_comparison,
        list_details=list_details,
        list_folds=list_folds,
        list_rule_counts=list_rule_counts,
        chart_examples=lambda target: chart_examples(result, target, options),
        warning_bins=_bin_warnings,
    )


def _bin_warnings(target: dict[str, Any]) -> tuple[str, list[float], list[int]]:
    times, unit = np.array(target["warning_times"]), "time units"
    if target["time_unit"] == "seconds":
        sizes = {"days": 86400, "hours": 3600, "minutes": 60}
        unit = next((name for name, size in sizes.items() if times.max() >= 3 * size), "seconds")
        times = times / sizes.get(unit, 1)
    counts, edges = np.histogram(times, _WARNING_BINS, range=(0, times.max() or 1))
    return unit, edges.tolist(), counts.tolist()
