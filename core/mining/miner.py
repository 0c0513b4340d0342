"""Mines histories: prepares each search, runs its tasks, and joins their rules."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from qarma.core.base.arrays import Floats, Ints, compact, offsets
from qarma.core.base.kernels import kernel
from qarma.core.histories.outcomes import Outcomes, alert_target, has_levels, outcomes, why_unseen
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target
from qarma.core.mining.budget import Budget
from qarma.core.mining.pool import available_cores, run_locally
from qarma.core.mining.problem import Legend, Problem, prepare
from qarma.core.mining.tasks import Harvest, Task, plan
from qarma.core.mining.thresholds import Criteria
from qarma.core.options import Options
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition

Progress = Callable[[float], None]  # hears the share of the search that is done


@dataclass(frozen=True)
class Mined:
    rules: RuleArrays
    notices: list[str]


def mine_histories(
    histories: Histories, options: Options, progress: Progress | None = None
) -> Mined:
    """Find the rules for each target in turn or, without targets, for every item."""
    budget, parts = Budget(options), []
    notices: list[str] = []
    targets: tuple[Target | None, ...] = options.target or (None,)
    for number, target in enumerate(targets):

        def report(share: float, number: int = number) -> None:
            budget.check_time((number + share) / len(targets))
            if progress:
                progress((number + share) / len(targets))

        population, aim, by_level = histories, None, False
        if target is not None:
            if unseen := why_unseen(histories, target, options):
                notices.append(unseen)
                continue
            by_level = has_levels(histories, target, options)
            aim = outcomes(histories, alert_target(histories, target, options), options)
            population, aim = _known(histories, aim, options, notices)
        if not len(population):
            continue
        criteria = Criteria.settle(options, len(population), aim.positive if aim else None)
        problem, legend = prepare(population, criteria, budget, aim, by_level)
        notices += _thinning_notice(legend.thinned)
        harvests = _run(problem, budget, report)
        parts.append(_join(problem, legend, harvests, -1 if target is None else number))
    return Mined(RuleArrays.concat(parts), list(dict.fromkeys(notices)))


def _known(
    histories: Histories, aim: Outcomes, options: Options, notices: list[str]
) -> tuple[Histories, Outcomes]:
    if aim.known.all():
        return histories, aim
    hint = "" if options.horizon else "; --unlabelled healthy would count them"
    notices.append(
        f"{aim.target}: left out {(~aim.known).sum():,} of {len(histories):,} histories, whose "
        f"outcome is not known{hint}"
    )
    known = aim.known
    return histories.take(known), replace(aim, positive=aim.positive[known], known=known[known])


def _thinning_notice(thinned: dict[str, int]) -> list[str]:
    def some(names: list[str]) -> str:
        return ", ".join(sorted(names)[:5]) + (", ..." if len(names) > 5 else "")

    parts = []
    if kept := {name: levels for name, levels in thinned.items() if levels}:
        least, most = min(kept.values()), max(kept.values())
        span = most if least == most else f"between {least} and {most}"
        parts.append(f"thinned {len(kept):,} column(s) to {span} levels ({some(list(kept))})")
    if dropped := [name for name in thinned if name not in kept]:
        parts.append(
            f"left out {len(dropped):,} column(s) that tell least of the target ({some(dropped)})"
        )
    advice = "counts are exact, and --levels all searches every level"
    return ["; ".join([*parts, advice])] if parts else []


def _run(problem: Problem, budget: Budget, report: Progress) -> dict[Task, Harvest]:
    options = problem.criteria.options
    workers = options.workers or available_cores()
    tasks = plan(problem, workers)
    if options.scheduler:
        from qarma.core.mining.cluster import run_on_cluster  # Dask is optional

        results = run_on_cluster(problem, tasks, options.scheduler)
    else:
        results = run_locally(problem, tasks, min(workers, len(tasks)))
    harvests = {}
    with closing(results):
        for result in results:
            if result:
                harvests[result[0]] = result[1]
                budget.add_rules(len(result[1].level))
            report(len(harvests) / len(tasks))
    return harvests


def _join(
    problem: Problem, legend: Legend, harvests: dict[Task, Harvest], target: int
) -> RuleArrays:
    """Order the rules by consequent item, then by confidence and count, the highest first."""
    by_goal: dict[int, list[Harvest]] = {}
    for task in sorted(harvests):
        by_goal.setdefault(task.goal, []).append(harvests.pop(task))
    ordered = [Harvest(*[np.zeros(0, np.int32)] * 5)]
    for goal in list(by_goal):
        parts = by_goal.pop(goal)
        own = parts[0] if len(parts) == 1 else Harvest.concat(parts).best_first()
        ordered.append(own._replace(level=own.level + int(problem.goal_levels[goal])))
    level, hits, fired, lengths, terms = Harvest.concat(ordered)
    del ordered
    counts = np.bitwise_count(problem.goal_bits).sum(axis=1).tolist()
    consequents = [
        Consequent(condition, count, problem.criteria.total, target)
        for condition, count in zip(legend.consequents, counts, strict=True)
    ]
    conditions, beyond, starts, terms = _intervals(legend, offsets(lengths), terms)
    return RuleArrays(conditions, beyond, consequents, starts, terms, level, hits, fired)


def _intervals(
    legend: Legend, starts: Ints, terms: Ints
) -> tuple[list[Condition], Floats, Ints, Ints]:
    """Make one condition of a lower bound and the upper bound that follows it on its attribute."""
    columns: dict[tuple[str, str | None], int] = {}
    column = np.array([columns.setdefault(t[:2], len(columns)) for t in legend.terms], np.int32)
    width = len(legend.terms)
    starts, terms, at, codes = _pair_up(starts, terms, column)
    pairs = np.unique(codes)
    terms[at] = width + np.searchsorted(pairs, codes)
    sides = [(n, n) for n in range(width)] + [divmod(code, width) for code in pairs.tolist()]
    sides, terms = compact(sides, terms)
    conditions = [
        legend.terms[lower]._replace(max=legend.terms[upper].max) for lower, upper in sides
    ]
    beyond = legend.beyond[np.array(sides, np.int64).reshape(-1, 2)]
    return conditions, beyond, starts, terms


@kernel
def _pair_up(starts: Ints, terms: Ints, column: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """Drop, in place, each term on the column of the one before. Lists where, and both terms."""
    at, codes, used, start = [0][:0], [0][:0], 0, 0
    for rule in range(1, len(starts)):
        for index in range(start, starts[rule]):
            if index > start and column[terms[index]] == column[terms[used - 1]]:
                at.append(used - 1)
                codes.append(int(terms[used - 1]) * len(column) + terms[index])
            else:
                terms[used] = terms[index]
                used += 1
        start, starts[rule] = starts[rule], used
    return starts, terms[:used], np.array(at), np.array(codes)
