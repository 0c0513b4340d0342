"""Routes and pages share one scan and one cache, and a page does not wait for slow work."""

import asyncio
from types import SimpleNamespace

import pytest

from qarma.core import QarmaError
from qarma.core.alerts.model import Model, Summary
from qarma.core.governance.corrections import DateAlert
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.decisions import Decision
from qarma.state.snapshot import Snapshot
from qarma.stream.queries import scanning
from qarma.stream.queries.cache import Query, QueryCache

MODEL = Model.blank()


def run(check):
    asyncio.run(asyncio.wait_for(check, 60))


def test_slow_work_goes_on_once_and_a_failure_is_not_hidden_by_an_old_result():
    async def check():
        cache, answers, runs = QueryCache(), asyncio.Queue(), []

        async def work():
            runs.append(None)
            if (answer := await answers.get()) is None:
                raise QarmaError("a shard is away")
            return answer

        async def latest(stamp):
            return await cache.latest(Query("key", work, stamp))

        async def wait_for_result(stamp, expected):
            answers.put_nowait(expected)
            while await latest(stamp) != expected:
                await asyncio.sleep(0.01)

        assert [await latest(1) for _ in range(3)] == [None] * 3
        await wait_for_result(1, "first")
        assert (await latest(1), len(runs)) == ("first", 1)
        assert await latest(2) == "first"
        await wait_for_result(2, "second")
        await wait_for_result(3, None)
        assert len(runs) == 3

    run(check())


def test_a_route_shares_a_pages_work_and_is_told_of_a_failure():
    async def check():
        cache, answers = QueryCache(), asyncio.Queue()

        async def work():
            if isinstance(answer := await answers.get(), Exception):
                raise answer
            return answer

        query = Query("key", work, 1)
        assert await cache.latest(query) is None
        answers.put_nowait(QarmaError("a shard is away"))
        with pytest.raises(QarmaError, match="away"):
            await cache.answer(query)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(cache.answer(query), 0.01)
        answers.put_nowait("counted")
        assert await cache.answer(query) == await cache.latest(query) == "counted"

    run(check())


class Store:
    """Stands in for the shards, the roster and the rules, and has a clock of its own."""

    def __init__(self, folder):
        self.folder, self.snapshots, self.events, self.effective = folder, [], 0, object()
        self.now, self.decided = 0.0, DecisionState()

    async def take_snapshot(self):
        self.now += 1
        self.snapshots.append(Snapshot(self.folder))
        return self.snapshots[-1]

    def gather_reports(self):
        return {0: SimpleNamespace(events=self.events, histories=0)}


def test_all_counts_read_one_scan_until_the_store_has_changed_and_it_has_rested(
    tmp_path, monkeypatch
):
    store, cache, counted = Store(tmp_path), QueryCache(), []
    monkeypatch.setattr(scanning, "time", SimpleNamespace(monotonic=lambda: store.now))

    async def check():
        scanner = scanning.Scanner(store, store, store)

        def count(scan):
            counted.append(scan)
            return store.snapshots.index(scan.snapshot)

        async def ask(key, model=MODEL):
            return await cache.answer(scanner.query(key, model, count))

        assert await asyncio.gather(*map(ask, "abab")) == [0] * 4 and len(counted) == 2
        store.events, store.now = 1, 9.9  # the scan took a second
        assert [await ask("a"), await ask("c")] == [0, 0]
        store.now = 10.1
        assert [await ask("a"), await ask("b")] == [1, 1]
        store.now = 1000
        assert await ask("a") == 1

        # A remine, a decision, a trial and other settings wait for no rest.
        store.effective = object()
        assert await ask("a") == 2
        assert [await scanner.count_now(MODEL, count), await ask("a")] == [3, 3]
        assert await ask("a", Model(Summary(options={"target": ["x"]}), MODEL.rules, [])) == 4
        assert await ask("a") == 5
        store.decided.apply(Decision("d", 0, DateAlert("an alert", None)))
        assert await ask("a") == 6

    run(check())
    assert [snapshot.file.closed for snapshot in store.snapshots] == [True] * 6 + [False]
    store.snapshots[-1].close()
