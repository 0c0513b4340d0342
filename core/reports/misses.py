"""The failures that a backtest missed, for its report."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.failures import Failures, judge_failures
from qarma.core.base.arrays import rank_names
from qarma.core.events.times import format_time
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.histories.targets import parse_target
from qarma.core.rules.wording import count_things, join_words

_MOST_LISTED = 500  # nobody reads more, and the report should stay small enough to mail
_MACHINES_NAMED = 5


class Misses(NamedTuple):
    summary: str
    rows: list[list[str]]  # the machine, the time and the reason of the latest


def list_misses(result: Backtest, number: int, options: DataOptions) -> Misses:
    """Of one target. They are the very failures that its score counts as missed."""
    test, fired = result.firings.histories, result.firings.targets
    outcomes = find_outcomes(test, parse_target(result.targets[number].target), options)
    failures = judge_failures(test.keys, outcomes, fired[number].by_rules, options)
    is_unusual = np.zeros(len(failures.time), np.bool_)
    if options.unusual:
        is_unusual = judge_failures(test.keys, outcomes, fired[-1].by_rules, options).is_caught
    names, missed = test.keys.entities, np.flatnonzero(~failures.is_caught)
    missed = missed[
        np.lexsort((rank_names(names)[failures.entity[missed]], -failures.time[missed]))
    ]
    rows = []
    for own in missed[:_MOST_LISTED].tolist():
        entity, time = names[failures.entity[own]], float(failures.time[own])
        if failures.is_too_late[own]:
            reason = "A rule fired too late, within the lead."
        elif result.find_round(entity, time).targets[number].rules:
            reason = "No rule warned of it."
        else:
            reason = "No rule had been learned."
        reason += " It was caught as unusual." * bool(is_unusual[own])
        rows.append(
            [entity, "no time" if math.isnan(time) else format_time(time, options.zone), reason]
        )
    return Misses(_summarize(failures, names), rows)


def _summarize(failures: Failures, names: list[str]) -> str:
    missed = Counter(names[code] for code in failures.entity[~failures.is_caught].tolist())
    if not missed:
        return "No failure was missed." if len(failures.time) else "The test holds no failure."
    said = (
        f"The rules missed {missed.total():,} of {count_things(len(failures.time), 'failure')} "
        f"in the test, on {count_things(len(missed), 'machine')}."
    )
    worst = sorted(missed.items(), key=lambda pair: (-pair[1], pair[0]))[:_MACHINES_NAMED]
    if len(missed) > 1 and (repeated := [f"{name} ({n:,})" for name, n in worst if n > 1]):
        said += f" They missed the most on {join_words(repeated)}."
    if missed.total() > _MOST_LISTED:
        said += f" Only {_MOST_LISTED} are listed, starting with the latest."
    return said
