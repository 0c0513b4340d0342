"""The places where the service tells of a fault."""

import re

from tests.support.commands import qarma
from tests.support.waiting import wait_for


def metric(service, name):
    found = re.search(rf"^qarma_{name} (\S+)$", service.request("/metrics")[2].decode(), re.M)
    return found and float(found[1])


def page(service, path="/"):
    return " ".join(re.sub(r"<[^>]+>", "", service.request(path)[2].decode()).split())


def assert_told(service, words, on_page=None, **metrics):
    wait_for(
        lambda: all(metric(service, name) == value for name, value in metrics.items()), metrics
    )
    wait_for(lambda: (on_page or words) in page(service), lambda: page(service))
    assert words in qarma("status", "--http", service.address).stdout
