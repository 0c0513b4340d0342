"""A target's scores in two plain sentences: what the rules did, and whether that is any good."""

from typing import Any

from qarma.core.rules.wording import span_text

Scores = dict[str, Any]

_LEAKS = ("repeats_target", "only_at_failure")
_FIELDS_NAMED = 3


def state_result(target: Scores) -> tuple[str, str]:
    caught, failures = count_failures(target)
    if not has_tested_rules(target):
        return (
            f"No alert rule was learned, so the test caught 0 of {_count(failures, 'failure')}.",
            f"The reason is: {find_reason(target)}.",
        )
    if not failures:
        return (
            f"The test holds no failure to catch, and the alert rules {_tell_cost(target)}.",
            "So it cannot show whether the rules are any good.",
        )
    return (
        f"The alert rules caught {caught:,} of {_count(failures, 'failure')} in the test"
        f"{_tell_warning(target) if caught else ''}, and {_tell_cost(target)}.",
        f"{_compare(target)}{_tell_doubt(target)}.",
    )


def has_tested_rules(target: Scores) -> bool:
    return any(tested["rules"] for tested in target.get("folds", [target]))


def find_reason(target: Scores) -> str:
    """Why there are no alert rules."""
    messages = (each["message"] for each in [target, *target.get("folds", ())])
    return str(next(filter(None, messages), "no rule did well enough"))


def count_failures(scores: Scores) -> tuple[int, int]:
    """Those caught, and all. Without a horizon, each positive history is a failure."""
    if _has_horizon(scores):
        return scores["failures_caught"], scores["failures"]
    return scores["tp"], scores["tp"] + scores["fn"]


def list_suspects(target: Scores, *kinds: str) -> list[str]:
    """The fields that warnings of these kinds name; without kinds, those that any warning does."""
    named = [warning for warning in target["warnings"] if warning["field"] is not None]
    return [warning["field"] for warning in named if not kinds or warning["kind"] in kinds]


def has_few_failures(target: Scores) -> bool:
    return any(warning["kind"] == "few_failures" for warning in target["warnings"])


def find_unbeaten(target: Scores) -> list[str]:
    """The baselines that score at least as well as the alert set."""
    measure, baselines = _choose_measure(target), target["baselines"]
    return [name for name, own in baselines.items() if own and own[measure] >= target[measure]]


def _has_horizon(scores: Scores) -> bool:
    return "false_visits" in scores


def _choose_measure(target: Scores) -> str:
    """The F1 of the very counts that the sentences give."""
    return "failure_f1" if _has_horizon(target) else "f1"


def _tell_warning(target: Scores) -> str:
    median = target["warning_time_median"] if _has_horizon(target) else None
    if not median:
        return ", with no advance warning"
    return f", typically {span_text(median, target['time_unit'])} ahead"


def _tell_cost(target: Scores) -> str:
    if not target["fp"]:
        return "raised no false alarm"
    if _has_horizon(target):
        return f"raised false alarms that would have cost {_count_cost(target)}"
    return f"raised {_count_cost(target)} in {target['fp'] + target['tn']:,} healthy rows"


def _count_cost(scores: Scores) -> str:
    if _has_horizon(scores):
        return _count(scores["false_visits"], "needless visit")
    return _count(scores["fp"], "false alarm")


def _compare(target: Scores) -> str:
    titles = {"single_threshold": "the best single threshold", "always_fire": "always firing"}
    described = {
        name: f"{title} ({count_failures(own)[0]:,} caught, {_count_cost(own)})"
        for name, title in titles.items()
        if (own := target["baselines"][name])
    }
    unbeaten = [described.pop(name) for name in titles if name in find_unbeaten(target)]
    if unbeaten:
        return f"On balance that is no better than {' or '.join(unbeaten)}"
    return f"On balance that beats {' and '.join(described.values())}"


def _tell_doubt(target: Scores) -> str:
    """The gravest one."""
    link = ", and" if find_unbeaten(target) else ", but"
    if leaks := list_suspects(target, *_LEAKS):
        return f"{link} the score cannot be trusted: {_name(leaks)} may give the failure away"
    if counters := list_suspects(target):
        return f"{link} it may not hold: the rules use {_name(counters)} as an id or a clock"
    if has_few_failures(target):
        return f"{link} the test has too few failures to be sure"
    measure = _choose_measure(target)
    rival = max(own[measure] for own in target["baselines"].values() if own)
    interval = target["interval"][measure]
    if not find_unbeaten(target) and interval and rival >= interval[0]:
        return ", but by so little that it may be luck"
    return ""


def _name(fields: list[str]) -> str:
    names = list(map(repr, fields))
    if len(names) > _FIELDS_NAMED:
        names[_FIELDS_NAMED - 1 :] = [f"{len(names) - _FIELDS_NAMED + 1} other fields"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
