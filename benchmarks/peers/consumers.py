"""Other ways to read a topic of transactions. Each prints its events a second.

    python -m benchmarks.peers.consumers faust|quix|bare BROKER TOPIC COUNT FOLDER

The clock runs from the first event to the last, so start-up does not count.
"""

import asyncio
import os
import sys
import time
from typing import Any

import orjson

KIND, BROKER, TOPIC, COUNT, FOLDER = sys.argv[1:]
seen, started = 0, 0.0


def count(events: int = 1) -> None:
    global seen, started
    started, seen = started or time.perf_counter(), seen + events
    if seen >= int(COUNT):
        print("\n", seen / (time.perf_counter() - started), flush=True)
        os._exit(0)


def widened(known: Any, value: float) -> list[float]:
    return [min(known[0], value), max(known[1], value)] if known else [value, value]


def faust_table() -> None:
    import faust

    app = faust.App(
        f"{TOPIC}-faust",
        broker=f"kafka://{BROKER}",
        store="rocksdb://",
        datadir=FOLDER,
        web_enabled=False,
        topic_partitions=1,
    )
    table = app.Table("extremes", partitions=1, options={"driver": "rocksdict"})

    @app.agent(app.topic(TOPIC))
    async def merge(stream: Any) -> None:
        async for event in stream:
            key = f"{event['entity']}/{event['item']}"
            table[key] = widened(table.get(key), event["rating"])
            count()

    faust.Worker(
        app, loglevel="error", quiet=True, redirect_stdouts=False
    ).execute_from_commandline()


def quix() -> None:
    from quixstreams import Application

    def merge(event: dict[str, Any], state: Any) -> None:  # its state is per key, the entity
        state.set(str(event["item"]), widened(state.get(str(event["item"])), event["rating"]))
        count()

    app = Application(
        BROKER,
        consumer_group=f"{TOPIC}-quix",
        auto_offset_reset="earliest",
        state_dir=FOLDER,
        loglevel="ERROR",
    )
    app.dataframe(app.topic(TOPIC)).update(merge, stateful=True)
    app.run()


async def bare() -> None:
    from aiokafka import AIOKafkaConsumer

    async with AIOKafkaConsumer(
        TOPIC, bootstrap_servers=BROKER, auto_offset_reset="earliest"
    ) as consumer:
        while True:
            for messages in (await consumer.getmany(timeout_ms=500)).values():
                count(len([orjson.loads(message.value) for message in messages]))


{"faust": faust_table, "quix": quix, "bare": lambda: asyncio.run(bare())}[KIND]()
