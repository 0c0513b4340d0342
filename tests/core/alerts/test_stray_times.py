import numpy as np
import pytest

from qarma.core.alerts.stray_times import find_strays
from qarma.core.histories.clocks import Stamps

NOW, DAY = 1.8e9, 86400
LIVE = [(NOW - 60 * n, NOW - 60 * n) for n in range(100, 0, -1)]
REPLAYED = [(time - 900 * DAY, NOW) for time, _ in LIVE]


def fast(count, by, arriving=NOW):
    return [(arriving + by + n, arriving + n) for n in range(count)]


@pytest.mark.parametrize(
    ("kept", "strays"),
    [
        (LIVE, []),
        (LIVE, fast(1, 365 * DAY)),
        (LIVE[:1], fast(1, 365 * DAY)),
        (LIVE, [(NOW - 9000 * DAY, NOW), *fast(2, DAY / 2)]),
        (LIVE, fast(150, 365 * DAY, NOW - DAY)),  # the clock has been mended
        (fast(30, 365 * DAY), LIVE),  # it has stayed wrong
        (fast(30, 7200), []),
        (REPLAYED, [(NOW - 500 * DAY, NOW)]),
        ([*REPLAYED, (NOW - 900, NOW)], []),  # back after a long pause
        ([(n, NOW) for n in range(50)], [(65535, NOW)]),
        ([(np.nan, NOW)] * 5, []),
    ],
)
def test_only_times_that_nothing_bears_out_are_strays(kept, strays):
    found = find_strays(Stamps(*np.array([*kept, *strays], np.float64).T))
    assert found.tolist() == [False] * len(kept) + [True] * len(strays)
