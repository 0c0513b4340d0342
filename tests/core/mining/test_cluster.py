"""Mining on a real Dask scheduler and workers."""

import subprocess
from contextlib import ExitStack

import numpy as np
import pytest
from distributed import Client

from qarma.core import BudgetError, mine
from qarma.core.generators.baskets import draw_purchases
from qarma.core.mining.tallies import adding
from tests.support import plant
from tests.support.cluster import Cluster
from tests.support.commands import QARMA, qarma, write_events
from tests.support.service import Topics
from tests.support.waiting import wait_for

RNG = np.random.default_rng(0)
RATINGS = np.column_stack(
    [np.arange(120_000) // 40, RNG.zipf(1.2, 120_000) % 300, RNG.integers(1, 6, 120_000)]
)
OPTIONS = {
    "columns": ["entity", "item", "rating"],
    "support": 0.004,
    "confidence": 0.7,
    "keep": "widest",
}


@pytest.fixture
def cluster(compiled, tmp_path):
    with ExitStack() as processes:
        yield Cluster(processes, tmp_path)


def test_the_same_rules_while_workers_come_and_go(cluster):
    expected = list(mine(RATINGS, **OPTIONS))
    assert list(mine(RATINGS, **OPTIONS, scheduler=cluster.address)) == expected
    assert len(expected) > 1000

    def replace_all_workers(share):
        if share > 0 and cluster.workers:
            assert share < 0.9
            while cluster.workers:
                cluster.workers.pop().kill()
            cluster.add_worker()

    disturbed = mine(RATINGS, **OPTIONS, scheduler=cluster.address, progress=replace_all_workers)
    assert list(disturbed) == expected
    with pytest.raises(BudgetError):
        mine(RATINGS, **OPTIONS, scheduler=cluster.address, max_rules=10)


def test_coded_pieces_are_spread_over_the_workers(cluster, monkeypatch):
    monkeypatch.setattr(adding, "_WORDS_FOR_DASK", 2)
    events, options = plant.readings(4000), {**plant.OPTIONS, "sample": 500, "confidence": 0.1}
    expected = list(mine(events, **options))
    assert list(mine(events, **options, scheduler=cluster.address)) == expected
    with Client(cluster.address) as client:
        done = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert len(expected) > 50 and len(done) == 2 and min(done) > 3


def test_sparse_baskets(cluster, treat_as_sparse):
    treat_as_sparse(True)
    purchases = np.column_stack(draw_purchases(baskets=2000, items=500))
    for width in (2, 3):
        options = {"columns": ["entity", "item", "quantity"][:width], "support": 0.004}
        expected = list(mine(purchases[:, :width], **options))
        assert list(mine(purchases[:, :width], **options, scheduler=cluster.address)) == expected
        assert len(expected) > 100


def test_a_killed_clients_data_is_removed(cluster, tmp_path):
    np.savetxt(ratings := tmp_path / "ratings.csv", RATINGS, "%d", ",")
    flags = ["--columns", "entity,item,rating", "--support", "0.002", "--confidence", "0.3"]
    command = [*QARMA, "mine", ratings, *flags, "--scheduler", cluster.address]
    with Client(cluster.address) as client:

        def ours():
            on_workers = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
            on_scheduler = client.run_on_scheduler(
                lambda dask_scheduler: [*dask_scheduler.plugins, *dask_scheduler.worker_plugins]
            )
            return [
                [name for name in own if "qarma" in name] for own in (on_scheduler, *on_workers)
            ]

        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as miner:
            try:
                wait_for(lambda: all(ours()), "the data to arrive")
                assert miner.poll() is None
            finally:
                miner.kill()
        wait_for(lambda: not any(ours()), "the data to go")


def test_the_service_and_a_backtest_until_the_scheduler_is_gone(
    cluster, embedded, services, tmp_path
):
    service = services(Topics(embedded), *plant.FLAGS, "--scheduler", cluster.address).start()
    service.topics.send(events := plant.readings(600))
    service.remine()
    backtest = ["backtest", write_events(tmp_path / "past.jsonl", events), *plant.FLAGS]
    remote = qarma(*backtest, "--scheduler", cluster.address).stdout
    # The proposed next command repeats the flags that were given.
    assert remote == qarma(*backtest).stdout.replace(
        " --folds", f" --scheduler {cluster.address} --folds"
    )

    cluster.scheduler.kill()
    service.topics.send(events[:1])
    request = service.request_remine()
    unreachable = "cannot reach the Dask scheduler"
    assert unreachable in qarma(*backtest, "--scheduler", cluster.address, status=2).stderr
    remine = service.wait_for(lambda status: status["remine"]["answered"] >= request)["remine"]
    assert unreachable in remine["error"] and service.rules() == plant.expected_rules(events)
