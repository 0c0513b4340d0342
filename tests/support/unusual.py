"""Machines whose sensors follow their load and the weather, and ways to score unusual alerts."""

from typing import NamedTuple

import numpy as np
import pandas

from qarma.core import backtest

START, HOUR = 1_767_225_600, 3600
HEAT, LOAD, AMBIENT, CURRENT, SHAKE = "Bearing Temp", "Load", "Ambient Temp", "Current", "Shake"
SYMPTOMS = {
    "bearing": ("Vibration [mm/s]", "Bearing Temp [C]"),
    "seal": ("Outlet Press [bar]",),
    "blockage": ("Flow [m3/h]",),
}


def machine(name, hours, first=0, *, seed=0, warmer=0.0, season=0.0, busier=0.0):
    """Hourly readings. `warmer` is its bearing's own level; `season` adds to the ambient heat."""
    rng, hour = np.random.default_rng([seed, first, *name.encode()]), first + np.arange(hours)
    load = rng.uniform(40, 80, hours) + busier
    ambient = 8 + 4 * np.sin(hour * np.pi / 12) + rng.normal(0, 1, hours) + season
    columns = {
        LOAD: load,
        AMBIENT: ambient,
        HEAT: 20 + warmer + 0.4 * load + ambient + rng.normal(0, 0.5, hours),
        CURRENT: 3 + 0.2 * load + rng.normal(0, 0.3, hours),
        SHAKE: rng.normal(2, 0.1, hours),
    }
    return pandas.DataFrame({"entity": name, "time": START + HOUR * hour, **columns}).round(2)


def shift(frame, sensor, by, start=0, end=None):
    """`by` is a number, or one for each of those rows."""
    shifted = frame.copy()
    shifted.loc[frame.index[start:end], sensor] += by
    return shifted.round(2)


def alert_on(learned, test, **options):
    return backtest(learned, test=test, unusual=True, **options).alerts


def list_opened(alerts):
    return [alert for alert in alerts if alert["status"] == "firing"]


def name_first_sensors(alerts):
    return [alert["departures"][0]["sensor"] for alert in list_opened(alerts)]


def read_times(times):
    times = pandas.Series(list(times))
    if pandas.api.types.is_numeric_dtype(times):
        return times.to_numpy(float)
    since = pandas.to_datetime(times, utc=True) - pandas.Timestamp(0, tz="UTC")
    return since.dt.total_seconds().to_numpy()


def flag_rows(test, alerts):
    """The rows of one machine that are under an alert."""
    times, flags = read_times(test["time"]), np.zeros(len(test), bool)
    for alert, time in zip(alerts, read_times(a["time"] for a in alerts), strict=True):
        flags[times >= time] = alert["status"] == "firing"
    return flags


class FleetScore(NamedTuple):
    failures: int
    caught: int  # by an alert that opened in the three days before
    named: int  # of those, the ones whose alert named a sensor of that fault first
    false_alerts: int
    months: float  # of all pumps together


def score_fleet(files):
    """Learns on the first month of `generate fleet`, and is tested on the other three."""
    tables = {path: pandas.DataFrame(rows) for path, rows in files.items()}
    learned, *later = (table for path, table in tables.items() if "readings" in path)
    failures = pandas.concat(table for path, table in tables.items() if "failures" in path)
    options = {"entity": "Asset", "time": "Timestamp", "ignore": ["Record", "Work Order"]}
    test = pandas.concat(later, ignore_index=True)
    opened = list_opened(alert_on(learned, test, **options))
    failures = failures[failures["Stopped At"] >= test["Timestamp"].min()]
    times, caught, named, used = read_times(a["time"] for a in opened), 0, 0, set()
    stops = read_times(failures["Stopped At"])
    for pump, kind, stop in zip(failures["Asset"], failures["Failure"], stops, strict=True):
        near = np.flatnonzero((times <= stop) & (times >= stop - 72 * HOUR))
        if own := [number for number in near if opened[number]["entity"] == pump]:
            caught, used = caught + 1, used | set(own)
            named += opened[own[0]]["departures"][0]["sensor"] in SYMPTOMS.get(kind, ())
    return FleetScore(len(failures), caught, named, len(opened) - len(used), len(test) / 120)
