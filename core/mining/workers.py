"""Hands tasks to this machine's cores or to a Dask cluster, as the options say."""

import os
from collections.abc import Sequence

from qarma.core.mining.options import BudgetOptions
from qarma.core.mining.pool import run_locally
from qarma.core.mining.runners import Job, Result, Results, Task


def count_workers(options: BudgetOptions) -> int:
    if hasattr(os, "sched_getaffinity"):
        return options.workers or len(os.sched_getaffinity(0))
    return options.workers or os.cpu_count() or 1


def run_tasks(
    job: Job[Task, Result], tasks: Sequence[Task], options: BudgetOptions
) -> Results[Task, Result]:
    if options.scheduler:
        from qarma.core.mining.cluster import run_on_cluster  # Dask is optional

        return run_on_cluster(job, tasks, options.scheduler)
    return run_locally(job, tasks, min(count_workers(options), len(tasks)))
