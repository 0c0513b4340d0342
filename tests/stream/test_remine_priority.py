"""A remine's process gives way to all other work, unless it would then never end."""

import asyncio
import os
import threading
import time

import pytest

from qarma.core.base.errors import QarmaError
from qarma.stream.background import in_thread
from qarma.stream.remine import priority
from qarma.stream.shards.access import ShardUnavailable


class WaitingChild:
    pid = os.getpid()

    def __init__(self, *_, **__):
        self.killed = threading.Event()
        self.kill = self.killed.set

    def receive(self, seconds):
        if self.killed.wait(seconds):
            raise QarmaError("it was killed")


@pytest.fixture
def in_idle_class(monkeypatch):
    """For each process that is started, whether it is."""
    started = []
    monkeypatch.setattr(priority, "Child", WaitingChild)
    monkeypatch.setattr(priority, "_lower_priority", lambda _, idle: started.append(idle) or idle)
    monkeypatch.setattr(priority, "_STARVING_SECONDS", 0.01)
    monkeypatch.setattr(priority, "_GLANCE_SECONDS", 0.001)
    return started


def remine(launcher, seconds=0.05):
    async def run():
        async with launcher.run(print, 0) as child:
            await in_thread(child.receive, seconds)
        assert child.killed.is_set()

    asyncio.run(run())


@pytest.mark.parametrize("spare", [0, 1])
def test_it_is_in_the_idle_class_only_if_a_core_has_time(in_idle_class, monkeypatch, spare):
    monkeypatch.setattr(priority, "_count_spare_seconds", lambda _: spare * time.monotonic())
    remine(priority.Launcher())
    assert in_idle_class == [bool(spare)]


def test_one_that_starves_starts_again_outside_the_idle_class(in_idle_class, monkeypatch):
    monkeypatch.setattr(priority, "_count_spare_seconds", lambda pid: time.monotonic() * (not pid))
    launcher = priority.Launcher()
    with pytest.raises(ShardUnavailable, match="all cores are busy"):
        remine(launcher, 60)
    for _ in range(2):
        remine(launcher)
    monkeypatch.setattr(priority, "_WARY_SECONDS", 0)
    with pytest.raises(ShardUnavailable, match="all cores are busy"):
        remine(launcher, 60)
    assert in_idle_class == [True, False, False, True]


def test_the_time_of_the_process_counts_as_offered():
    deadline = time.process_time() + 0.05
    while time.process_time() < deadline:
        pass
    idle = priority._count_spare_seconds(None)
    own = priority._count_spare_seconds(os.getpid()) - idle
    assert own >= time.process_time() / 2
