"""Mining speed, beside an earlier release, pyfim, mlxtend and NiaARM."""

import gc
import os
import statistics
import subprocess
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from benchmarks.common import ai4i, command, data_folder, ratings, run, scratch, show, timed
from benchmarks.miners import mine_at_once, open_miner
from benchmarks.releases import LAST_RELEASE, install_release
from qarma.core import mine
from qarma.core.generators.rare_events import TARGET, readings
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from tests.support.cluster import Cluster
from tests.support.commands import QARMA
from tests.support.examples import MOVIELENS

Rows = Iterator[tuple[Any, ...]]

_SMALL = ("--support", 0.1, "--bounds", "lower", "--keep", "widest")


def take_turns(works: list[Callable[[], Any]], runs: int) -> tuple[list[float], list[Any]]:
    """The median seconds and the last result of each. In turns, a busy host slows all alike."""
    seconds, results = [[] for _ in works], [None] * len(works)
    for _ in range(runs):
        for number, work in enumerate(works):
            gc.collect()
            started = time.perf_counter()
            result = work()
            seconds[number].append(time.perf_counter() - started)
            results[number] = result
    return list(map(statistics.median, seconds)), results


def loaded(data: Any) -> Any:
    return make_histories(data, Options(), None, print)


def baskets(frame: pandas.DataFrame) -> list[list[int]]:
    """One item for each movie and each rating that a user's reaches."""
    return [
        [
            10 * item + k
            for item, rating in own[["item", "rating"]].to_numpy().tolist()
            for k in range(1, rating + 1)
        ]
        for _, own in frame.groupby("entity")
    ]


def mine_ratings(output: Path, *flags: Any) -> list[str]:
    """The arguments of a whole command."""
    file = data_folder() / "ml-1m/ratings.dat.gz"
    return list(map(str, ["mine", file, *MOVIELENS, *flags, "--output", output]))


def time_pyfim() -> tuple[float, int]:
    import fim

    search = partial(fim.arules, baskets(ratings()), supp=-604, conf=80, zmax=3, mode="o")
    return timed(lambda: len(search()), 1)


def command_rows() -> Rows:
    peer, found = time_pyfim()
    yield "pyfim, mining only", f"{found:,}", f"{peer:.1f} s", ""
    releases = {LAST_RELEASE: install_release(), "now": {}}
    with scratch() as folder:
        # Not `command`, which looks only now and then whether it has ended.
        works = [
            partial(
                subprocess.run,
                [*QARMA, *mine_ratings(folder / f"{name}.jsonl", *_SMALL)],
                env=os.environ | release,
                stderr=subprocess.DEVNULL,
                check=True,
            )
            for name, release in releases.items()
        ]
        medians, _ = take_turns(works, 5)
        old, new = ((folder / f"{name}.jsonl").read_bytes() for name in releases)
    assert old == new
    for name, seconds in zip(releases, medians, strict=True):
        ratio = f"{peer / seconds:.1f}× pyfim"
        yield f"qarma {name}", f"{len(new.splitlines()):,}", f"{seconds:.2f} s", ratio


def movielens_rows() -> Rows:
    with scratch() as folder:
        output = folder / "rules.jsonl"
        cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        for name, flags, runs, env in (
            ("0.1, lower, widest", _SMALL, 3, None),
            ("the same, first run ever", _SMALL, 1, cold),
            ("0.05, both, widest", ("--support", 0.05, "--keep", "widest"), 3, None),
            ("0.05, both, all", ("--support", 0.05), 1, None),
        ):
            seconds, peak = timed(partial(command, *mine_ratings(output, *flags), env=env), runs)
            with output.open("rb") as lines:
                yield name, f"{sum(1 for _ in lines):,}", f"{seconds:.1f} s", f"{peak:.2f} GB"


def worker_rows(keeps: Sequence[str] = ("widest", "all"), turns: int = 3) -> Rows:
    """Two copies of the job share nothing but the machine, so no second worker can gain more.

    Each time is the best of its turns, since a busy host only ever adds to it.
    """
    with open_miner(install_release()) as old, open_miner() as new, open_miner() as copy:
        for keep in keeps:
            jobs = [([old], 1), ([old], 2), ([new], 1), ([new], 2), ([new, copy], 1)]
            runs = [
                [mine_at_once(*miners, support=0.05, keep=keep, workers=n) for miners, n in jobs]
                for _ in range(turns)
            ]
            ((rules, _),) = {run[1:] for turn in runs for job in turn for run in job}
            old_one, old_two, one, two, copies = np.min(
                [[np.mean([run.seconds for run in job]) for job in turn] for turn in runs], axis=0
            )
            yield (
                f"0.05, both, {keep}",
                f"{rules:,}",
                f"{old_one:.2f} s, {old_two:.2f} s, {old_one / old_two:.2f}×",
                f"{one:.2f} s, {two:.2f} s, {one / two:.2f}×",
                f"{2 * one / copies:.2f}×",
            )


def target_rows() -> Rows:
    rare, plant = loaded(readings()), loaded(ai4i().iloc[:, 1:])
    paper = {"support": 0.0015, "confidence": 0.99, "bounds": "lower", "levels": "all"}
    for name, work in {
        "rare events, the paper's settings, every level": partial(
            mine, rare, target=TARGET, **paper
        ),
        "AI4I, defaults": partial(mine, plant, target="Machine failure>=1"),
        "AI4I, `--max-items 4`, no cap on bounds": partial(
            mine, plant, target="Machine failure>=1", max_items=4
        ),
    }.items():
        seconds, rules = timed(work)
        yield name, f"{len(rules):,}", f"{seconds:.2f} s"


def growth_rows() -> Rows:
    frame, rng = ratings(), np.random.default_rng(0)
    repeated = pandas.concat(frame.assign(entity=frame.entity + 10_000 * n) for n in range(10))
    sensors = pandas.DataFrame(rng.normal(size=(1_000_000, 10)).round(3)).add_prefix("s")
    sensors["failure"] = (sensors.s0 + sensors.s1 + rng.normal(size=len(sensors)) / 2 > 3.5) * 1
    with scratch() as folder:
        for name, tables, flags in (
            ("ml-1m, support 0.1, widest", (frame, repeated), ("--keep", "widest")),
            ("10 sensors, 100,000 rows", (sensors[:100_000], sensors), ("--target", "failure>=1")),
        ):
            figures = []
            for table in tables:
                table.to_csv(folder / "events.csv", index=False)
                figures.append(
                    timed(
                        partial(
                            command, "mine", folder / "events.csv", *flags, "--format", "jsonl"
                        ),
                        1,
                    )
                )
            (small, small_peak), (large, large_peak) = figures
            yield (
                name,
                f"{small:.1f} s, {small_peak:.2f} GB",
                f"{large:.1f} s, {large_peak:.2f} GB",
                f"{large / small:.1f}× the time, {large_peak / small_peak:.1f}× the memory",
            )


def slower_peer_rows() -> Rows:
    from mlxtend.frequent_patterns import association_rules, fpgrowth
    from mlxtend.preprocessing import TransactionEncoder
    from niaarm import Dataset, get_rules

    frame = ratings()
    histories, flags = (
        loaded(frame),
        pandas.DataFrame(TransactionEncoder().fit_transform(baskets(frame))),
    )
    peer, found = timed(
        lambda: association_rules(fpgrowth(flags, 0.25, max_len=3), min_threshold=0.8), 1
    )
    seconds, rules = timed(lambda: mine(histories, support=0.25, bounds="lower"))
    yield (
        "ml-1m, support 0.25, lower",
        f"mlxtend: {len(found):,} rules, {peer:.1f} s",
        f"{len(rules):,} rules, {seconds:.2f} s",
    )

    plant = ai4i().iloc[:, 1:]
    search = partial(get_rules, Dataset(plant), "DifferentialEvolution", ("support", "confidence"))
    peer, (found, _) = timed(partial(search, max_evals=10_000, seed=0), 1)
    useful = sum(rule.support >= 0.1 and rule.confidence >= 0.8 for rule in found)
    seconds, rules = timed(lambda: mine(plant), 1)
    yield (
        "AI4I, support 0.1, no target",
        f"NiaARM, 10,000 tries: {useful:,} valid rules, {peer:.1f} s",
        f"{len(rules):,} rules, {seconds:.1f} s",
    )


def dask_rows() -> Rows:
    work = partial(mine, loaded(ratings()), support=0.05, keep="widest")
    local, _ = timed(work)
    with scratch() as folder, ExitStack() as processes:
        remote, _ = timed(partial(work, scheduler=Cluster(processes, folder).address))
    yield "ml-1m, 0.05, both, widest", f"{local:.1f} s", f"{remote:.1f} s", f"{remote / local:.2f}×"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(
        {
            "command": lambda: show(
                "ml-1m, 0.1, lower, widest, whole command",
                ["Miner", "Rules", "Time", "Ratio"],
                command_rows(),
            ),
            "movielens": lambda: show(
                "ml-1m, whole commands", ["Work", "Rules", "Time", "Memory"], movielens_rows()
            ),
            "workers": lambda: show(
                "ml-1m, mining only, on one worker and on two",
                ["Work", "Rules", LAST_RELEASE, "Now", "Two independent copies"],
                worker_rows(),
            ),
            "targets": lambda: show("With a target", ["Work", "Rules", "Time"], target_rows()),
            "growth": lambda: show(
                "Growth", ["Data", "As it is", "Ten times", "Ratio"], growth_rows()
            ),
            "peers": lambda: show("Slower peers", ["Work", "Peer", "qarma"], slower_peer_rows()),
            "dask": lambda: show("Dask", ["Work", "Local", "Dask", "Ratio"], dask_rows()),
        }
    )
