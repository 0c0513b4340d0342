"""A backtest's scores as sentences, and as tables of text that have their header first."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal

from msgspec import UnsetType

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.intervals import LEAST_ENTITIES
from qarma.core.alerts.scoring.results import FiringScores, TargetResult, ThresholdScores
from qarma.core.events.values import number_text
from qarma.core.histories.derived.explanations import DerivedItem
from qarma.core.histories.derived.wording import name_item
from qarma.core.rules.wording import count_things, name_in_words, percent, span_text

_SHOWN_DIGITS = 6  # as the pages show the bounds of rules
_TRUE_DIGITS = 14  # the rest is the noise of arithmetic, as in 0.1 + 0.2


def list_notices(target: TargetResult) -> list[str]:
    """What a reader must know before trusting a target's scores."""
    folds = [f"fold {f.fold}: {f.message}" for f in target.folds if f.message]
    warnings = [f"warning: {warning.message}" for warning in target.warnings]
    return [*filter(None, [target.message]), *folds, *warnings]


def label_notices(target: TargetResult) -> list[str]:
    """As `list_notices`, for a reader who must be told which counts are from training."""
    said = [f"In training: {target.message}"] if target.message else []
    said += [f"In the training of fold {f.fold}: {f.message}" for f in target.folds if f.message]
    for warning in target.warnings:
        part = "the test" if warning.kind == "few_failures" else "training"
        said.append(f"A warning from {part}: {warning.message}")
    return said


def compare_with_baselines(target: TargetResult) -> list[list[str]]:
    baselines = target.baselines
    models: dict[str, FiringScores | None] = {
        "alert set": target,
        "best single threshold": baselines.single_threshold,
        "always fire": baselines.always_fire,
    }
    return compare(models)


def compare(models: dict[str, FiringScores | None]) -> list[list[str]]:
    columns = {name: _list_figures(scores, True) for name, scores in models.items() if scores}
    rows = [
        [name, *(column[name] for column in columns.values())]
        for name in next(iter(columns.values()))
    ]
    return [["", *columns], *rows]


def explain_comparison(target: TargetResult) -> list[str]:
    lines, single = [], target.baselines.single_threshold
    if not single:
        lines.append("Training gave no single threshold.")
    elif target.folds or target.steps:
        part = "fold" if target.folds else "remine"
        lines.append(
            f"Each {part} chose its own threshold. All the data gives {_round_threshold(single)}."
        )
    else:
        lines.append(f"The best single threshold in training is {_round_threshold(single)}.")
    if single and (bound := single.condition) and name_item(bound.name):
        lines[-1] += f" That is a limit on {name_in_words(bound.name)}."
    entities = target.interval.entities
    if entities >= LEAST_ENTITIES:
        lines.append(
            f"In brackets: where the score would likely lie for another {entities:,} machines like "
            "the tested ones (a 95% interval)."
        )
    else:
        lines.append(
            f"There is no interval: it needs {LEAST_ENTITIES} machines, and the test has "
            f"{entities}. The scores may not hold for others."
        )
    return lines


def _round_threshold(single: ThresholdScores) -> str:
    """A measured or derived value may have 17 digits. The JSON keeps them all."""
    text, bounds = str(single.text), single.condition
    if not bounds or (bound := bounds.max if bounds.min is None else bounds.min) is None:
        return text
    if not text.endswith(number_text(bound)):  # `>= 0.30000000000000004` is written `> 0.3`
        return text
    value = Decimal(f"{bound:.{_TRUE_DIGITS}g}")
    step = Decimal(10) ** min(value.adjusted() + 1 - _SHOWN_DIGITS, 0)
    # Outwards, so that the reading on which the threshold lies still meets it.
    steps = (value / step).to_integral(ROUND_CEILING if bounds.min is None else ROUND_FLOOR)
    if float(bound).is_integer() or (rounded := float(steps * step)) == bound:
        return text
    return f"{text.removesuffix(number_text(bound))}{number_text(rounded)} (rounded)"


def explain_terms(target: TargetResult) -> str:
    """Each word of the comparison that its reader may not know."""
    visits = "A false visit is a call-out that finds no failure coming. "
    counts = " One counts failures and false visits, and the other counts every reading."
    return (
        "A reading is what one machine reported at one time. "
        f"{visits * target.has_horizon}A score weighs catches against false alarms, from 0 to a "
        f"perfect 1.{counts * target.has_horizon} Precision is the share of the alarms that were "
        "right, and recall the share of the readings that needed an alarm and got one. For "
        "comparison, a single threshold is one limit on one sensor, and always firing is an alarm "
        "on every reading."
    )


def list_details(target: TargetResult) -> list[list[str]]:
    """The alert set's other figures. This table has no header."""
    healthy, rate = target.fp + target.tn, percent(target.false_alarm_rate)
    listed = [
        [
            "readings that needed an alarm and got one",
            f"{target.tp:,} of {target.tp + target.fn:,}",
        ],
        ["healthy readings with a false alarm", f"{target.fp:,} of {healthy:,} ({rate})"],
    ]
    if target.unknown:
        listed.append(["readings and log entries with no known outcome", f"{target.unknown:,}"])
    if target.alerts is not None:
        often = target.false_alerts_per_entity_and_period
        listed += [
            ["alerts that caught no failure", f"{target.false_alerts:,} of {target.alerts:,}"],
            [f"such alerts per machine and {target.period}", f"{often:.3g}"],
        ]
    return listed


def describe_item(item: DerivedItem) -> str:
    return item.meaning + " (found by --derive auto)" * item.found


def describe_test(result: Backtest) -> str:
    if result.folds:
        return (
            f"Tested on all {result.tested_on:,} histories, in {result.folds} groups of whole "
            "entities, called folds. Each fold's rules were learned on the others."
        )
    if result.steps:
        return (
            f"Walked forward through {count_things(result.steps, 'remine')}. Each learned from the "
            f"histories before it, and its rules fired until the next, on {result.tested_on:,} "
            "histories in all."
        )
    return f"Trained on {result.trained_on:,} histories, tested on {result.tested_on:,}."


def list_folds(target: TargetResult) -> list[list[str]]:
    rows = [
        {"fold": str(fold.fold), "rules": str(len(fold.rules)), **_list_figures(fold, False)}
        for fold in target.folds
    ]
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def list_steps(target: TargetResult) -> list[list[str]]:
    starts = [["remine at", "learned on"]]
    starts += [[str(step.start), f"{step.trained_on:,}"] for step in target.steps]
    return [start + row[1:] for start, row in zip(starts, list_step_scores(target), strict=True)]


def list_step_scores(target: TargetResult) -> list[list[str]]:
    wrong = "false visits" if target.has_horizon else "false alarms"
    rows = [["remine", "rules", "added", "removed", "failures caught", wrong]]
    for number, step in enumerate(target.steps, 1):
        counts = (f"{n:,}" for n in (number, step.rules, step.added, step.removed))
        caught = f"{step.failures_caught:,} of {step.failures:,}"
        rows.append([*counts, caught, f"{step.false_visits:,}"])
    return rows


def list_rule_counts(target: TargetResult) -> list[list[str]]:
    """A row for each alert rule. Those learned on all the data have had no test."""
    rows = [["failures", "entities", "right in training"]]
    for rule in target.rules:
        right = f"{rule.count} of {rule.antecedent_count}"
        rows.append([str(rule.failures), str(rule.entities), right])
    if target.folds or target.steps:
        return rows
    tests = [f"{test.tp} of {test.tp + test.fp}" for test in target.rule_tests]
    return [[*row, test] for row, test in zip(rows, ["in the test", *tests], strict=True)]


def _list_figures(scores: FiringScores, with_intervals: bool) -> dict[str, str]:
    def format_f1(f1: float | None, ends: list[float] | UnsetType | None) -> str:
        bracket = f" ({ends[0]:.2f} to {ends[1]:.2f})" if with_intervals and ends else ""
        return f"{f1:.3f}{bracket}"

    figures = {"failures caught": "{:,} of {:,}".format(*scores.count_failures())}
    if scores.has_horizon:
        median = scores.warning_time_median
        warning = span_text(median, scores.time_unit) if isinstance(median, float) else "n/a"
        figures["false visits"], figures["median warning"] = f"{scores.false_visits:,}", warning
        figures["score by failures"] = format_f1(scores.failure_f1, scores.interval.failure_f1)
    else:
        figures["false alarms"] = f"{scores.fp:,}"
    return figures | {
        "score by readings": format_f1(scores.f1, scores.interval.f1),
        "precision": f"{scores.precision:.3f}",
        "recall": f"{scores.recall:.3f}",
    }
