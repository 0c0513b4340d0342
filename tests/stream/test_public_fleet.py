"""Real readings through the service on Apache Kafka."""

import json

import polars as pl

from tests.support.commands import qarma

FLAGS = ("--entity", "device", "--time", "date", "--target", "failure>=1", "--horizon", "7d")
RETAINED = 120  # days


def identify(alerts, without):
    return sorted((a["id"], a["status"], a["time"]) for a in alerts if a["entity"] != without)


def test_the_devices_under_retention_with_one_wrong_clock(data, topics, services, tmp_path):
    path, saved = data / "device-failure/device_failure.csv.gz", tmp_path / "set"
    readings = pl.read_csv(path, try_parse_dates=True)
    outputs = ("--save", saved, "--alerts", tmp_path / "alerts")
    qarma("backtest", path, "--test", path, *FLAGS, *outputs)
    expected = [json.loads(line) for line in (tmp_path / "alerts").read_text().splitlines()]

    # Its clock leaps by a year in March, into the future in June, and is mended in September.
    wrong = readings["device"].value_counts().sort("count", "device")["device"][-1]
    month, is_wrong = pl.col("date").dt.month(), pl.col("device") == wrong
    leap = pl.when(is_wrong & month.is_between(3, 5)).then(pl.lit("1y"))
    leap = leap.when(is_wrong & month.is_between(6, 8)).then(pl.lit("70y")).otherwise(pl.lit("0d"))
    sent = readings.sort("date").with_columns(pl.col("date").dt.offset_by(leap), month=month)
    service = services(topics, *FLAGS, "--rules", saved, "--retain", f"{RETAINED}d").start()
    count = 0
    for part in sent.partition_by("month", include_key=False):
        topics.send(part.cast({"date": pl.String}).to_dicts())
        service.settle(count := count + len(part))

    status, alerts = service.remine(), topics.read("alerts")
    assert identify((a for a in alerts if "reason" not in a), wrong) == identify(expected, wrong)
    assert len(expected) > 50
    last = readings["date"].max()
    young = sent.filter(pl.col("date").is_between(last - pl.duration(days=RETAINED), last))
    misdated = len(readings.filter(is_wrong & month.is_between(3, 8)))
    assert status["events"] == len(readings)
    assert len(young) < status["histories"] <= len(young) + misdated
    stored = service.get(f"/entities/{wrong}?limit=1000")["histories"]
    kept = {history["time"][:10] for history in stored}
    assert kept >= set(young.filter(is_wrong)["date"].cast(pl.String)) != set()
    assert {a["entity"] for a in service.get("/alerts")["open"]} <= set(young["device"])
    assert service.get("/rules?alerting=true")["rules"]
    assert any(f"the clock of {wrong} has been ahead" in each for each in status["notices"])
