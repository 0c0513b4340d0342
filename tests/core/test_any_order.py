"""Neither the ids, nor their order, nor the number of files may crash a backtest or change it."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import clean_environment


@pytest.mark.slow
def test_one_file_and_many_in_any_order_give_one_result(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.rearranging", tmp_path, *map(str, range(6))],
        cwd=Path(__file__).parents[2],
        env=clean_environment(),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
