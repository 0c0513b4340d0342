"""Has a remine's process give way to intake and alerts, without starving it.

A low priority is not enough: Linux still counts its core as busy, and has the worker and the broker
queue for another. In the idle class it runs only where nothing else would. On a machine that is
always busy it would then never end, and it may not leave that class, so it is started anew.
"""

import asyncio
import math
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from qarma.core.base.errors import QarmaError
from qarma.core.base.subprocesses import Child
from qarma.stream.background import in_thread
from qarma.stream.shards.access import ShardUnavailable

_NICENESS = 10
_LEAST_SPARE = 0.1  # of a core: about what that niceness would get
_GLANCE_SECONDS, _GLANCES = 0.05, 10  # before the start, for a core that has time to spare
_STARVING_SECONDS = 5.0  # longer than a burst of events
_WARY_SECONDS = 3600  # after that; or the processes of several workers could starve in turns


class Launcher:
    def __init__(self) -> None:
        self._starved_at = -math.inf

    @asynccontextmanager
    async def run(
        self, function: Callable[[Connection], None], snapshot: int
    ) -> AsyncIterator[Child]:
        """The process ends with the block."""
        started = time.monotonic()
        may_idle = started - self._starved_at > _WARY_SECONDS and await _finds_spare_core()
        child = Child(function, "the remine process", share=[snapshot])
        # At once, since its imports take a second, and start threads that are to inherit this.
        is_idle = _lower_priority(child.pid, may_idle)
        watch = asyncio.create_task(self._end_if_starving(child)) if is_idle else None
        try:
            yield child
        except QarmaError:
            if self._starved_at > started:
                raise ShardUnavailable("all cores are busy, so it starts again") from None
            raise
        finally:
            if watch:
                watch.cancel()
            await in_thread(child.kill)  # at its low priority, it may be slow to end

    async def _end_if_starving(self, child: Child) -> None:
        with suppress(OSError):  # it has ended
            while await _is_offered_a_core(_STARVING_SECONDS, child.pid):
                pass
            self._starved_at = time.monotonic()
            await in_thread(child.kill)


def _lower_priority(pid: int, may_idle: bool) -> bool:
    """Returns whether it is in the idle class."""
    try:
        os.setpriority(os.PRIO_PROCESS, pid, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)
        if may_idle:
            os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
    except OSError:  # a sandbox may forbid it
        return False
    return may_idle


async def _finds_spare_core() -> bool:
    with suppress(OSError):
        for _ in range(_GLANCES if hasattr(os, "SCHED_IDLE") else 0):
            if await _is_offered_a_core(_GLANCE_SECONDS):
                return True
    return False


async def _is_offered_a_core(seconds: float, pid: int | None = None) -> bool:
    before = _count_spare_seconds(pid)
    await asyncio.sleep(seconds)
    return _count_spare_seconds(pid) - before >= _LEAST_SPARE * seconds


def _count_spare_seconds(pid: int | None) -> float:
    """The time in which our cores had nothing to do, or ran that process."""
    ours = {f"cpu{number}" for number in os.sched_getaffinity(0)}
    lines = map(str.split, Path("/proc/stat").read_text().splitlines())
    ticks = [tick for name, *own in lines if name in ours for tick in own[3:5]]  # idle, and iowait
    if pid:
        ticks += Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
