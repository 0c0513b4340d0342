"""A backtest's result, for the terminal and as a page."""

import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qarma.cli.example_charts import chart_examples
from qarma.cli.next_steps import Step
from qarma.cli.terminal import table
from qarma.cli.verdicts import state_result
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.figures import (
    compare_with_baselines,
    explain_comparison,
    list_folds,
    list_notices,
    list_rule_counts,
)
from qarma.core.histories.options import DataOptions
from qarma.core.rules.conditions import printable
from qarma.core.rules.wording import percent
from qarma.stream.web.html import SHARED, environment

_WARNING_BINS = 16
_TEXT_WIDTH = 100


def as_text(result: Backtest, steps: list[Step]) -> str:
    """The result and the next step come last, where a terminal leaves them in view."""
    parts = [describe_test(result) + "\n"]
    for target in result.targets:
        parts += _describe_target(target)
    for target in result.targets:
        title = f"Result for {target['target']}" if len(result.targets) > 1 else "Result"
        parts.append(_wrap(f"{title}: {' '.join(state_result(target))}"))
    lines = (_wrap(step.reason) + f"  {printable(step.command)}\n" for step in steps)
    return "\n".join([*parts, "".join(lines)])


def _describe_target(target: dict[str, Any]) -> Iterator[str]:
    comparison = compare_with_baselines(target)
    yield table([target["target"], *comparison[0][1:]], comparison[1:], left=4)
    yield "".join(map(_wrap, [_explain_terms(target), *explain_comparison(target)]))
    first, *details = _list_details(target)
    yield table(first, details, left=2)
    if "folds" in target:
        header, *rows = list_folds(target)
        yield table(header, rows, left=len(header))
    if not target["rules"]:
        return
    header, *rows = list_rule_counts(target)
    lines = [[*row, rule["text"]] for row, rule in zip(rows, target["rules"], strict=True)]
    introduction = (
        "These rules were learned on all the data. The scores above are the folds'."
        if "folds" in target
        else "The alert set is these rules."
    )
    yield _wrap(f"{introduction} Each shows the failures, and their entities, that it rests on.")
    yield table([*header, "alert rule"], lines, left=len(header) + 1)
    if items := [[item["name"], describe_item(item)] for item in target["derived"]]:
        yield table(["derived item", "meaning"], items, left=2)


def _explain_terms(target: dict[str, Any]) -> str:
    visits = "A false visit is a call-out that finds no failure coming. "
    return visits * ("false_visits" in target) + (
        "Precision is the share of the alarms that were right, and recall the share of the rows "
        "that needed an alarm and got one. F1 weighs catches against false alarms: 1 is perfect."
    )


def _list_details(target: dict[str, Any]) -> list[list[str]]:
    """The alert set's other figures. This table has no header."""
    healthy, rate = target["fp"] + target["tn"], percent(target["false_alarm_rate"])
    listed = [
        [
            "rows that needed an alarm and got one",
            f"{target['tp']:,} of {target['tp'] + target['fn']:,}",
        ],
        ["healthy rows with a false alarm", f"{target['fp']:,} of {healthy:,} ({rate})"],
    ]
    if target["unknown"]:
        listed.append(["rows whose outcome is not known", f"{target['unknown']:,}"])
    if "alerts" in target:
        often = target["false_alerts_per_entity_and_period"]
        listed += [
            [
                "alerts that caught no failure",
                f"{target['false_alerts']:,} of {target['alerts']:,}",
            ],
            [f"such alerts per entity and {target['period']}", f"{often:.3g}"],
        ]
    return listed


def _wrap(text: str) -> str:
    lines = textwrap.wrap(
        printable(text), _TEXT_WIDTH, break_on_hyphens=False, break_long_words=False
    )
    return "".join(line + "\n" for line in lines)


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
        state_result=state_result,
        explain_terms=_explain_terms,
        list_details=_list_details,
        describe_item=describe_item,
        list_notices=list_notices,
        compare_with_baselines=compare_with_baselines,
        explain_comparison=explain_comparison,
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
