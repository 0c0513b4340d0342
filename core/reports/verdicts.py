"""A target's scores in plain sentences: what the rules did, and whether that is any good."""

from collections.abc import Iterator

from msgspec.structs import asdict

from qarma.core.alerts.scoring.results import FiringScores, LeftOut, TargetResult
from qarma.core.reports.planning import state_costs
from qarma.core.rules.wording import count_things, join_words, name_some, span_text

_LEAKS = ("repeats_target", "only_at_failure")
_LEAST_CAUGHT = 5  # failures: fewer may all be one story
_FIELDS_NAMED = 3  # more would bury the verdict


def state_result(target: TargetResult) -> tuple[str, str]:
    result, judgement = _judge(target)
    if target.costs:
        result, judgement = state_costs(target), f"{result} {judgement}"
    return result, " ".join([judgement, *_tell_left_out(target)])


def is_worth_serving(target: TargetResult) -> bool:
    """Enough failures were caught in time, by rules that beat the baselines by more than chance."""
    has_evidence = target.count_failures()[0] >= _LEAST_CAUGHT and not list_suspects(target)
    return has_evidence and not (target.is_no_warning or find_unproven(target))


def find_unproven(target: TargetResult) -> list[str]:
    """The baselines that it does not beat by more than chance.

    A set cannot beat a threshold if it is one itself, or if neither makes a mistake.
    """
    is_threshold = len(target.rules) == 1 and len(target.rules[0].antecedent) == 1
    if costs := target.costs:
        pays = costs.saving > 0 and (costs.saving_interval or [1])[0] > 0
        return ["do_nothing"] * (not pays) + [
            name for name in find_unbeaten(target) if not (is_threshold and "threshold" in name)
        ]
    spared = ["single_threshold"] * (is_threshold or _score(target) == 1)
    return [
        name for name in _list_baselines(target) if name not in [*spared, *(target.beats or ())]
    ]


def _judge(target: TargetResult) -> tuple[str, str]:
    caught, failures = target.count_failures()
    all_failures = count_things(failures, "failure")
    if not has_tested_rules(target):
        return (
            f"No alert rule was learned, so the test caught 0 of {all_failures}.",
            f"The reason is: {find_reason(target)}.",
        )
    if not failures:
        return (
            f"The test holds no failure to catch, and the alert rules {_tell_cost(target)}.",
            "So it cannot show whether the rules are any good.",
        )
    return (
        f"The alert rules caught {caught:,} of {all_failures} in the test"
        f"{_tell_warning(target) if caught else ''}, and {_tell_cost(target)}.",
        " ".join([*_tell_timeliness(target), *_weigh(target)]),
    )


def _weigh(target: TargetResult) -> list[str]:
    """With costs, the money has said how the rules compare."""
    if not target.costs:
        return [f"{_compare(target)}{_tell_doubt(target)}."]
    return [f"{doubt[0].upper()}{doubt[1:]}."] if (doubt := _find_doubt(target)) else []


def has_tested_rules(target: TargetResult) -> bool:
    if target.steps:
        return any(step.rules for step in target.steps)
    return any(fold.rules for fold in target.folds) if target.folds else bool(target.rules)


def find_reason(target: TargetResult) -> str:
    """Why there are no alert rules."""
    messages = [target.message, *(each.message for each in target.folds)]
    messages += [step.message for step in reversed(target.steps)]
    return next(filter(None, messages), "no rule did well enough")


def list_suspects(target: TargetResult, *kinds: str) -> list[str]:
    """The fields that warnings of these kinds name; without kinds, those that any warning does."""
    return [
        w.field for w in target.warnings if w.field is not None and (not kinds or w.kind in kinds)
    ]


def has_few_failures(target: TargetResult) -> bool:
    return any(warning.kind == "few_failures" for warning in target.warnings)


def find_unbeaten(target: TargetResult) -> list[str]:
    """The baselines that score at least as well as the alert set."""
    if costs := target.costs:
        rivals = {
            "fixed_interval": costs.fixed_interval,
            "single_threshold": costs.single_threshold,
        }
        return [name for name, own in rivals.items() if own and own.total < costs.alerts.total]
    return [name for name, own in _list_baselines(target).items() if _score(own) >= _score(target)]


def _list_baselines(target: TargetResult) -> dict[str, FiringScores]:
    return {name: own for name, own in asdict(target.baselines).items() if own}


def _score(scores: FiringScores) -> float:
    """The F1 of the very counts that the sentences give."""
    return scores.f1 if scores.failure_f1 is None else scores.failure_f1


def _tell_warning(target: TargetResult) -> str:
    median = target.warning_time_median if target.has_horizon else None
    if not median:
        return ", with no advance warning"
    return f", typically {span_text(median, target.time_unit)} ahead"


def _tell_timeliness(target: TargetResult) -> Iterator[str]:
    if target.time_to_act is None:
        return
    in_time, least = target.failures_caught_in_time, span_text(target.time_to_act, target.time_unit)
    many = "All" if in_time and in_time == target.failures_caught else f"{in_time:,}"
    if target.is_no_warning:
        many = f"Only {many}" if in_time else "None"
        yield f"{many} of these came at least {least} ahead, so this is no warning."
    elif in_time:
        yield f"{many} of these came early enough to act, at least {least} ahead."
    if late := target.failures_caught_too_late:
        yield f"For {count_things(late, 'more failure')}, a rule fired only within the lead."


def _tell_left_out(target: TargetResult) -> Iterator[str]:
    left = target.left_out or LeftOut()
    reasons = {
        "while a machine was down": left.down,
        "during stops": left.stopped,
        "just after a start": left.settling,
        "in excluded periods": left.excluded,
        "before a repair that no failure preceded": left.cut_short,
        "within the lead": left.within_lead,
    }
    if parts := [f"{count:,} {reason}" for reason, count in reasons.items() if count]:
        yield f"These readings of the test were left out: {join_words(parts)}."
    if count := left.unobserved_failures:
        yield (
            f"The scores leave out {count_things(count, 'failure')} with no reading of a running "
            "machine in the horizon."
        )
    if names := left.entities_without_readings:
        yield f"There are no readings of {name_some(names[:_FIELDS_NAMED], len(names))}."
    if count := left.failures_without_end:
        yield f"No end is logged for {count_things(count, 'failure')}, and each counts as going on."


def _tell_cost(target: TargetResult) -> str:
    if not target.fp:
        return "raised no false alarm"
    if target.has_horizon:
        return f"raised false alarms that would have cost {_count_cost(target)}"
    return f"raised {_count_cost(target)} in {target.fp + target.tn:,} healthy readings"


def _count_cost(scores: FiringScores) -> str:
    if scores.false_visits is not None:
        return count_things(scores.false_visits, "needless visit")
    return count_things(scores.fp, "false alarm")


def _compare(target: TargetResult) -> str:
    titles = {"single_threshold": "the best single threshold", "always_fire": "always firing"}
    described = {
        name: f"{title} ({own.count_failures()[0]:,} caught, {_count_cost(own)})"
        for name, title in titles.items()
        if (own := _list_baselines(target).get(name))
    }
    unbeaten = [described.pop(name) for name in titles if name in find_unbeaten(target)]
    if unbeaten:
        return f"On balance that is no better than {' or '.join(unbeaten)}"
    return f"On balance that beats {' and '.join(described.values())}"


def _tell_doubt(target: TargetResult) -> str:
    if doubt := _find_doubt(target):
        return f", {'and' if find_unbeaten(target) else 'but'} {doubt}"
    if not find_unbeaten(target) and find_unproven(target):
        return ", but by so little that it may be luck"
    return ""


def _find_doubt(target: TargetResult) -> str:
    """The gravest one."""
    if leaks := list_suspects(target, *_LEAKS):
        return f"the score cannot be trusted: {_name(leaks)} may give the failure away"
    if list_suspects(target, "stopped_machine"):
        return "the score cannot be trusted: the rules see a machine that has stopped"
    if counters := list_suspects(target):
        return f"it may not hold: the rules use {_name(counters)} as an id or a clock"
    return "the test has too few failures to be sure" * has_few_failures(target)


def _name(fields: list[str]) -> str:
    names = list(map(repr, fields))
    if len(names) > _FIELDS_NAMED:
        names[_FIELDS_NAMED - 1 :] = [f"{len(names) - _FIELDS_NAMED + 1} other fields"]
    return join_words(names)
