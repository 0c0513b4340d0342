"""A backtest's result, as text for the terminal."""

import textwrap
from collections.abc import Iterator
from itertools import islice

from qarma.cli.commands.alerts import alert_line
from qarma.cli.next_steps import Step
from qarma.cli.terminal import table
from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.results import TargetResult
from qarma.core.reports import figures, planning, unusual
from qarma.core.reports.verdicts import state_result
from qarma.core.rules.conditions import printable

_ALERTS_SHOWN = 5  # --alerts writes them all
_TEXT_WIDTH = 100  # characters: longer lines are hard to read


def as_text(result: Backtest, steps: list[Step]) -> str:
    """The result and the next step come last, where a terminal leaves them in view."""
    parts = [figures.describe_test(result) + "\n"]
    for target in result.targets:
        parts += _describe_unusual(target, result) if target.unusual else _describe_target(target)
    for target in result.targets:
        title = f"Result for {target.target}" if len(result.targets) > 1 else "Result"
        said = unusual.state_result(target) if target.unusual else " ".join(state_result(target))
        parts.append(_wrap(f"{title}: {said}"))
    lines = (_wrap(step.reason) + f"  {printable(step.command)}\n" for step in steps)
    return "\n".join([*parts, "".join(lines)])


def _describe_target(target: TargetResult) -> Iterator[str]:
    if target.costs:
        header, *rows = planning.compare_costs(target)
        yield table(header, rows, left=len(header))
        yield _wrap(planning.explain_costs(target))
    comparison = figures.compare_with_baselines(target)
    yield table([target.target, *comparison[0][1:]], comparison[1:], left=4)
    yield "".join(map(_wrap, [figures.explain_terms(target), *figures.explain_comparison(target)]))
    first, *details = figures.list_details(target)
    yield table(first, details, left=2)
    if target.folds:
        header, *rows = figures.list_folds(target)
        yield table(header, rows, left=len(header))
    if target.steps:
        header, *rows = figures.list_steps(target)
        yield table(header, rows, left=len(header))
    if not target.rules:
        return
    header, *rows = figures.list_rule_counts(target)
    lines = [[*row, rule.text] for row, rule in zip(rows, target.rules, strict=True)]
    introduction = (
        "These rules were learned on all the data. The scores above are the folds'."
        if target.folds
        else "A last remine, on all the data, left these rules. It has had no test."
        if target.steps
        else "The alert set is these rules."
    )
    yield _wrap(f"{introduction} Each shows the failures, and their entities, that it rests on.")
    yield table([*header, "alert rule"], lines, left=len(header) + 1)
    if items := [[item.name, figures.describe_item(item)] for item in target.derived]:
        yield table(["derived item", "meaning"], items, left=2)


def _describe_unusual(target: TargetResult, result: Backtest) -> Iterator[str]:
    if kinds := unusual.compare_kinds(target, result.targets):
        yield table(kinds[0], kinds[1:], left=len(kinds[0]))
    for header, *rows in (unusual.list_sensors(target), unusual.list_months(target)):
        if rows:
            yield table(header, rows, left=3)
    opened = (a for a in result.alerts if a.target == target.target and a.status == "firing")
    if lines := [f"  {alert_line(alert)}\n" for alert in islice(opened, _ALERTS_SHOWN)]:
        yield "The first alerts:\n" + "".join(lines)


def _wrap(text: str) -> str:
    lines = textwrap.wrap(
        printable(text), _TEXT_WIDTH, break_on_hyphens=False, break_long_words=False
    )
    return "".join(line + "\n" for line in lines)
