"""A remine's process gives way to all other work, unless it would then never end."""

import asyncio
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import pytest

from qarma.stream.background import in_thread, until
from qarma.stream.remine import priority


def wait_with_a_family(parent):
    threading.Thread(target=parent.recv, daemon=True).start()
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE):
        parent.send("started")
        threading.Event().wait()


def list_classes(pid):
    family = [process := psutil.Process(pid), *process.children()]
    return [os.sched_getscheduler(thread.id) for own in family for thread in own.threads()]


@pytest.fixture
def snapshot():
    with Path(os.devnull).open() as file:
        yield file.fileno()


def may_leave_the_idle_class():
    code = "import os; os.nice(11); os.nice(-1)"
    return not subprocess.run([sys.executable, "-c", code], capture_output=True).returncode


def test_a_process_that_starves_leaves_the_idle_class_with_its_family(snapshot, monkeypatch):
    offered, lower = [1.0], priority._lower_priority
    monkeypatch.setattr(priority, "_lower_priority", lambda _: True)  # so that it starts quickly
    monkeypatch.setattr(priority, "_STARVING_SECONDS", 0.01)
    monkeypatch.setattr(priority, "_count_offered_seconds", lambda _: offered[0] * time.monotonic())

    async def run():
        async with priority.run_gently(wait_with_a_family, snapshot) as child:
            assert await in_thread(child.receive) == "started"
            family = [child.pid, psutil.Process(child.pid).children()[0].pid]
            assert list(map(lower, family)) == [may_leave_the_idle_class()] * 2
            assert list_classes(child.pid).count(os.SCHED_IDLE) == 2 * may_leave_the_idle_class()
            offered[0] = 0.0
            async with asyncio.timeout(60):
                await until(lambda: set(list_classes(child.pid)) == {os.SCHED_OTHER})
            assert os.getpriority(os.PRIO_PROCESS, child.pid) >= 10
        assert not psutil.pid_exists(child.pid)

    asyncio.run(run())


def test_without_the_right_to_leave_it_a_process_only_gets_a_low_priority(snapshot, monkeypatch):
    def only_raise(kind, pid, niceness, set_priority=os.setpriority):
        if niceness < os.getpriority(kind, pid):
            raise PermissionError
        set_priority(kind, pid, niceness)

    monkeypatch.setattr(os, "setpriority", only_raise)

    async def run():
        async with priority.run_gently(wait_with_a_family, snapshot) as child:
            assert os.sched_getscheduler(child.pid) == os.SCHED_OTHER
            assert os.getpriority(os.PRIO_PROCESS, child.pid) >= 10

    asyncio.run(run())


def test_the_time_of_its_children_counts_as_offered(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set())
    before = priority._count_offered_seconds(os.getpid()) - time.process_time()
    code = "import time\nwhile time.process_time() < 0.3: pass\nprint(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        child.stdout.readline()
        assert priority._count_offered_seconds(os.getpid()) - time.process_time() > before + 0.2
        child.communicate(b"\n")
