from contextlib import contextmanager

import pytest

from tests.support import plant
from tests.support.service import Service, Topics

HOSTILE = '=<img src=x onerror="document.title=1">,\n'


@pytest.fixture(scope="module")
def hostile():
    return HOSTILE.strip()


@pytest.fixture(scope="module")
def site(compiled, embedded, tmp_path_factory):
    """Only for tests that change nothing, because they may run in any order."""
    with _running_site(embedded, tmp_path_factory.mktemp("site")) as service:
        yield service


@pytest.fixture
def own_site(compiled, embedded, tmp_path):
    with _running_site(embedded, tmp_path) as service:
        yield service


@contextmanager
def _running_site(broker, folder):
    """A service with two rule sets, open and resolved alerts, and a dead letter."""
    service = Service(Topics(broker), folder / "worker", *plant.FLAGS)
    events = plant.readings(1200)
    for event in events:
        event[HOSTILE] = event.pop("load")
    try:
        service.start().topics.send(events[:600])
        service.remine()
        service.topics.send(events[600:1000])
        service.remine()
        service.topics.send([*events[1000:], b"{", plant.reading(f"a/b{HOSTILE}", 0, failing=True)])
        service.settle(1201)
        service.events = events
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log
