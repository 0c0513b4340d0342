"""The remines of a walk forward: when they come, and how each one's rules did until the next."""

from collections.abc import Sequence

import numpy as np

from qarma.core.alerts.scoring.backtest import Backtest
from qarma.core.alerts.scoring.fleet_scores import list_answers
from qarma.core.alerts.scoring.results import Step
from qarma.core.base.arrays import Floats
from qarma.core.base.errors import InputError
from qarma.core.events.times import time_json
from qarma.core.histories.options import DataOptions
from qarma.core.histories.outcomes import find_outcomes
from qarma.core.histories.targets import parse_target
from qarma.core.rules.arrays import RuleArrays

_STRAYS = 0.001  # of the times at each end, which a wrong clock may have put years away


def list_remines(time: Floats, count: int, start: float | None) -> list[float]:
    """Even steps of time, each moved on to a history. Without a `start`, it first waits a step."""
    times = np.sort(time[~np.isnan(time)])
    if not len(times) or times[0] == times[-1]:
        raise InputError("--walk-forward needs times that differ: name their field with --time")
    if start is not None and not times[0] < start <= times[-1]:
        side = "train" if start <= times[0] else "test"
        raise InputError(f"the split by time leaves nothing to {side} on; change it")
    first, last = np.quantile(times, [_STRAYS, 1 - _STRAYS], method="nearest")
    begin = first + (last - first) / (count + 1) if start is None else start
    wanted = np.linspace(begin, max(last, begin), min(count, len(times)), endpoint=False)
    rows = np.searchsorted(times, wanted).clip(np.searchsorted(times, times[0], "right"))
    cuts: list[float] = np.unique(times[rows]).tolist()
    return cuts


def add_steps(
    run: Backtest, parts: Sequence[Backtest], cuts: list[float], options: DataOptions
) -> Backtest:
    """A failure counts for the stretch in which it came, whichever rules had warned of it."""
    test, horizon = run.firings.histories, options.horizon
    for number, result in enumerate(run.targets[: len(options.target)]):
        outcomes = find_outcomes(test, parse_target(result.target), options)
        fired, entity, time = run.firings.targets[number].by_rules, *test.keys[1:3]
        _, answered_at, is_right = list_answers(entity, time, outcomes, fired, horizon)
        failed_at = outcomes.occurrences[1] if horizon else time[outcomes.positive]
        answers, caught, failures = (
            np.histogram(own, [-np.inf, *cuts[1:], np.inf])[0].tolist()
            for own in (answered_at, answered_at[is_right], failed_at)
        )
        before = RuleArrays.concat([])
        for step, (cut, part) in enumerate(zip(cuts, parts, strict=True)):
            own = part.model.alert_sets[number]
            changes = len(own.rules.without(before)), len(before.without(own.rules))
            counts = failures[step], caught[step], answers[step] - failures[step]
            sizes, before = (part.trained_on, part.tested_on, len(own.rules)), own.rules
            result.steps.append(Step(time_json(cut), *sizes, *changes, *counts, own.message))
    return run._replace(steps=len(parts))
