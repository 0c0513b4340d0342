"""Fills and reads topics quickly, so that the benchmark's own clients take little of the cores."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import orjson
from confluent_kafka import Consumer, Producer, TopicPartition

from tests.support.service import Topics

SENSORS = [f"sensor_{number}" for number in range(20)]
START = 1767571200


def sensor_readings(
    count: int, first: int = 0, machines: int = 1000, labelled: bool = True
) -> Iterator[dict[str, Any]]:
    """Twenty sensors; about one reading in a hundred fails, on the first three."""
    rng = np.random.default_rng(first)
    for start in range(first, first + count, 10_000):
        values = rng.normal(50, 10, (min(10_000, first + count - start), 20)).round(3)
        fails = (values[:, :3].sum(axis=1) > 190).tolist()
        for number, (row, failure) in enumerate(zip(values.tolist(), fails, strict=True), start):
            event = {"entity": f"machine-{number % machines}", "time": START + number // machines}
            yield (
                event
                | dict(zip(SENSORS, row, strict=True))
                | ({"failure": failure} if labelled else {})
            )


def calm_readings(count: int, first: int = 0) -> Iterator[dict[str, Any]]:
    """The same, but none comes near a failure."""
    for event in sensor_readings(count, first):
        yield event | {name: min(event[name], 55) for name in SENSORS[:3]} | {"failure": False}


def fill(topics: Topics, events: Iterable[dict[str, Any]], per_second: float = 0) -> None:
    producer = Producer({"bootstrap.servers": topics.broker, "linger.ms": 2 if per_second else 50})
    started = time.perf_counter()
    for number, event in enumerate(events):
        if per_second and number % 10 == 0:
            time.sleep(max(started + number / per_second - time.perf_counter(), 0))
        if number % 20_000 == 0:
            producer.flush()
        producer.produce(topics.name("events"), orjson.dumps(event), str(event["entity"]))
    producer.flush()


@contextmanager
def alert_consumer(topics: Topics) -> Iterator[Any]:
    consumer = Consumer(
        {"bootstrap.servers": topics.broker, "group.id": "bench", "enable.auto.commit": False}
    )
    consumer.assign([TopicPartition(topics.name("alerts"), 0, topics.bounds("alerts")[0][1])])
    try:
        yield consumer
    finally:
        consumer.close()
