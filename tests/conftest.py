import os
from pathlib import Path

import pytest

from qarma.stream.kafka.embedded import embedded_broker
from tests.support.brokers import ApacheKafka, has_java
from tests.support.commands import qarma
from tests.support.ports import own_port
from tests.support.requirements import missing
from tests.support.service import Service, Topics


def pytest_collection_modifyitems(items):
    """Start the longest tests first, or the other processes would end up waiting for them."""
    items.sort(key=lambda item: item.path.name not in ("test_installing.py", "test_soak.py"))


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not ours to ship."""
    folder = os.environ.get("QARMA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        missing("set QARMA_TEST_DATA to the folder of public data sets (see docs/benchmarks.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def compiled():
    """Compile the kernels once, before any process that a test waits for needs them."""
    qarma("compile")


@pytest.fixture(scope="session")
def java():
    if not has_java():
        missing("Apache Kafka needs Java 17 and Maven")


@pytest.fixture(scope="session")
def broker(java, tmp_path_factory):
    with ApacheKafka(tmp_path_factory.mktemp("kafka")) as node:
        yield node


@pytest.fixture(scope="session")
def apache(broker):
    return broker.address


@pytest.fixture
def proxy(broker):
    with broker.proxy() as own:
        yield own


@pytest.fixture(scope="session")
def embedded(tmp_path_factory):
    with embedded_broker(tmp_path_factory.mktemp("embedded"), own_port()) as address:
        yield address


@pytest.fixture
def topics(apache):
    return Topics(apache)


@pytest.fixture(params=["embedded", "apache"])
def any_topics(request):
    return Topics(request.getfixturevalue(request.param))


@pytest.fixture
def services(compiled, tmp_path):
    """Makes services, and kills those that a test leaves running."""
    made = []

    def make(topics, *flags, **more):
        made.append(Service(topics, tmp_path / f"worker-{len(made)}", *flags, **more))
        return made[-1]

    yield make
    for service in made:
        service.kill()
    for service in made:
        assert not service.process or "Traceback" not in service.log, service.log
