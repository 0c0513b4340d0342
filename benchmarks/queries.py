"""Queries on a large rule set: HTTP pages, and estimates."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.common import ratings, run, show, timed
from benchmarks.feeding import fill
from benchmarks.service import start_broker
from qarma.core import mine
from tests.support.service import Topics


def rows() -> Iterator[tuple[Any, ...]]:
    frame = ratings()
    rules = mine(frame, support=0.098)
    users = [frame[frame.entity == user] for user in range(1, 102)]
    rules.recommend(users[0], 1)
    seconds = [
        timed(lambda own=own: rules.recommend(own, own.entity.iloc[0]), 1)[0] for own in users
    ]
    yield (
        f"Python: all of a user's estimates, from {len(rules):,} rules",
        f"{1000 * np.median(seconds):.0f} ms",
    )

    with start_broker() as (broker, make):
        service = make(Topics(broker), "--support", 0.098).start()
        fill(service.topics, frame.to_dict("records"))
        assert service.remine()["rules"] == len(rules)
        page = "/rules?q=260+rating&min_confidence=0.85&sort=lift&offset=1000&limit=100"
        yield (
            "first request for a new rule set",
            f"{1000 * timed(lambda: service.get(page), 1)[0]:.0f} ms",
        )
        for path in (page, "/?q=260&sort=support", "/entities/1/recommendations"):
            yield (
                f"`GET {path}`",
                f"{1000 * timed(lambda path=path: service.request(path), 21)[0]:.0f} ms",
            )
        with ThreadPoolExecutor(1) as pool:
            querying, pauses = pool.submit(timed, lambda: service.get(page), 200), []
            while not querying.done():
                pauses.append(timed(lambda: service.get("/healthz"), 1)[0])
                time.sleep(0.005)
        yield (
            "longest wait for the agents' event loop, under constant queries",
            f"{1000 * max(pauses):.0f} ms",
        )


if __name__ == "__main__":
    run({"queries": lambda: show("Queries", ["Query", "Median"], rows())})
