"""A backtest's result, for the terminal and as a page."""

from pathlib import Path
from typing import Any

import numpy as np

from qarma.cli.terminal import table
from qarma.core.alerts.backtest import Backtest
from qarma.core.histories.options import DataOptions
from qarma.core.rules.wording import percent, span_text
from qarma.stream.web.html import SHARED, environment

_WARNING_BINS = 16


def figures(target: dict[str, Any]) -> list[tuple[str, str]]:
    listed = [
        ("precision", f"{target['precision']:.3f}"),
        ("recall", f"{target['recall']:.3f}"),
        ("F1", f"{target['f1']:.3f}"),
        ("false-alarm rate", percent(target["false_alarm_rate"])),
        ("tp, fp, fn, tn", ", ".join(str(target[name]) for name in ("tp", "fp", "fn", "tn"))),
    ]
    if target["unknown"]:
        listed.append(("outcome not known", f"{target['unknown']:,}"))
    if "failures" in target:
        median, rate = target["warning_time_median"], target["false_alerts_per_entity_and_period"]
        listed += [
            ("failures caught", f"{target['failures_caught']:,} of {target['failures']:,}"),
            ("median warning", "n/a" if median is None else span_text(median, target["time_unit"])),
            ("false alerts", f"{target['false_alerts']:,} of {target['alerts']:,}"),
            (f"per entity and {target['period']}", f"{rate:.3g}"),
        ]
    return listed


def as_text(result: Backtest) -> str:
    parts = [f"Trained on {result.trained_on:,} histories, tested on {result.tested_on:,}.\n"]
    for target in result.targets:
        parts.append(table(["target", target["target"]], figures(target), left=2))
        rows = [
            [
                f"{rule['count']} of {rule['antecedent_count']}",
                f"{t['tp']} of {t['tp'] + t['fp']}",
                rule["text"],
            ]
            for rule, t in zip(target["rules"], target["rule_tests"], strict=True)
        ]
        parts.append(table(["right in training", "in the test", "alert rule"], rows, left=3))
    return "\n".join(parts)


def as_html(result: Backtest, options: DataOptions, files: list[str]) -> str:
    template = environment(Path(__file__).with_name("templates")).get_template("report.html")
    return template.render(
        result=result,
        horizon=options.horizon and str(options.horizon),
        files=[Path(file).name for file in files],
        style=(SHARED / "style.css").read_text(encoding="utf-8"),
        figures=figures,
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
