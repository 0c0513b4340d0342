"""Runs `qarma` as a user does."""

import json
import os
import subprocess
import sys
from pathlib import Path

QARMA = [sys.executable, "-m", "qarma.cli"]


def clean_environment(**more):
    return {n: v for n, v in os.environ.items() if not n.startswith("QARMA_")} | more


def qarma(*arguments, status=0, env=None, **more):
    done = subprocess.run(
        [*QARMA, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=clean_environment(**env or {}),
        **more,
    )
    assert done.returncode == status, done.stderr
    return done


def mined(*arguments, **more):
    lines = qarma("mine", *arguments, "--format", "jsonl", **more).stdout.splitlines()
    return [json.loads(line) for line in lines]


def write_events(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


def path_with_qarma():
    return f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
