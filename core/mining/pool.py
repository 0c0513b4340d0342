"""Runs tasks on this machine's cores.

The calling process is the first worker, and each other worker is a process that maps one copy of
the problem. Starting one costs a second, more than most searches take. So threads, whose kernels
run without the GIL, do those workers' tasks until a search has proved long.
"""

import queue
import threading
import time
from collections.abc import Sequence

import numpy as np

from qarma.core.base.arrays import Ints
from qarma.core.mining.processes import SharedJob, WorkerProcess
from qarma.core.mining.runners import Job, Result, Results, Task

# Of all workers together. Two threads seldom wait for the GIL, but the more there are, the sooner
# processes repay their start.
SECONDS_BEFORE_PROCESSES = 24
TICK = 0.1  # seconds between looks at the budget and at the workers


def run_locally(
    job: Job[Task, Result], tasks: Sequence[Task], workers: int
) -> Results[Task, Result]:
    """Yield the results as they come. Closing the generator stops all work."""
    todo: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
    done: queue.SimpleQueue[tuple[Task, Result] | BaseException] = queue.SimpleQueue()
    for task in [*tasks, *[None] * workers]:
        todo.put(task)
    stop = np.zeros(1, np.int64)
    processes: list[WorkerProcess] = []

    def work(number: int, stop: Ints) -> None:
        try:
            run = job(stop)
            while not stop[0] and (task := todo.get()):
                ready = number < len(processes) and processes[number].is_ready()
                done.put((task, processes[number].run(task) if ready else run(task)))
        except BaseException as error:
            done.put(error)

    threads = [threading.Thread(target=work, args=(n, stop), daemon=True) for n in range(workers)]
    started, finished = time.monotonic(), 0
    try:
        for thread in threads:
            thread.start()
        while finished < len(tasks):
            is_long = (time.monotonic() - started) * workers >= SECONDS_BEFORE_PROCESSES
            if is_long and workers > 1 and not processes and 2 * finished < len(tasks):
                shared = SharedJob(job)
                with shared.file:
                    processes.extend(WorkerProcess(shared) for _ in range(workers - 1))
            try:
                result = done.get(timeout=TICK)
            except queue.Empty:
                for process in processes:
                    process.check()
                yield None
                continue
            if isinstance(result, BaseException):
                raise result
            finished += 1
            yield result
    finally:
        stop[0] = 1
        for process in processes:
            process.kill()
        for thread in threads:
            thread.join(timeout=1)  # one that is still compiling cannot see the flag
