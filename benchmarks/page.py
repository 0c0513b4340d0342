"""The page, with 10,000 entities."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.common import run, show, timed
from benchmarks.feeding import fill, sensor_readings
from benchmarks.service import TARGET, start_broker
from tests.support.browser import find_chromium, open_page
from tests.support.service import Service, Topics

ENTITIES, READINGS_EACH = 10_000, 20
_REQUESTS, _SECONDS_BETWEEN = 20, 0.1
_FLOW = 1000  # readings a second


def measure(service: Service, path: str) -> str:
    """The very first request counts too."""
    seconds = []
    for _ in range(_REQUESTS):
        taken, (status, _, body) = timed(lambda: service.request(path), 1)
        assert status == 200 and b"cannot be read" not in body, path
        seconds.append(taken)
        time.sleep(_SECONDS_BETWEEN)
    return f"{1000 * np.median(seconds):.0f} ms ({1000 * max(seconds):.0f})"


def measure_in_browser(service: Service, paths: list[str]) -> list[str]:
    def load(path: str) -> float:
        page.goto(service.url + path)
        return page.evaluate("performance.getEntriesByType('navigation')[0].domComplete")

    with open_page(find_chromium()) as page:
        return [f"{np.median([load(path) for _ in range(7)]):.0f} ms" for path in paths]


def rows() -> Iterator[tuple[Any, ...]]:
    with start_broker() as (broker, make):
        service, sent = make(Topics(broker), *TARGET).start(), ENTITIES * READINGS_EACH
        fill(service.topics, sensor_readings(sent, machines=ENTITIES))
        assert service.remine()["targets"][0]["alert_rules"]
        fill(service.topics, sensor_readings(ENTITIES, sent, ENTITIES))
        service.settle(sent := sent + ENTITIES)
        rule = service.get("/rules?alerting=true")["rules"][0]["id"]
        paths = ["/", "/view/fleet", "/view/entities/machine-7", "/view/alert-set"]
        paths.append(f"/view/rules/{rule}")
        quiet = [measure(service, path) for path in paths]
        in_browser = measure_in_browser(service, paths)

        flowing = []
        for path in paths:
            events = sensor_readings(5 * _FLOW, sent, ENTITIES)
            with ThreadPoolExecutor(1) as pool:
                pool.submit(fill, service.topics, events, _FLOW)
                flowing.append(measure(service, path))
            service.settle(sent := sent + 5 * _FLOW)

        hot = dict.fromkeys(["sensor_0", "sensor_1", "sensor_2"], 90)
        fill(service.topics, (e | hot for e in sensor_readings(ENTITIES, sent, ENTITIES, False)))
        assert service.settle(sent + ENTITIES)["open_alerts"] == ENTITIES
        alarmed = [measure(service, path) for path in paths]
        names = [f"`{path.replace(rule, '{id}')}`" for path in paths]
        yield from zip(names, quiet, flowing, alarmed, in_browser, strict=True)


if __name__ == "__main__":
    title = f"The page with {ENTITIES:,} entities: the median, and the slowest in brackets"
    header = ["Page", "At rest", f"{_FLOW:,} readings a second", "All alerting", "In Chromium"]
    run({"page": lambda: show(title, header, rows())})
