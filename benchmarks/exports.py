"""The time and memory that `inspect` needs for large exports, beside reading them whole."""

import gzip
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.common import run, scratch, show
from tests.support.commands import QARMA

MACHINES, HOURS, SENSORS, FAILURES = 200, 37_500, 20, 8
# A child's peak memory counts what its parent held at the fork, so a small process starts it.
MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def make_readings() -> pl.DataFrame:
    random, count = np.random.default_rng(0), MACHINES * HOURS
    hours = np.repeat(np.arange(HOURS), MACHINES).astype("timedelta64[h]")
    trips = np.zeros(count, np.int8)
    trips[random.choice(count, FAILURES, replace=False)] = 1
    return pl.DataFrame(
        {
            "asset": pl.Series([f"P{n:03}" for n in range(MACHINES)] * HOURS),
            "time": np.datetime64("2020-01-01", "ms") + hours,
            **{f"s{n}": random.normal(50, 9, count).round(2) for n in range(SENSORS)},
            "trip": trips,
        }
    ).with_columns(pl.col("time").dt.to_string("%F %T"))


def write_exports(folder: Path) -> Iterator[tuple[str, list[Path]]]:
    readings, path, log = make_readings(), folder / "readings.csv", folder / "failures.csv"
    readings.write_csv(path)
    yield "CSV", [path]
    with path.open("rb") as plain, gzip.open(zipped := folder / "readings.csv.gz", "wb", 1) as out:
        shutil.copyfileobj(plain, out)
    yield "The same in gzip", [zipped]
    readings.write_parquet(parquet := folder / "readings.parquet")
    yield "The same in Parquet", [parquet]
    readings.drop("trip").write_csv(path)
    readings.filter(trip=1).select(machine="asset", failed_at="time").write_csv(log)
    yield "CSV, with the failures in a log", [path, log]
    part = readings.head(len(readings) // 5)
    part.unpivot(index=["asset", "time"], variable_name="tag").sort("time").write_csv(path)
    yield f"One row for each value, with {part['trip'].sum()} failures", [path]


def measure(*command: Any) -> tuple[float, float, str]:
    """Seconds, gigabytes at the peak, and the output."""
    started, full = time.perf_counter(), [sys.executable, "-c", MEASURE, *map(str, command)]
    printed = subprocess.run(full, stdout=subprocess.PIPE, text=True, check=True).stdout
    output, _, kilobytes = printed.strip().rpartition("\n")
    return time.perf_counter() - started, int(kilobytes) / 1e6, output


def inspect_rows() -> Iterator[tuple[Any, ...]]:
    with scratch() as folder:
        for name, paths in write_exports(folder):
            seconds, memory, output = measure(*QARMA, "inspect", *paths)
            read = "polars.read_parquet" if paths[0].suffix == ".parquet" else "pandas.read_csv"
            code = f"import {read.partition('.')[0]}; {read}({str(paths[0])!r})"
            peer = measure(sys.executable, "-c", code)
            yield (
                name,
                f"{paths[0].stat().st_size / 1e9:.2f} GB",
                "".join(re.findall(r"hold (\d+) failure", output)) or "none",
                f"{seconds:.0f} s, {memory:.2f} GB",
                f"{seconds / peer[0]:.1f}× the time, {memory / peer[1]:.2f}× the memory",
            )


if __name__ == "__main__":
    header = ["Export", "Size", "Failures found", "inspect", "Against reading it whole"]
    run({"inspect": lambda: show("Large exports", header, inspect_rows())})
