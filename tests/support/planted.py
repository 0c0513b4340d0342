"""Readings whose failures follow known rules, among sensors of noise and some wrong labels."""

import numpy as np
import pandas

RULES = (
    "heat >= 85 and vibration >= 6.5",
    "oil <= 1.2 and speed >= 1730",
    "amps >= 13 and flow <= 0.8 and load >= 90",
    "amps <= 6.5",
)


def readings(count, seed=0, rules=RULES, missed=0.1, stray=0.002, noise=10, machines=100):
    """`missed` of the failures are labelled healthy, and `stray` of the others as failures."""
    rng = np.random.default_rng(seed)
    frame = pandas.DataFrame(
        {
            "heat": rng.normal(70, 10, count),
            "vibration": rng.gamma(4, 1, count),
            "oil": rng.uniform(0, 10, count),
            "speed": rng.normal(1500, 200, count),
            "load": rng.uniform(0, 100, count),
            "amps": rng.normal(12, 2, count),
            "flow": rng.lognormal(0, 0.5, count),
            **{f"noise{number}": rng.normal(size=count) for number in range(noise)},
        }
    )
    fails = np.any([frame.eval(rule) for rule in rules], axis=0) if rules else False
    chance, number = rng.random(count), np.arange(count)
    failure = np.where(fails, chance >= missed, chance < stray)
    return frame.assign(entity=number % machines, time=number // machines, failure=failure * 1)


def antecedents(alert_set):
    return sorted(rule.text.partition(" -> ")[0] for rule in alert_set.list_rules())
