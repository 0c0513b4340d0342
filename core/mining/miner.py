"""Finds the rules: runs each search's tasks, and joins what they yield."""

from contextlib import closing
from functools import partial

import numpy as np

from qarma.core.base.progress import Progress
from qarma.core.mining.assembly import assemble_rules
from qarma.core.mining.baskets import is_sparse
from qarma.core.mining.budget import Budget
from qarma.core.mining.levels import Levels, PlainBaskets, Search
from qarma.core.mining.problem import Legend, Problem, build_problem
from qarma.core.mining.rounds import search_in_rounds
from qarma.core.mining.runners import Job
from qarma.core.mining.sparse_tasks import SparseSearcher, estimate_extra_bytes, list_contents
from qarma.core.mining.tasks import Harvest, Searcher, Task, plan
from qarma.core.mining.workers import count_workers, run_tasks
from qarma.core.rules.arrays import Consequent, RuleArrays


def follow(before: int, count: int, budget: Budget, progress: Progress | None) -> Progress:
    """Watch the time and pass on the progress of one of `count` searches."""
    shown = 0.0

    def report(share: float) -> None:
        nonlocal shown
        budget.check_time((before + share) / count)
        shown = max(shown, (before + share) / count)  # a search may start over
        if progress:
            progress(shown)

    return report


def search_problem(
    problem: Problem, legend: Legend, target: int, budget: Budget, report: Progress
) -> RuleArrays:
    harvests = _run_tasks(problem, partial(Searcher, problem), budget, report)
    return _join_harvests(problem, legend, harvests, target)


def make_rules(legend: Legend, harvest: Harvest, consequents: list[Consequent]) -> RuleArrays:
    return assemble_rules(legend, [harvest], consequents, threads=1)


def find_rules(search: Search, budget: Budget, report: Progress) -> RuleArrays:
    if isinstance(search, PlainBaskets):
        rules = search_in_rounds(search, budget, report)
        if rules is not None:
            return rules
        search = search.to_levels()
    problem, legend = build_problem(search, budget)
    harvests = _run_tasks(problem, _choose_job(search, problem, budget), budget, report)
    return _join_harvests(problem, legend, harvests, search.target)


def _choose_job(levels: Levels, problem: Problem, budget: Budget) -> Job[Task, Harvest]:
    rows = [item.rows for item in levels.items.values()]
    counts = np.array([len(of_item) for of_item in rows], np.int64)
    # A target's positives come first in each bit vector, which does for it what lists would do.
    if levels.positive is None and is_sparse(
        len(levels.histories), counts, partial(np.concatenate, rows), has_values=True
    ):
        extra = estimate_extra_bytes(levels, problem, count_workers(budget.options))
        if budget.try_to_reserve(extra):
            return partial(SparseSearcher, problem, list_contents(levels, problem.lattice))
    return partial(Searcher, problem)


def _run_tasks(
    problem: Problem, job: Job[Task, Harvest], budget: Budget, report: Progress
) -> dict[Task, Harvest]:
    tasks, harvests = plan(problem, count_workers(budget.options)), {}
    with closing(run_tasks(job, tasks, budget.options)) as results:
        for result in results:
            if result:
                harvests[result[0]] = result[1]
                budget.add_rules(len(result[1].level))
            report(len(harvests) / len(tasks))
    return harvests


def _join_harvests(
    problem: Problem, legend: Legend, harvests: dict[Task, Harvest], target: int
) -> RuleArrays:
    """Order the rules by consequent item, then by confidence and count, the highest first."""
    by_goal: dict[int, list[Harvest]] = {}
    for task in sorted(harvests):
        by_goal.setdefault(task.goal, []).append(harvests.pop(task))
    ordered = []
    for goal in list(by_goal):
        parts = by_goal.pop(goal)
        ordered.append(parts[0] if len(parts) == 1 else Harvest.concat(parts).best_first())
    counts = np.bitwise_count(problem.goal_bits).sum(axis=1).tolist()
    consequents = [
        Consequent(condition, count, problem.criteria.total, target)
        for condition, count in zip(legend.consequents, counts, strict=True)
    ]
    return assemble_rules(legend, ordered, consequents, count_workers(problem.limits))
