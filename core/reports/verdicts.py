"""A target's scores in two plain sentences: what the rules did, and whether that is any good."""

from msgspec.structs import asdict

from qarma.core.alerts.scoring.results import FiringScores, TargetResult
from qarma.core.rules.wording import count_things, join_words, span_text

_LEAKS = ("repeats_target", "only_at_failure")
_FIELDS_NAMED = 3  # more would bury the verdict


def state_result(target: TargetResult) -> tuple[str, str]:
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
        f"{_compare(target)}{_tell_doubt(target)}.",
    )


def has_tested_rules(target: TargetResult) -> bool:
    return any(fold.rules for fold in target.folds) if target.folds else bool(target.rules)


def find_reason(target: TargetResult) -> str:
    """Why there are no alert rules."""
    messages = (each.message for each in [target, *target.folds])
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


def _tell_cost(target: TargetResult) -> str:
    if not target.fp:
        return "raised no false alarm"
    if target.has_horizon:
        return f"raised false alarms that would have cost {_count_cost(target)}"
    return f"raised {_count_cost(target)} in {target.fp + target.tn:,} healthy rows"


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
    """The gravest one."""
    link = ", and" if find_unbeaten(target) else ", but"
    if leaks := list_suspects(target, *_LEAKS):
        return f"{link} the score cannot be trusted: {_name(leaks)} may give the failure away"
    if counters := list_suspects(target):
        return f"{link} it may not hold: the rules use {_name(counters)} as an id or a clock"
    if has_few_failures(target):
        return f"{link} the test has too few failures to be sure"
    rival = max(map(_score, _list_baselines(target).values()))
    interval = target.interval.failure_f1 if target.has_horizon else target.interval.f1
    if not find_unbeaten(target) and interval and rival >= interval[0]:
        return ", but by so little that it may be luck"
    return ""


def _name(fields: list[str]) -> str:
    names = list(map(repr, fields))
    if len(names) > _FIELDS_NAMED:
        names[_FIELDS_NAMED - 1 :] = [f"{len(names) - _FIELDS_NAMED + 1} other fields"]
    return join_words(names)
