"""How long alerts and the status wait while a whole fleet expires under --retain."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import run, show
from benchmarks.feeding import SENSORS, START, fill, sensor_readings
from benchmarks.service import TARGET, delays, start_broker, trained
from tests.support.service import Service, Topics

DAY = 86400
TRAINING, READINGS_EACH, SECONDS = 20_000, 3, 60


def old_readings(entities: int) -> Iterator[dict[str, Any]]:
    """One entity in ten ends with an open alert."""
    for step in range(READINGS_EACH):
        for number in range(entities):
            values = dict.fromkeys(SENSORS, 90 if number % 10 == 0 else 50)
            yield {"entity": f"old-{number}", "time": START - 4 * DAY + step, **values}


def measure(service: Service, entities: int) -> tuple[Any, ...]:
    topics, answers, expiring = service.topics, [], [0.0]
    fill(topics, old_readings(entities))
    total = TRAINING + entities * READINGS_EACH
    service.wait_for(lambda s: s["events"] == total and not s["unsent_alerts"], timeout=600)

    def expire_and_ask() -> None:
        time.sleep(5)
        # The fleet's time moves on, so that only the old entities are beyond the retention.
        fill(topics, ({"entity": name, "time": START + 2 * DAY, "x": 1} for name in "ab"))
        started = time.perf_counter()
        while (asked := time.perf_counter()) < started + SECONDS - 5:
            status = service.get("/status")
            answers.append(time.perf_counter() - asked)
            if 0 < status["events"] - status["histories"] < entities * READINGS_EACH:
                expiring.append(asked)
            time.sleep(0.05)

    waits = delays(topics, 10**6, SECONDS, expire_and_ask)
    ended = sum(alert.get("reason") == "expired" for alert in topics.read("alerts"))
    status, took = service.get("/status"), expiring[-1] - min(expiring[1:], default=0.0)
    assert status["events"] - status["histories"] == entities * READINGS_EACH, status
    assert ended == entities // 10, ended
    figures = np.quantile(waits, 0.99), waits.max(), max(answers)
    return f"{entities:,}", f"{took:.1f} s", *(f"{1000 * each:,.0f} ms" for each in figures)


def rows() -> Iterator[tuple[Any, ...]]:
    with start_broker() as (broker, make):
        for entities in (0, 25_000, 100_000):
            service = make(Topics(broker), *TARGET, "--retain", "5d")
            yield measure(trained(service, sensor_readings(TRAINING)), entities)
            service.kill()


if __name__ == "__main__":
    header = [
        "Entities that expire",
        "The expiry takes",
        "Alerts, p99",
        "Longest alert",
        "Longest status",
    ]
    run({"expiry": lambda: show("Expiry", header, rows())})
