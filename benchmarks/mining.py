"""Mining speed, beside pyfim, mlxtend and NiaARM."""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas

from benchmarks.common import ai4i, command, data_folder, ratings, run, scratch, show, timed
from qarma.core import mine
from qarma.core.generators.rare_events import TARGET, readings
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from tests.support.cluster import Cluster
from tests.support.examples import MOVIELENS

Rows = Iterator[tuple[Any, ...]]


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


def movielens_rows() -> Rows:
    import fim

    frame = ratings()
    histories, transactions = loaded(frame), baskets(frame)
    peer, found = timed(
        lambda: len(fim.arules(transactions, supp=-604, conf=80, zmax=3, mode="o")), 1
    )
    yield "pyfim, support 0.1, mining only", f"{found:,}", f"{peer:.1f} s", "", ""
    mine(histories, support=0.2)
    seconds, rules = timed(lambda: mine(histories, support=0.1, bounds="lower"), 5)
    yield (
        "0.1, lower, all, mining only",
        f"{len(rules):,}",
        f"{seconds:.2f} s",
        "",
        f"{peer / seconds:.0f}× pyfim",
    )

    with scratch() as folder:
        output = folder / "rules.jsonl"

        def whole(
            name: str, *flags: Any, runs: int = 3, **more: Any
        ) -> tuple[float, tuple[str, ...]]:
            file = data_folder() / "ml-1m/ratings.dat.gz"
            seconds, peak = timed(
                partial(command, "mine", file, *MOVIELENS, *flags, "--output", output, **more), runs
            )
            with output.open("rb") as lines:
                return seconds, (
                    name,
                    f"{sum(1 for _ in lines):,}",
                    f"{seconds:.1f} s",
                    f"{peak:.2f} GB",
                )

        small = ("--support", 0.1, "--bounds", "lower", "--keep", "widest")
        seconds, row = whole("0.1, lower, widest, whole command", *small)
        yield *row, f"{peer / seconds:.1f}× pyfim"
        cold = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        yield *whole("the same, first run ever", *small, runs=1, env=cold)[1], ""
        yield (
            *whole("0.05, both, widest, whole command", "--support", 0.05, "--keep", "widest")[1],
            "",
        )
        yield *whole("0.05, both, all, whole command", "--support", 0.05, runs=1)[1], ""

    for keep in ("widest", "all"):
        (one, _), (two, rules) = (
            timed(partial(mine, histories, support=0.05, keep=keep, workers=n)) for n in (1, 2)
        )
        name = f"0.05, both, {keep}, mining only"
        yield name, f"{len(rules):,}", f"{two:.1f} s", "", f"{one / two:.2f}× one worker"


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
            "movielens": lambda: show(
                "ml-1m", ["Work", "Rules", "Time", "Memory", "Ratio"], movielens_rows()
            ),
            "targets": lambda: show("With a target", ["Work", "Rules", "Time"], target_rows()),
            "growth": lambda: show(
                "Growth", ["Data", "As it is", "Ten times", "Ratio"], growth_rows()
            ),
            "peers": lambda: show("Slower peers", ["Work", "Peer", "qarma"], slower_peer_rows()),
            "dask": lambda: show("Dask", ["Work", "Local", "Dask", "Ratio"], dask_rows()),
        }
    )
