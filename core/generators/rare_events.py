"""The rare-event generator of the paper's section 3.3."""

from collections.abc import Iterator

import numpy as np

from qarma.core.events.times import time_json
from qarma.core.events.wrapping.envelopes import Record

TARGET = "class>=10"
_SENSORS, _TELLING, _GAUSSIANS, _MACHINES = 20, 3, 5, 100
FIELDS = ["entity", "time", *(f"x{number + 1}" for number in range(_SENSORS)), "class"]
_MISSING = 0.9  # the share of the sensors that a reading lacks
_START = 1735689600  # 2025-01-01T00:00:00Z


def readings(
    seed: int = 0, normal: int = 35_000, failing: int = 100, until: float | None = None
) -> Iterator[Record]:
    """Yield readings of 100 machines in turn, a minute apart. Each seed has its own day of 2025.

    With `until`, the last readings are of that minute instead.

    The Gaussians are the same for every seed, so one seed's rules can be tested on another's.
    A sensor's range ends three deviations beyond its outermost Gaussians.
    """
    plant, rng = np.random.default_rng(_SENSORS), np.random.default_rng([seed, 1])
    means = plant.uniform(20, 80, (_GAUSSIANS, _SENSORS))
    deviations = plant.uniform(2, 8, (_GAUSSIANS, _SENSORS))
    least, most = (means - 3 * deviations).min(axis=0), (means + 3 * deviations).max(axis=0)

    total = normal + failing
    source = rng.integers(_GAUSSIANS, size=total)
    values = rng.normal(means[source], deviations[source]).clip(least, most)
    values[rng.random(values.shape) < _MISSING] = np.nan
    label = rng.normal(0, 1, total)
    rare = rng.choice(total, failing, replace=False)
    extreme = most - rng.uniform(0, 0.01, (failing, _SENSORS)) * (most - least)
    values[rare, -_TELLING:] = extreme[:, -_TELLING:]
    label[rare] = rng.normal(50, 10, failing)

    start: float = _START + seed % 365 * 86400
    if until is not None:
        start = 60 * (until // 60 - (total - 1) // _MACHINES)
    for number, (row, tag) in enumerate(zip(values.round(4), label.round(4), strict=True)):
        yield {
            "entity": f"machine-{number % _MACHINES + 1:03}",
            "time": time_json(start + 60 * (number // _MACHINES)),
            **{f"x{n}": value for n, value in enumerate(row.tolist(), 1) if value == value},
            "class": float(tag),
        }
