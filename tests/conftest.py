import os
from pathlib import Path

import pytest

from tests.support.requirements import missing


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not ours to ship."""
    folder = os.environ.get("QARMA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        missing("set QARMA_TEST_DATA to the folder of public data sets (see docs/benchmarks.md)")
    return Path(folder).resolve()
