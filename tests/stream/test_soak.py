"""Three brokers. `make soak` runs the same soak for far longer."""

import pytest

from tests.support import plant
from tests.support.brokers import KafkaCluster
from tests.support.service import Topics
from tests.support.soak import Soak
from tests.support.undisturbed import TEST, assert_undisturbed, trained

pytestmark = pytest.mark.timeout(600)


@pytest.fixture
def cluster(java, tmp_path):
    with KafkaCluster(tmp_path) as running:
        yield running


def test_a_short_soak(cluster, services):
    due, _ = Soak(cluster, services, seed=0).survive(7)
    assert due > 150


def test_too_few_replicas_in_sync(cluster, services):
    topics = Topics(cluster.address)
    topics.create("shards", 4, {"retention.ms": "-1", "min.insync.replicas": "3"})
    service = trained(services(topics, *plant.FLAGS))
    assert service.get("/status")["notices"] == []
    cluster.nodes[2].stop(gently=True)

    too_few = f"too few replicas are in sync: partition 0 of {topics.name('shards')} has 2"
    service.wait_for(lambda status: too_few in (status["problem"] or ""))  # before any write
    topics.send(TEST)
    service.wait_for(lambda status: "NOT_ENOUGH_REPLICAS" in (status["problem"] or ""))
    code, _, body = service.request("/readyz")
    assert code == 503 and too_few.encode() in body and too_few in service.log
    cluster.nodes[2].start()
    assert_undisturbed(service)
