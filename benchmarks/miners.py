"""Processes that hold MovieLens, and mine it when asked. Each can run any release of qarma."""

import gc
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import ratings
from qarma.core import mine
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options


class Run(NamedTuple):
    seconds: float
    rules: int
    digest: str  # of the rules' ids and counts, in their order


@contextmanager
def open_miner(release: dict[str, str] | None = None) -> Iterator[subprocess.Popen[str]]:
    command, env = [sys.executable, "-m", __name__], os.environ | (release or {})
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=env, text=True, **pipes) as miner:
        assert miner.stdout.readline(), "the miner did not start"
        yield miner


def mine_at_once(*miners: subprocess.Popen[str], **options: Any) -> list[Run]:
    for miner in miners:
        print(json.dumps(options), file=miner.stdin, flush=True)
    return [Run(*json.loads(miner.stdout.readline())) for miner in miners]


def _run(histories: Any, options: dict[str, Any]) -> Run:
    gc.collect()
    started = time.perf_counter()
    rules = mine(histories, **options)._arrays
    seconds, digest = time.perf_counter() - started, blake2b()
    for array in (rules.ids, rules.count, rules.antecedent_count):
        digest.update(array.astype(np.uint64))
    return Run(seconds, len(rules), digest.hexdigest())


if __name__ == "__main__":
    histories = make_histories(ratings(), Options(), None, print)
    mine(histories, support=0.2)  # loads the kernels
    print("ready", flush=True)
    for line in sys.stdin:
        print(json.dumps(_run(histories, json.loads(line))), flush=True)
