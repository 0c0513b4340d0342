"""Derived items by their definitions in the manual, one history at a time, in exact fractions.

A past is one entity's records up to the present one, in the order of time.
"""

import math
import statistics
from fractions import Fraction
from itertools import pairwise

SENSORS = ("x", "y")


def has_evidence(record):
    return bool(record.keys() - {"entity", "time", "failure"}) and not record.get("is_down")


def run_of(past):
    ends = [n for n, r in enumerate(past[:-1]) if r.get("failure") or r.get("repair")]
    return past[ends[-1] + 1 :] if ends else past


def field(name):
    return lambda past: None if name not in past[-1] else Fraction(past[-1][name])


def readings(value, past):
    first = len(past) - len(run_of(past))
    pasts = [past[: n + 1] for n in range(first, len(past)) if has_evidence(past[n])]
    return [(own[-1]["time"], v) for own in pasts if (v := value(own)) is not None]


def windowed(statistic, value, length):
    def of(past):
        now, seen = past[-1]["time"], readings(value, past)
        inside = [(t, v) for t, v in seen if t > now - length]
        if inside and any(now - 2 * length < t <= now - length for t, _ in seen):
            return statistic(*zip(*inside, strict=True))
        return None

    return of


def mean(times, values):
    return sum(values) / len(values)


def std(times, values):
    return math.sqrt(statistics.variance(values)) if len(values) > 1 else None


def slope(times, values):
    return statistics.linear_regression(times, values).slope if len(values) > 1 else None


def change(value, length):
    def of(past):
        now, seen = past[-1]["time"], readings(value, past)
        start = now - length
        if value(past) is None or not any(start - 1.1 * length < t <= start for t, _ in seen):
            return None
        near = [(abs(t - start), t, v) for t, v in seen if -length / 2 < t - start <= length / 10]
        return value(past) - min(near)[2] if near else None

    return of


def age(past):
    return past[-1]["time"] - next(r["time"] for r in run_of(past) if has_evidence(r))


def early(value, length):
    def of(past):
        start = past[-1]["time"] - age(past)
        values = [v for t, v in readings(value, past) if t < start + length]
        return mean((), values) if values and age(past) >= length else None

    return of


def less(a, b):
    return lambda past: None if None in (a(past), b(past)) else a(past) - b(past)


def since(happened, strictly=False):
    def of(past):
        times = [r["time"] for r in past[: len(past) - strictly] if happened(r)]
        return past[-1]["time"] - times[-1] if times else None

    return of


def last(name, limit=math.inf):
    def of(past):
        seen = [r[name] for r in past if name in r and past[-1]["time"] - r["time"] <= limit]
        return seen[-1] if seen else None

    return of


X, Y = map(field, SENSORS)
ITEMS = {
    "x / y": lambda past: X(past) / Y(past) if X(past) is not None and Y(past) else None,
    "mean(x, 4)": windowed(mean, X, 4),
    "sum(x - y, 3)": windowed(lambda _, values: sum(values), less(X, Y), 3),
    "min(x, 3)": windowed(lambda _, values: min(values), X, 3),
    "max(y, 5)": windowed(lambda _, values: max(values), Y, 5),
    "std(x, 5)": windowed(std, X, 5),
    "slope(y, 5)": windowed(slope, Y, 5),
    "change(x, 1)": change(X, 1),
    "change(y, 10)": change(Y, 10),
    "change(mean(x, 2), 3)": change(windowed(mean, X, 2), 3),
    "count(code=e1, 4)": windowed(
        lambda _, values: sum(values), lambda past: int(past[-1].get("code") == "e1"), 4
    ),
    "early(x, 3)": early(X, 3),
    "drift(y, 2, 4)": less(windowed(mean, Y, 2), early(Y, 4)),
    "age()": age,
    "since(x>=2)": since(lambda record: record.get("x", 0) >= 2),
    "since(repair)": since(lambda record: record.get("repair")),
    "since(failure)": since(lambda record: record.get("failure"), strictly=True),
    "last(x)": last("x"),
    "last(y, 2)": last("y", 2),
}


def derive(records, horizon=0):
    """By entity and time, the items that are not missing. Each entity's records are in order."""
    found, records = {}, [dict(record) for record in records]
    for last, record in pairwise(records):
        is_close = last["entity"] == record["entity"] and record["time"] - last["time"] <= horizon
        if is_close and last.get("failure") and record.get("failure"):
            record["is_down"] = True
    for record in records:
        own = [r for r in records if r["entity"] == record["entity"]]
        past = sorted((r for r in own if r["time"] <= record["time"]), key=lambda r: r["time"])
        values = {name: of(past) for name, of in ITEMS.items()} if has_evidence(record) else {}
        found[record["entity"], record["time"]] = {
            name: float(value) for name, value in values.items() if value is not None
        }
    return found


def random_records(rng, entities="ab", steps=40):
    """With gaps, missing sensors, codes, repairs, and failures both alone and in readings."""
    records = []
    for entity in entities:
        time, gaps = rng.randint(-5, 5), rng.choice([[1], [1, 1, 1, 2], [1, 1, 1, 1, 3, 12]])
        for _ in range(rng.randint(1, steps)):
            time += rng.choice(gaps)
            record = {name: rng.randint(-12, 12) / 4 for name in SENSORS if rng.random() < 0.85}
            for name, share, value in (
                ("code", 0.2, rng.choice(["e1", "e2"])),
                ("repair", 0.03, 1),
                ("failure", 0.03, 1),
            ):
                if rng.random() < share:
                    record[name] = value
            records.append({"entity": entity, "time": time, **(record or {"failure": 1})})
    return records
