"""A fleet whose machines wear until they fail, and are then mended."""

import numpy as np
import pandas

START, HOUR = 1767571200, 3600
OPTIONS = {"target": "failure>=1", "horizon": "12h", "workers": 1}
FLAGS = ("--target", "failure>=1", "--horizon", "12h")


def make_fleet(machines=20, hours=400, seed=0, noise=2.0):
    """`heat` climbs from 60 to 100 in the 30 hours before each failure. `left` is the truth."""
    rng, parts = np.random.default_rng(seed), []
    for number in range(machines):
        hour, failures = np.arange(hours), np.cumsum(rng.integers(70, 160, hours // 70 + 2))
        left = failures[np.searchsorted(failures, hour)] - hour
        columns = {
            "entity": f"m{number:02}",
            "time": START + HOUR * hour,
            "heat": (60 + 40 * (1 - left / 30).clip(0) + rng.normal(0, noise, hours)).round(1),
            "load": rng.integers(40, 60, hours),
            "failure": (left == 0) * 1,
            "left": left * HOUR,
        }
        parts.append(pandas.DataFrame(columns))
    return pandas.concat(parts, ignore_index=True)


def readings(**given):
    return make_fleet(**given).drop(columns="left")


def reading(entity, hour, heat):
    return {"entity": entity, "time": START + HOUR * hour, "heat": heat, "load": 50}
