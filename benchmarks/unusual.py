"""Alerts without failures, beside three common detectors; and how learning them scales."""

import csv
import time
from collections import Counter

import numpy as np
import pandas
from sklearn.covariance import EmpiricalCovariance
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest

from benchmarks.common import command, data_folder, run, scratch, show
from benchmarks.feeding import sensor_readings
from benchmarks.service import drain, start_broker, trained
from qarma.core import backtest
from qarma.core.generators.fleet import export_files
from tests.support.service import Topics
from tests.support.unusual import alert_on, flag_rows, list_opened, score_fleet

FAULT_FROM, SKAB_LEARNED, IMS_LEARNED = 160, 400, 0.3
DRIFTS = (1, 2, 3, 5, 10, 20, 40)  # degrees, reached over a month


def mahalanobis(learned):
    return EmpiricalCovariance().fit(learned).mahalanobis


def pca(learned):
    """The squared error that is left by the components of 90% of the variance."""
    fitted = PCA(0.9).fit(learned)
    return lambda rows: ((rows - fitted.inverse_transform(fitted.transform(rows))) ** 2).sum(axis=1)


def forest(learned):
    fitted = IsolationForest(random_state=0).fit(learned)
    return lambda rows: -fitted.score_samples(rows)


PEERS = {"Mahalanobis distance": mahalanobis, "PCA": pca, "Isolation forest": forest}


def score_by(peer, learned, tests):
    """Each test's scores, averaged over five rows, and those of the rows that it learned on."""
    learned = learned.drop(columns="time")
    mean, size = learned.mean(), learned.std().replace(0, 1)
    score = peer(((learned - mean) / size).to_numpy())

    def smooth(frame):
        rows = ((frame[learned.columns] - mean) / size).fillna(0).to_numpy()
        return pandas.Series(score(rows)).rolling(5, min_periods=1).mean().to_numpy()

    return [smooth(test) for test in tests], smooth(learned)


def flag_by(peer, learned, test):
    """With qarma's margin over the greatest healthy value; none for a score that has a bound."""
    (scores,), healthy = score_by(peer, learned, [test])
    margin = 1 if peer is forest else 1.4
    return scores > np.median(healthy) + margin * (healthy.max() - np.median(healthy))


def count_alerts(flags, calm=10):
    rows = np.flatnonzero(flags)
    return rows[np.diff(rows, prepend=-calm - 1) > calm]


def tennessee_eastman():
    folder = data_folder() / "tennessee-eastman"
    normal = pandas.read_csv(folder / "normal.csv.gz")
    runs = [pandas.read_csv(folder / f"run-{number:02}.csv.gz") for number in range(22)]

    def row(name, flags):
        faulty = np.mean([own[FAULT_FROM:].mean() for own in flags[1:]])
        return name, f"{faulty:.2%}", f"{flags[0].mean():.1%}"

    rows = [row("qarma", [flag_rows(own, alert_on(normal, own)) for own in runs])]
    for name, peer in PEERS.items():
        scores, _ = score_by(peer, normal, runs)
        rows.append(row(name, [own > np.quantile(scores[0], 0.99) for own in scores]))
    show("Tennessee Eastman", ["", "Faulty rows", "Healthy run"], rows)


def skab():
    paths = (data_folder() / f"skab-other/{number}.csv" for number in range(1, 15))
    runs = [pandas.read_csv(path, sep=";").rename(columns={"datetime": "time"}) for path in paths]
    faulty = np.concatenate([own["anomaly"][SKAB_LEARNED:] > 0 for own in runs])
    runs = [own.drop(columns=["anomaly", "changepoint"]) for own in runs]
    parts = [(own[:SKAB_LEARNED], own[SKAB_LEARNED:]) for own in runs]
    flags = {"qarma": [flag_rows(test, alert_on(learned, test)) for learned, test in parts]}
    flags |= {name: [flag_by(peer, *pair) for pair in parts] for name, peer in PEERS.items()}
    flags["Always fire"] = [np.ones(len(faulty), bool)]

    def row(name, own):
        f1 = 2 * (own & faulty).sum() / (own.sum() + faulty.sum())
        return name, f"{f1:.3f}", f"{own[~faulty].mean():.1%}"

    rows = [row(name, np.concatenate(own)) for name, own in flags.items()]
    show("SKAB, other", ["", "F1", "Healthy rows"], rows)


def ims():
    frame = pandas.read_csv(data_folder() / "ims-bearings/test-2.csv")
    frame, cut = frame.rename(columns={"Datetime": "time"}), int(IMS_LEARNED * len(frame))
    learned, test = frame[:cut], frame[cut:]

    def row(name, opened, sensor):
        if not len(opened):
            return name, 0, "", "", ""
        days = (len(test) - 1 - opened[0]) / 144
        return name, len(opened), cut + opened[0], f"{days:.1f}", sensor

    alerts = alert_on(learned, test)
    sensor = list_opened(alerts)[0]["departures"][0]["sensor"]
    rows = [row("qarma", count_alerts(flag_rows(test, alerts), 1), sensor)]
    rows += [
        row(n, count_alerts(flag_by(peer, learned, test)), "none") for n, peer in PEERS.items()
    ]
    show("IMS bearings", ["", "Alerts", "First, at row", "Days ahead", "It names"], rows)


def turbine():
    frame = pandas.read_csv(data_folder() / "edp-turbine/t06.csv.gz").drop(columns="Turbine_ID")
    frame = frame.rename(columns={"Timestamp": "time"}).sort_values("time")
    learned = frame[(frame["time"] >= "2016-11") & (frame["time"] < "2017-02")]
    test = frame[frame["time"] >= "2017-02"]
    running = test[test.drop(columns="time").any(axis=1)]  # all are 0 while the logger is out
    rows = [("qarma", len(list_opened(alert_on(learned, test))))]
    rows += [
        (n, len(count_alerts(flag_by(peer, learned, running), 144))) for n, peer in PEERS.items()
    ]
    show("EDP turbine", ["", "Alerts in 11 months"], rows)

    def find_smallest(sensor, month):
        own = running[running["time"].str.startswith(month)]
        assert not alert_on(learned, own)
        for size in DRIFTS:
            drifting = own.assign(
                **{sensor: (own[sensor] + np.linspace(0, size, len(own))).round()}
            )
            if opened := list_opened(alert_on(learned, drifting)):
                named = opened[0]["departures"][0]["sensor"]
                return f"{size} °C" + f", but it names {named}" * (named != sensor)
        return "none"

    months = ("2017-03", "2017-07")
    rows = ([s, *(find_smallest(s, month) for month in months)] for s in frame if "Temp" in s)
    show("The smallest drift over a month that is caught", ["Sensor", *months], rows)


def pumps():
    def row(seed):
        score = score_fleet(export_files(seed))
        caught = f"{score.caught} of {score.failures}"
        return seed, caught, score.named, score.false_alerts, f"{score.months:.0f}"

    header = ["Seed", "Caught", "Right sensor first", "Other alerts", "Pump-months"]
    show("The generated fleet, without its failures", header, map(row, range(5)))


def engines():
    """These were not used in choosing the defaults."""

    def row(name):
        frame = pandas.read_csv(data_folder() / f"cmapss/{name}", sep=r"\s+", header=None)
        frame.columns = ["entity", "time", *(f"s{number}" for number in range(24))]
        last = frame.groupby("entity")["time"].max()
        result = backtest(frame[frame["time"] <= 60], test=frame[frame["time"] > 60], unusual=True)
        opened = list_opened(result.alerts)
        first = {alert["entity"]: alert["time"] for alert in reversed(opened)}
        ahead = [last[int(entity)] - cycle for entity, cycle in first.items()]
        once = sum(count == 1 for count in Counter(alert["entity"] for alert in opened).values())
        spread = "{:.0f}, {:.0f}, {:.0f}".format(*np.quantile(ahead, [0.1, 0.5, 0.9]))
        return name[6:11], f"{len(first)} of {len(last)}", once, spread

    header = ["", "Engines warned", "By one alert", "Cycles ahead: 10%, median, 90%"]
    show("C-MAPSS", header, map(row, ["train_FD001.txt", "train_FD002.txt.gz"]))


def write_readings(path, machines, sensors, readings, first=0):
    """Each sensor follows two of three hidden causes, and each machine has its own levels."""
    import polars

    shared, rng = np.random.default_rng(0), np.random.default_rng(first)
    mixing = shared.normal(size=(3, sensors)) * (np.arange(sensors) % 3 != np.arange(3)[:, None])
    levels, names = shared.normal(50, 3, (machines, sensors)), [f"s{n}" for n in range(sensors)]
    at_once = max(200_000 // machines, 1)
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(["entity", "time", *names])
        for start in range(first, first + readings, at_once):
            steps = np.arange(start, min(start + at_once, first + readings))
            entity, step = np.tile(np.arange(machines), len(steps)), np.repeat(steps, machines)
            values = levels[entity] + rng.normal(size=(len(step), 3)) @ mixing
            values = (values + rng.normal(0, 0.3, values.shape)).round(2)
            columns = {"entity": entity, "time": 1_767_225_600 + 3600 * step}
            frame = polars.DataFrame(columns | dict(zip(names, values.T, strict=True)))
            file.write(frame.write_csv(include_header=False))


def scale():
    def row(machines, sensors, readings):
        with scratch() as folder:
            write_readings(past := folder / "past.csv", machines, sensors, readings)
            write_readings(later := folder / "later.csv", machines, sensors, 1, readings)
            started = time.perf_counter()
            peak = command("backtest", past, "--test", later, "--unusual")
            seconds = time.perf_counter() - started
        return f"{machines:,}", sensors, f"{readings:,}", f"{seconds:.0f} s", f"{peak:.2f} GB"

    sizes = [(1, 500, 10_000), (10_000, 20, 1000)]
    header = ["Machines", "Sensors", "Readings of each", "Time", "Peak memory"]
    show("Learning, as a whole backtest from CSV", header, (row(*size) for size in sizes))


def intake():
    def rows():
        with start_broker() as (broker, service):
            for machines in (1000, 10_000):
                rates, learned = [], max(60 * machines, 30_000)
                for flags in (("--target", "failure>=1", "--max-items", 2), ("--unusual",)):
                    worker = service(Topics(broker), *flags, "--remine-every", "1d")
                    is_labelled = len(flags) > 1
                    trained(worker, sensor_readings(learned, 0, machines, is_labelled))
                    assert worker.get("/targets")["targets"][0]["rules"]
                    readings = sensor_readings(400_000, learned, machines, labelled=False)
                    rates.append(drain(worker, readings)[0])
                    worker.kill()
                yield (
                    f"{machines:,}",
                    *(f"{rate:,.0f}" for rate in rates),
                    f"{rates[1] / rates[0]:.2f}×",
                )

    show(
        "Readings of 20 sensors a second", ["Machines", "Failure rules", "Unusual", "Ratio"], rows()
    )


if __name__ == "__main__":
    parts = (tennessee_eastman, skab, ims, turbine, pumps, engines, scale, intake)
    run({part.__name__: part for part in parts})
