"""Every public file works as it lies, with flags alone."""

import gzip
import json
import random
import re
import tomllib

import pytest

from tests.support.commands import mined, qarma
from tests.support.examples import CMAPSS, MOVIELENS
from tests.support.intake import propose, read_flags
from tests.support.rearranging import cut

AZURE = ("--entity", "machineID", "--time", "date", "--time", "datetime")
LEAKS = [f"--ignore=comp{n}{suffix}" for n in range(1, 5) for suffix in ("", "_failure")]
RETAIL = ("--entity", "CustomerID", "--item", "StockCode", "--time", "InvoiceDate")


def histories(*arguments):
    said = qarma("mine", *arguments, "--max-items", 2, "--levels", 3, "--limit", 0).stderr
    return int(re.search(r"from ([\d,]+) histories", said)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("paper-example.jsonl", (), 6),
        ("ml-1m/ratings.dat.gz", MOVIELENS, 6040),
        ("cmapss/train_FD001.txt", ("--columns", CMAPSS), 20_631),
        ("cmapss/test_FD001.txt", ("--columns", CMAPSS), 13_096),
        ("cmapss/RUL_FD001.txt", ("--columns", "remaining"), 100),
        ("azure-pdm/PdM_machines.csv", ("--entity", "machineID"), 100),
        (
            "azure-pdm/PdM_errors.csv",
            ("--entity", "machineID", "--history", "entity", "--time", "datetime"),
            100,
        ),
        (
            "azure-pdm/PdM_failures.csv",
            ("--entity", "machineID", "--history", "entity", "--time", "datetime"),
            98,
        ),
    ],
)
def test_counts(data, name, flags, count):
    assert histories(data / name, *flags) == count


def inspect_and_backtest(folder, *files):
    qarma("inspect", *files, "--write", cwd=folder)
    settings = tomllib.loads((folder / "qarma.toml").read_text())
    (result,) = json.loads(qarma("backtest", *files, "--format", "json", cwd=folder).stdout)[
        "targets"
    ]
    assert result["warnings"] == []
    assert result["f1"] > max(baseline["f1"] for baseline in result["baselines"].values())
    return settings, result


def test_ai4i_with_the_settings_that_inspect_writes(data, tmp_path):
    settings, result = inspect_and_backtest(tmp_path, data / "ai4i2020/ai4i2020.csv")
    assert set(settings["ignore"]) == {"Product ID", "TWF", "HDF", "PWF", "OSF", "RNF"}
    assert settings["entity"] == "UDI" and "horizon" not in settings
    assert result["target"] == "Machine failure>=1"
    assert 0.56 < result["f1"] < 0.95  # a decision tree's, and what only a leak would give


def test_what_inspect_proposes_for_the_public_fleets(data):
    def proposed(*files):
        return read_flags(propose(*files)).given

    azure = proposed(*sorted(data.glob("azure-pdm/*.csv")))
    assert (azure["target"], azure["history"], azure["split"]) == (("failure",), "1d", "time")
    assert set(azure["ignore"]) == {f"comp{n}{end}" for n in "1234" for end in ("", "_failure")}
    assert azure["fixed"] == ("model", "age") and azure["horizon"] in ("2d", "3d")
    assert proposed(data / "device-failure/device_failure.csv.gz") == {
        "entity": ("device",),
        "time": ("date",),
        "target": ("failure>=1",),
        "horizon": "7d",
        "lead": "1d",
        "folds": "3",
        "derive": ("auto",),
    }
    engines = proposed(data / "cmapss/train_FD001.txt")
    assert (engines["entity"], engines["time"]) == (("c1",), ("c2",))
    assert engines["fails_at_end"] and engines["horizon"] in ("20", "30")
    shop = proposed(data / "online-retail/online_retail.csv.gz")
    assert (shop["entity"], shop["item"]) == (("CustomerID",), ("StockCode",))
    assert "horizon" not in shop


def read_skab(data):
    """Its runs have no entity of their own, so each file's name becomes one."""
    header, rows = None, []
    for path in sorted(data.glob("skab-other/*.csv")):
        header, *lines = path.read_text().splitlines()
        rows += [f"run-{path.stem};{line}" for line in lines]
    flags = ("--entity", "run", "--time", "datetime", "--target", "anomaly>=1")
    return f"run;{header}", rows, (*flags, "--ignore", "changepoint")


def read_devices(data):
    text = gzip.decompress((data / "device-failure/device_failure.csv.gz").read_bytes()).decode()
    header, *rows = text.splitlines()
    flags = ("--entity", "device", "--time", "date", "--target", "failure>=1")
    return header, rows, (*flags, "--horizon", "7d")


@pytest.mark.timeout(400)
@pytest.mark.parametrize("read", [read_skab, read_devices])
def test_one_file_and_many_in_shuffled_order_give_one_result(data, tmp_path, read):
    (header, rows, flags), rng = read(data), random.Random(0)
    many = cut(rng, rows, 14)
    rng.shuffle(many)
    results = []
    for parts in ([rows], many):
        files = [tmp_path / f"{len(parts)}-{number}.csv" for number in range(len(parts))]
        for file, part in zip(files, parts, strict=True):
            file.write_text("\n".join([header, *part]))
        done = qarma("backtest", *files, *flags, "--derive", "auto", "--format", "json")
        results.append(json.loads(done.stdout))
    assert results[0] == results[1] and results[0]["targets"][0]["rules"]


def test_online_retail(data):
    flags = (
        *RETAIL,
        "--ignore",
        "InvoiceNo",
        "--attr",
        "UnitPrice",
        "--support",
        0.04,
        "--confidence",
        0.5,
    )
    done = qarma("mine", data / "online-retail/online_retail.csv.gz", *flags, "--format", "jsonl")
    assert "left out 135,080 of 541,909 rows with no entity" in done.stderr
    assert "from 4,372 histories" in done.stderr
    conditions = [c for line in done.stdout.splitlines() for c in json.loads(line)["if"]]
    assert {condition.get("attr") for condition in conditions} == {None, "Quantity", "UnitPrice"}


def test_azure_errors_and_failures_merge_with_the_daily_readings(data):
    files = [
        data / "azure-pdm" / name
        for name in ("daily_plot_df.csv", "PdM_errors.csv", "PdM_failures.csv")
    ]
    flags = ("--history", "1d", "--target", "failure=comp2", "--horizon", "2d", "--keep", "widest")
    flags += tuple(f"--ignore=error{number}" for number in range(1, 6))
    rules = mined(*files, *AZURE, *LEAKS, *flags)
    items = [{condition["item"] for condition in rule["if"]} for rule in rules]
    assert any({"errorID=error2", "mean_daily_voltage"} <= own for own in items)
    assert {rule["then"]["item"] for rule in rules} == {"failure=comp2"}


def test_film_titles(data):
    flags = (
        "--labels",
        data / "ml-1m/movies.dat",
        "--target",
        50,
        "--support",
        0.05,
        "--confidence",
        0.8,
    )
    rules = mined(data / "ml-1m/ratings.dat.gz", *MOVIELENS, *flags)
    assert any(
        rule["text"].startswith("Twelve Monkeys (1995).rating >= 4 and Heat") for rule in rules
    )


def test_a_bare_text_target_whose_file_leaves_an_empty_column_of_numbers(data):
    files = [data / "azure-pdm" / name for name in ("daily_plot_df.csv", "PdM_failures.csv")]
    rules = mined(*files, *AZURE, "--history", "1d", "--target", "failure", "--max-items", 2)
    assert {rule["then"]["item"] for rule in rules} == {"failure"}
