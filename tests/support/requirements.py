import os

import pytest


def missing(reason):
    """Skip a test that lacks a part; fail it where every part is required, as in CI."""
    if os.environ.get("QARMA_TEST_REQUIRE_ALL"):
        pytest.fail(f"required, but missing: {reason}")
    pytest.skip(reason)
