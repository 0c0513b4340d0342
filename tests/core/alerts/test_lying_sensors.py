"""A sensor that is stuck or far out is told from one that is calm, or that shows a real fault."""

import random

import numpy as np
import pytest

from qarma.core.alerts.lying_sensors import SensorChecks
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options

OPTIONS = Options.of(target="failure>=1").data


def noisy(count, level=3.0, seed=0):
    rng = random.Random(seed)
    return [round(rng.gauss(level, level / 10), 2) for _ in range(count)]


def find_faults(idle=(), **values):
    """The entities on which `x` is stuck, and those on which it is far out, with since when."""
    checks = SensorChecks(["x"], OPTIONS)
    events = [
        {"entity": entity, "time": time, "x": x}
        for entity, own in values.items()
        for time, x in enumerate(own)
    ]
    for _ in range(2):  # a block is read again whenever it has changed
        histories = make_histories(events, OPTIONS, None, print)
        checks.add(histories, np.isin(histories.keys.time, idle))
    return [own["x"].named if own else {} for own in checks.find_faults()]


def test_a_live_sensor_that_stops_moving_is_stuck_until_it_moves():
    assert find_faults(a=noisy(100) + [0] * 12, b=noisy(112)) == [{"a": 100}, {}]
    assert find_faults(a=noisy(100) + [3] * 4) == [{}, {}]
    assert find_faults(a=noisy(100) + [0] * 40 + noisy(1)) == [{}, {}]


@pytest.mark.parametrize(
    "values",
    [
        [5] * 500,
        [n // 100 for n in range(500)],  # a counter
        [0] * 300 + [9000] * 50,
        [level for level in noisy(60) for _ in range(8)] + [2.5] * 20,  # a slow, coarse sensor
    ],
)
def test_a_sensor_that_is_normally_constant_is_neither(values):
    assert find_faults(a=values) == [{}, {}]


def test_a_stopped_machine_has_no_stuck_sensor():
    assert find_faults(idle=range(100, 150), a=noisy(100) + [0] * 50) == [{}, {}]


def test_a_failed_read_is_far_out_and_a_real_fault_is_not():
    assert find_faults(a=noisy(100, 60) + [-9999] * 30) == [{}, {"a": 100}]
    assert find_faults(a=noisy(100, 60) + noisy(5, 118)) == [{}, {}]
    # The first one has not become normal.
    assert find_faults(a=[*noisy(100, 60), 3276.7, *noisy(9, 60), 3276.7]) == [{}, {"a": 110}]
