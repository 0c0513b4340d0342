"""What the benchmarks share."""

import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas
import psutil

from tests.support.commands import QARMA


def data_folder() -> Path:
    folder = os.environ.get("QARMA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        print("skipped: set QARMA_TEST_DATA to the folder of data sets (see docs/benchmarks.md)")
        sys.exit(0)
    return Path(folder).resolve()


def ratings() -> pandas.DataFrame:
    path = data_folder() / "ml-1m/ratings.dat.gz"
    frame = pandas.read_csv(path, sep=":", header=None, usecols=[0, 2, 4])
    return frame.set_axis(["entity", "item", "rating"], axis=1)


def ai4i() -> pandas.DataFrame:
    """Its id, the five sensors and the label."""
    return pandas.read_csv(data_folder() / "ai4i2020/ai4i2020.csv").iloc[:, [0, 3, 4, 5, 6, 7, 8]]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="qarma-bench-") as folder:
        yield Path(folder)


def timed(work: Callable[[], Any], runs: int = 3) -> tuple[float, Any]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(runs):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def memory(process: psutil.Process) -> float:
    """Resident gigabytes of a process and its children."""
    total = 0
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            total += each.memory_info().rss
    return total / 2**30


def command(*arguments: Any, env: dict[str, str] | None = None) -> float:
    """Run `qarma`, and return its peak memory."""
    peak, full = 0.0, [*QARMA, *map(str, arguments)]
    with psutil.Popen(
        full, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=env
    ) as process:
        while process.poll() is None:
            peak = max(peak, memory(process))
            time.sleep(0.05)
    assert process.returncode == 0, full
    return peak


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def run(parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts named on the command line, or all."""
    cores, gigabytes = os.cpu_count(), psutil.virtual_memory().total / 2**30
    print(
        f"{platform.machine()}, {cores} cores, {gigabytes:.0f} GB, Python "
        f"{platform.python_version()}"
    )
    command("compile")
    for name in sys.argv[1:] or parts:
        before = psutil.cpu_times()
        parts[name]()
        after = psutil.cpu_times()
        stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
        print(
            f"\n(The host took {stolen / (sum(after) - sum(before)):.0%} of the cores meanwhile.)"
        )
