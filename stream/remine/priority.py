"""Has a remine's process give way to intake and alerts, without starving it.

A low priority is not enough: Linux still counts its core as busy, and has the worker and the broker
queue for another. In the idle class it runs only where nothing else would. On a machine that is
always busy it would then never end, so it is put there only if we may take it out again.
"""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

from qarma.core.base.subprocesses import Child
from qarma.stream.background import in_thread

_NICENESS, _MOST_NICENESS = 10, 18  # one more must be left, to try our rights with
_LEAST_SPARE = 0.3  # of a core: with less, the low priority would give the remine about as much
_STARVING_SECONDS = 1.0


@asynccontextmanager
async def run_gently(function: Callable[[Connection], None], snapshot: int) -> AsyncIterator[Child]:
    """The process ends with the block."""
    child = Child(function, "the remine process", share=[snapshot])
    # At once, since its imports take a second, and start threads that are to inherit this.
    watch = asyncio.create_task(_keep_fed(child.pid)) if _lower_priority(child.pid) else None
    try:
        yield child
    finally:
        if watch:
            watch.cancel()
            _leave_idle_class(child.pid)  # or it could take long even to die
        await in_thread(child.kill)


def _lower_priority(pid: int) -> bool:
    """Returns whether it is in the idle class."""
    niceness = min(os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS, _MOST_NICENESS)
    with suppress(OSError):
        # Lowering the niceness takes the same right as leaving the idle class.
        for own in (niceness + 1, niceness):
            os.setpriority(os.PRIO_PROCESS, pid, own)
        if Path(f"/proc/{pid}/task/{pid}/children").exists():
            os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
            return True
    return False


async def _keep_fed(pid: int) -> None:
    while True:
        before = _count_offered_seconds(pid)
        await asyncio.sleep(_STARVING_SECONDS)
        if _count_offered_seconds(pid) - before < _LEAST_SPARE * _STARVING_SECONDS:
            _leave_idle_class(pid)


def _leave_idle_class(pid: int) -> None:
    for process in _list_family(pid):
        for thread in _list_threads(process):
            with suppress(OSError):  # it has ended
                os.sched_setscheduler(int(thread.name), os.SCHED_OTHER, os.sched_param(0))


def _count_offered_seconds(pid: int) -> float:
    """The time in which our cores had nothing to do, or ran that process and its children."""
    ours, ticks = {f"cpu{number}" for number in os.sched_getaffinity(0)}, list[str]()
    for name, *own in map(str.split, _read(Path("/proc/stat")).splitlines()):
        ticks += own[3:5] if name in ours else []  # idle, and waiting for the disk
    for process in _list_family(pid):
        ticks += _read(Path(f"/proc/{process}/stat")).rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def _list_family(pid: int) -> Iterator[int]:
    yield pid
    for thread in _list_threads(pid):
        for child in _read(thread / "children").split():
            yield from _list_family(int(child))


def _list_threads(pid: int) -> list[Path]:
    try:
        return list(Path(f"/proc/{pid}/task").iterdir())
    except OSError:  # it has ended
        return []


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
