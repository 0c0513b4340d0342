"""Remines and backtests of millions of histories: time, memory, and alerts meanwhile."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import psutil

from benchmarks import stored_remines
from benchmarks.common import command, memory, run, scratch, show, timed
from benchmarks.feeding import fill, sensor_readings
from benchmarks.releases import FIRST_RELEASE, LAST_RELEASE, install_release
from benchmarks.service import TARGET, delays, drain, start_broker
from qarma.core.alerts.model import Model
from tests.support import from_scratch
from tests.support.service import Service, Topics

Rows = Iterator[tuple[Any, ...]]
HISTORIES = int(os.environ.get("HISTORIES", 10_000_000))
READINGS = int(os.environ.get("READINGS", 3_000_000))  # with derived items
_AT_ONCE = 500_000


def grow(service: Service, count: int) -> None:
    """In steps, so that the broker never holds much more than the service has taken in."""
    first = service.get("/status")["events"]
    for start in range(first, first + count, _AT_ONCE):
        size = min(_AT_ONCE, first + count - start)
        fill(service.topics, sensor_readings(size, start))
        service.wait_for(lambda status, end=start + size: status["events"] >= end, timeout=600)


def time_remine(service: Service) -> tuple[dict[str, Any], float, float]:
    """Returns the status after it, its seconds, and the peak memory of the worker and children."""
    started, request, peak = time.perf_counter(), service.request_remine(), 0.0
    while (status := service.get("/status"))["remine"]["answered"] < request:
        peak = max(peak, memory(psutil.Process(service.process.pid)))
        time.sleep(0.1)
    assert not status["remine"]["error"], status["remine"]
    return status, time.perf_counter() - started, peak


def measure_store(service: Service) -> Rows:
    """A first remine; one after 1% more; one with nothing new; and alerts during further ones."""
    stored, times = service.get("/status")["histories"], []
    for name, more in (("first", 0), ("after 1% more", stored // 100), ("nothing new", 0)):
        grow(service, more)
        status, seconds, peak = time_remine(service)
        times.append(seconds)
        reused = f"{status['remine']['reused']:.0%}" if more else ""
        cells = f"{seconds:.1f} s", f"{seconds / times[0]:.2f}", f"{peak:.2f} GB" if peak else ""
        yield f"{stored:,}", name, *cells, reused

    def keep_remining() -> None:
        until = time.monotonic() + 25
        while time.monotonic() < until:
            time_remine(service)

    def remine_from_nothing() -> None:
        shutil.rmtree(cache)
        time.sleep(3)
        service.request_remine()

    def describe(figure: str, value: str) -> tuple[str, ...]:
        return f"{stored:,}", figure, value, "", "", ""

    cache = service.folder / "remine-cache"
    cached = sum(path.stat().st_size for path in cache.iterdir())
    yield describe("bytes each: the store", f"{status['store_bytes'] / stored:.0f}")
    yield describe("bytes each: the cache", f"{cached / stored:.0f}")
    rate, peak = drain(service, sensor_readings(300_000, status["events"]))
    yield describe("events a second from a backlog", f"{rate:,.0f}, in {peak:.2f} GB")
    service.stop()
    yield describe("restart", f"{timed(service.start, runs=1)[0]:.1f} s")
    for number, (name, meanwhile) in enumerate(
        [("later remines", keep_remining), ("a first remine", remine_from_nothing)], 1
    ):
        p99 = np.quantile(delays(service.topics, number * 10**8, 30, meanwhile), 0.99)
        yield describe(f"event to alert during {name}, p99", f"{1000 * p99:.0f} ms")


def remine_rows() -> Rows:
    for count in (HISTORIES // 10, HISTORIES):
        with start_broker() as (broker, make):
            service = make(Topics(broker), *TARGET).start()
            grow(service, count)
            yield from measure_store(service)


def write_readings(path: Path, count: int) -> None:
    readings = sensor_readings(count)
    with path.open("wb") as file:
        while part := list(islice(readings, 100_000)):
            frame = pl.DataFrame(part).cast({"failure": pl.Int8})
            frame.write_csv(file, include_header=not file.tell())
            file.flush()


def backtest_rows() -> Rows:
    env = install_release(FIRST_RELEASE)
    with scratch() as folder:
        write_readings(path := folder / "readings.csv", 3_000_000)
        times = []
        for name, own in ((FIRST_RELEASE, env), ("Now", {})):
            started, result = time.perf_counter(), folder / "result.json"
            flags = (*TARGET[:2], "--format", "json", "--output", result)
            peak = command("backtest", path, *flags, env=os.environ | own)
            times.append(time.perf_counter() - started)
            (scores,) = pl.read_json(result)["targets"][0]
            ratio, f1 = times[-1] / times[0], scores["f1"]
            yield name, f"{times[-1]:.0f} s", f"{ratio:.2f}", f"{peak:.2f} GB", f"{f1:.3f}"


def time_stored_remine(env: dict[str, str], *arguments: Any) -> list[float]:
    full = [sys.executable, "-P", stored_remines.__file__, *map(str, arguments)]
    return list(map(float, subprocess.check_output(full, env=os.environ | env).split()))


def count_same_rules(old: Model, new: Model) -> str:
    """The releases may choose other items and levels. A rule of both must have the same counts."""
    (theirs,), (ours,) = old.alert_sets, new.alert_sets
    assert (theirs.positives, theirs.histories) == (ours.positives, ours.histories)
    assert new.plan_firing().items, "no alert rule uses a derived item"
    one, other = (from_scratch.describe(model.rules) for model in (old, new))
    common = one.keys() & other.keys()
    assert common and all(one[rule][:2] == other[rule][:2] for rule in common)
    return f"{len(common):,} of {len(other):,}"


def derived_rows(derive: list[str]) -> Rows:
    minutes, models = READINGS // stored_remines.MACHINES, []
    for name, env in ((LAST_RELEASE, install_release()), ("Now", {})):
        with scratch() as folder:
            first = time_stored_remine(env, folder, 0, minutes, *derive)
            later = time_stored_remine(env, folder, minutes, minutes + minutes // 100, *derive)
            models.append(Model.unpack((folder / "rules").read_bytes()))
        cells = (f"{a:.0f} s, {b:.1f} s, {b / a:.2f}" for a, b in zip(first, later, strict=True))
        yield "; ".join(derive), name, *cells, count_same_rules(*models) if models[1:] else ""


if __name__ == "__main__":
    of_remines = ["Histories", "Remine", "Time", "Of the first", "Memory", "Reused"]
    of_backtests = ["Release", "Time", "Ratio", "Memory", "Row F1"]
    of_derived = ["--derive", "Release", "First, next and ratio", "Processor time", "Same rules"]
    declared = ["mean(s1, 15m)", "slope(s0, 15m)"]
    run(
        {
            "remines": lambda: show("Remines", of_remines, remine_rows()),
            "auto": lambda: show("After 1% more", of_derived, derived_rows(["auto"])),
            "declared": lambda: show("After 1% more", of_derived, derived_rows(declared)),
            "backtest": lambda: show("A backtest of 3 million rows", of_backtests, backtest_rows()),
        }
    )
