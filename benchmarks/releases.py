"""Earlier releases of qarma, from this checkout's history, to run beside the present code."""

import os
import shutil
import subprocess
from pathlib import Path

from benchmarks.common import command

FIRST_RELEASE, LAST_RELEASE = "4f48f50", "b0b0c1f"

_ROOT = Path(__file__).resolve().parent.parent


def install_release(commit: str = LAST_RELEASE) -> dict[str, str]:
    """Returns the variables with which `qarma` is that release. It is compiled only once."""
    folder = _ROOT / ".cache" / "releases" / commit
    package, env = folder / "qarma", {"PYTHONPATH": str(folder)}
    if not (done := folder / "compiled").exists():
        shutil.rmtree(folder, ignore_errors=True)
        package.mkdir(parents=True)
        layers = ["git", "archive", commit, "core", "state", "stream", "cli"]
        archive = subprocess.check_output(layers, cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", package], input=archive, check=True)
        command("compile", env=os.environ | env)
        assert list(package.glob("**/*.nbc")), "the release was not the one that ran"
        done.touch()
    return env
