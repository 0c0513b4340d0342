"""Mining on a real Dask scheduler and workers."""

from contextlib import ExitStack

import numpy as np
import pytest

from qarma.core import BudgetError, mine
from tests.support import plant
from tests.support.cluster import Cluster
from tests.support.commands import qarma, write_events
from tests.support.service import Topics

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


def test_the_service_and_a_backtest_until_the_scheduler_is_gone(
    cluster, embedded, services, tmp_path
):
    service = services(Topics(embedded), *plant.FLAGS, "--scheduler", cluster.address).start()
    service.topics.send(events := plant.readings(600))
    service.remine()
    backtest = ["backtest", write_events(tmp_path / "past.jsonl", events), *plant.FLAGS]
    assert qarma(*backtest, "--scheduler", cluster.address).stdout == qarma(*backtest).stdout

    cluster.scheduler.kill()
    request = service.request_remine()
    unreachable = "cannot reach the Dask scheduler"
    assert unreachable in qarma(*backtest, "--scheduler", cluster.address, status=2).stderr
    remine = service.wait_for(lambda status: status["remine"]["answered"] >= request)["remine"]
    assert unreachable in remine["error"] and service.rules() == plant.expected_rules(events)
