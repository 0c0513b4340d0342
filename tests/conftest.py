import gc
import os
from collections import Counter
from functools import partial
from pathlib import Path

import pytest
from hypothesis import settings

from qarma.stream.kafka.embedded import embedded_broker
from tests.support.brokers import ApacheKafka
from tests.support.commands import qarma
from tests.support.ports import own_port
from tests.support.requirements import missing, why_no_java
from tests.support.service import Service, Topics

# A test that uses none of these fixtures, even through another, is run by `make quick`.
_SERVERS = {"java", "embedded", "any_topics", "services", "cluster"}
_NOT_QUICK = _SERVERS | {"browser_page", "data"}

# No test is timed: a first example may wait for an import, or for the other test processes.
settings.register_profile("untimed", settings.default, deadline=None)
settings.load_profile("untimed")


def _is_quick(item):
    needs = _NOT_QUICK.intersection(item.fixturenames)
    if "data" in getattr(getattr(item, "callspec", None), "params", ()):
        needs.discard("data")  # a parameter of that name, which pytest counts as a fixture
    return not needs and not item.get_closest_marker("slow")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if _is_quick(item):
            item.add_marker("quick")
    # Start the longest tests first, or the other processes would end up waiting for them.
    items.sort(key=lambda item: item.path.name not in ("test_installing.py", "test_soak.py"))


def pytest_collection_finish():
    """The collector would otherwise walk the libraries' million objects again and again."""
    gc.freeze()


def pytest_unconfigure(config):
    """Say last of all what was skipped, so that a pass is not taken for more than it is."""
    if reporter := config.pluginmanager.get_plugin("terminalreporter"):
        skips = (report.longrepr[2] for report in reporter.stats.get("skipped", ()))
        reasons = Counter(reason.removeprefix("Skipped: ") for reason in skips)
        for reason, count in sorted(reasons.items()):
            reporter.write_line(f"{count} skipped: {reason}", yellow=True)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not ours to ship."""
    folder = os.environ.get("QARMA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        missing("the public data sets", folder and f"{folder} is no folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def compiled():
    """Compile the kernels once, before any process that a test waits for needs them."""
    qarma("compile")


@pytest.fixture(scope="session")
def java():
    if why := why_no_java():
        missing("Java", why)


@pytest.fixture(scope="session")
def browser_page():
    """Opens a page in headless Chromium."""
    from tests.support import browser  # Playwright is slow to import

    return partial(browser.open_page, browser.find_chromium())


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


@pytest.fixture(scope="module")
def embedded(tmp_path_factory):
    """One for each module, because it saves all its topics as one file that keeps growing."""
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
