import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient

from tests.support.registries import real_registry


@pytest.fixture(scope="session")
def registry(java, tmp_path_factory):
    with real_registry(tmp_path_factory.mktemp("registry")) as url:
        yield url


@pytest.fixture(scope="session")
def client(registry):
    return SchemaRegistryClient({"url": registry})
