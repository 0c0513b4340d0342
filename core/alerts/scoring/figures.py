"""A target's scores as tables of text, each with its header first, for reports and notebooks."""

from typing import Any

from qarma.core.alerts.scoring.intervals import LEAST_ENTITIES
from qarma.core.rules.wording import percent, span_text

_Scores = dict[str, Any]


def list_notices(target: _Scores) -> list[str]:
    """What a reader must know before trusting a target's scores."""
    folds = [f"fold {f['fold']}: {f['message']}" for f in target.get("folds", ()) if f["message"]]
    warnings = [f"warning: {warning['message']}" for warning in target["warnings"]]
    return [*filter(None, [target["message"]]), *folds, *warnings]


def compare_with_baselines(target: _Scores) -> list[list[str]]:
    baselines = target["baselines"]
    models = {
        "alert set": target,
        "best single threshold": baselines["single_threshold"],
        "always fire": baselines["always_fire"],
    }
    columns = {name: _list_figures(scores, True) for name, scores in models.items() if scores}
    rows = [[name, *(column[name] for column in columns.values())] for name in columns["alert set"]]
    return [["", *columns], *rows]


def explain_comparison(target: _Scores) -> list[str]:
    lines, single = [], target["baselines"]["single_threshold"]
    if not single:
        lines.append("The training histories gave no single threshold.")
    elif "folds" in target:
        lines.append(f"Each fold chose its own threshold. All the data gives {single['text']}.")
    else:
        lines.append(f"The best single threshold in training is {single['text']}.")
    entities = target["interval"]["entities"]
    if entities >= LEAST_ENTITIES:
        lines.append(f"In brackets: 95% intervals, from resampling {entities:,} whole entities.")
    else:
        lines.append(
            f"There is no interval: it needs {LEAST_ENTITIES} entities, and the test has "
            f"{entities}. The scores may not hold for others."
        )
    return lines


def list_details(target: _Scores) -> list[list[str]]:
    """The alert set's other figures. This table has no header."""
    listed = [
        ["tp, fp, fn, tn", ", ".join(str(target[name]) for name in ("tp", "fp", "fn", "tn"))],
        ["false-alarm rate", percent(target["false_alarm_rate"])],
    ]
    if target["unknown"]:
        listed.append(["outcome not known", f"{target['unknown']:,}"])
    if "alerts" in target:
        rate = target["false_alerts_per_entity_and_period"]
        listed += [
            ["false alerts", f"{target['false_alerts']:,} of {target['alerts']:,}"],
            [f"per entity and {target['period']}", f"{rate:.3g}"],
        ]
    return listed


def list_folds(target: _Scores) -> list[list[str]]:
    rows = [
        {"fold": str(fold["fold"]), "rules": str(len(fold["rules"])), **_list_figures(fold, False)}
        for fold in target["folds"]
    ]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def list_rule_counts(target: _Scores) -> list[list[str]]:
    """A row for each alert rule. Those learned on all the data have had no test."""
    rows = [["failures", "entities", "right in training"]]
    for rule in target["rules"]:
        right = f"{rule['count']} of {rule['antecedent_count']}"
        rows.append([str(rule["failures"]), str(rule["entities"]), right])
    if "folds" in target:
        return rows
    tests = [f"{test['tp']} of {test['tp'] + test['fp']}" for test in target["rule_tests"]]
    return [[*row, test] for row, test in zip(rows, ["in the test", *tests], strict=True)]


def _list_figures(scores: _Scores, with_intervals: bool) -> dict[str, str]:
    def format_f1(name: str) -> str:
        ends = with_intervals and scores["interval"][name]
        return f"{scores[name]:.3f}" + (f" ({ends[0]:.2f} to {ends[1]:.2f})" if ends else "")

    if "false_visits" in scores:
        median = scores["warning_time_median"]
        figures = {
            "failures caught": f"{scores['failures_caught']:,} of {scores['failures']:,}",
            "false visits": f"{scores['false_visits']:,}",
            "median warning": "n/a" if median is None else span_text(median, scores["time_unit"]),
            "failure F1": format_f1("failure_f1"),
        }
    else:
        # Without a horizon, each positive history is a failure.
        figures = {
            "failures caught": f"{scores['tp']:,} of {scores['tp'] + scores['fn']:,}",
            "false alarms": f"{scores['fp']:,}",
        }
    return figures | {
        "row F1": format_f1("f1"),
        "precision": f"{scores['precision']:.3f}",
        "recall": f"{scores['recall']:.3f}",
    }
