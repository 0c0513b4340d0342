"""A fleet whose fields have names that say nothing."""

import numpy as np
import pandas


def make_fleet(machines=20, length=300, step="1h", lead=12, every=120, seed=0):
    """`b` rises over the `lead` readings before each failure, which `z` marks."""
    rng, parts = np.random.default_rng(seed), []
    for number in range(machines):
        failed = np.zeros(length, int)
        failed[np.arange(rng.integers(30, every), length, every)] = 1
        times = np.append(np.flatnonzero(failed), 10**6)
        wait = times[np.searchsorted(times, np.arange(length))] - np.arange(length)
        drift = np.convolve(rng.normal(size=length + 9), np.ones(10), "valid")
        columns = {
            "p": f"K{number:02}",
            "q": pandas.date_range("2025-03-01", periods=length, freq=step),
            "a": (60 + drift).round(1),
            "b": (rng.normal(5, 1, length) + 4 * (wait <= lead)).round(2),
            "c": rng.integers(900, 1500, length),
            "z": failed,
        }
        parts.append(pandas.DataFrame(columns).assign(wait=wait))
    return pandas.concat(parts, ignore_index=True)


# Fields that give such a fleet's failures away.
LEAKS = {
    "repair cost": lambda f: (f.c * f.z).where(f.z == 1),
    "downtime": lambda f: f.c * f.z,
    "cause": lambda f: np.where(f.z == 1, np.where(f.c % 2, "seal", "shaft"), "-"),
    "countdown": lambda f: f.wait.clip(upper=60),
    "countdown in days": lambda f: f.wait.clip(upper=200) // 24,
    "label made beforehand": lambda f: (f.wait <= 7).astype(int),
    "failures so far": lambda f: f.groupby("p").z.cumsum(),
    "state after": lambda f: np.where(
        f.groupby("p").z.transform(lambda z: z.rolling(5, 1).max()), "y", "x"
    ),
}


def make_plant(down=0, seed=0):
    """Hourly readings, and 24 failures. Heat is high for 12 hours before each, and while down."""
    rng, frames, log = np.random.default_rng(seed), [], []
    hour = pandas.Timedelta("1h")
    for pump in range(4):
        time = pandas.date_range("2026-01-05", periods=720, freq="1h")
        noise = rng.normal([60, 3, 1500], [1, 0.2, 10], (720, 3)).round(1)
        frame = pandas.DataFrame(noise, columns=["heat", "shake", "rpm"])
        frame = frame.assign(pump=f"P{pump}", time=time, is_down=False)
        for last in range(40 + 11 * pump, 690, 115):
            frame.loc[last - 11 : last + down, "heat"] += 15
            frame.loc[last + 1 : last + down, "is_down"] = True
            start = time[last] + hour / 2
            log.append({"pump": f"P{pump}", "time": start, "back": start + down * hour})
        frames.append(frame)
    return pandas.concat(frames, ignore_index=True), pandas.DataFrame(log).assign(failure="leak")
