"""The layouts of loggers, dashboards and historians, each in one file."""

import gzip
from pathlib import Path

import numpy as np
import pandas
import polars as pl
import pytest

from qarma.core import InputError, inspect
from qarma.core.files import parts
from qarma.core.inspection import large_files, samples
from tests.support.fleets import make_fleet, make_plant
from tests.support.intake import load, propose, read_flags, run

FRAME = make_plant()[0].drop(columns="is_down").head(60)[["time", "pump", "heat", "shake", "rpm"]]
HEADER, *ROWS = FRAME.to_csv(index=False).splitlines()
SETTINGS = [f"Channel {n},Range,0,{100 * n},Filter,Off,Span,{n}" for n in range(1, 80)]
MOVED = FRAME[["pump", "time", "rpm", "heat", "shake"]].tail(30).to_csv(index=False).splitlines()
LAYOUTS = {
    "a long block of settings": ["Model,X200", *SETTINGS, "", HEADER, *ROWS],
    "a title as wide as the table": ["LOG1,Pumps,X200,1234,Hourly", HEADER, *ROWS],
    "rows of units": [HEADER, "TS,,Deg C,mm/s,1/min", ",,Avg,Max,Smp", *ROWS],
    "the header again": [HEADER, *ROWS[:30], "", "#block,2", HEADER, *ROWS[30:]],
    "another header": [HEADER, *ROWS[:30], "", *MOVED],
    "a stray tab": [line.replace(",", ";").replace(";", ";\t", 1) for line in (HEADER, *ROWS)],
    "signs apart and thousandths after a colon": [
        HEADER,
        *(
            f"{r.time:%d %b %Y %T}:000,{r.pump},+ {r.heat},+  {r.shake},{r.rpm}"
            for r in FRAME.itertuples()
        ),
    ],
    "units in the cells": FRAME.assign(
        heat=FRAME.heat.map("{} °C".format),
        shake=FRAME.shake.map("{}mm/s".format),
        rpm=[f"{v} rpm" if n % 3 else f"{v / 1000:.4f} krpm" for n, v in enumerate(FRAME.rpm)],
    )
    .to_csv(index=False)
    .splitlines(),
}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(content, name="export.csv"):
    is_lines = isinstance(content, list)
    text = "\n".join([*content, ""]) if is_lines else content.to_csv(index=False)
    Path(name).write_text(text)
    return name


def proposed(*words):
    return read_flags(propose(*words)).given


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_plain_table(layout):
    assert load(write(LAYOUTS[layout]), entity="pump") == load(FRAME, entity="pump")


def test_settings_above_a_table_without_dates_are_passed_over():
    plain = FRAME.assign(time=range(60)).drop(columns="pump")
    header, *rows = plain.to_csv(index=False).splitlines()
    settings = ["Writer,2", "Samples,1,1,1", "Step,1,1,1", "Unit,C,mm/s,rpm", "End of settings"]
    lines = [*settings, f"{header},Comment", *rows]
    assert load(write(lines), entity="file:all") == load(write(plain), entity="file:all")


def test_codes_with_a_letter_are_no_quantities():
    rooms = FRAME.assign(room=["12A", "14A", "15A"] * 20)
    assert load(write(rooms), entity="pump") == load(rooms, entity="pump")


@pytest.mark.parametrize(
    "text",
    [
        '<?xml version="1.0"?>\n<Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">\n',
        "<html>\n<table><tr><td>heat</td></tr></table>\n</html>\n",
    ],
)
def test_markup_under_a_spreadsheets_name_is_refused(text):
    with pytest.raises(InputError, match=r"export\.xls .*(XML|web page).*xlsx"):
        inspect(write(text.splitlines(), "export.xls"))


def test_a_nearly_empty_column_is_no_entity():
    readings = make_plant()[0].head(720)[["time", "heat", "shake"]]
    readings.loc[[3, 400], "Unit event"] = ["Logger started", "Host connected"]
    assert proposed(write(readings))["entity"] == ("file:all",)


def test_ids_with_states_are_the_long_form():
    readings = make_plant()[0].head(720)[["time", "heat", "shake", "rpm"]]
    long = readings.melt("time", var_name="entity_id", value_name="state")
    given = proposed(write(long.rename(columns={"time": "last_changed"})))
    assert (given["tag"], given["value"]) == (("entity_id",), ("state",))


def test_neither_a_prediction_nor_a_remark_is_the_target():
    fleet = make_fleet()
    fleet["predicted_failure"] = fleet.wait.between(1, 2).astype(int)
    fleet.loc[77, "remark"] = "fault in the cable"
    fleet = fleet.drop(columns="wait")
    assert proposed(write(fleet))["target"] == ("z>=1",)
    assert "target" not in proposed(write(fleet.drop(columns="z")))


def test_several_plausible_targets_are_listed():
    fleet = make_fleet().drop(columns="wait").rename(columns={"z": "seal_failure"})
    fleet["motor_failure"] = np.roll(fleet.seal_failure, 50)
    shown = run("inspect", write(fleet)).stdout
    reasons = " ".join(line for line in shown.splitlines() if "--target" in line.split(":")[0])
    assert "seal_failure" in reasons and "motor_failure" in reasons


def test_a_log_of_alarms_has_its_turbine_and_its_start(data):
    given = proposed(data / "turbine-alarms/event_data.csv")
    assert (given["entity"], given["time"]) == (("turbine_num",), ("time_on",))


@pytest.fixture
def large(monkeypatch):
    """Readings of which a tenth are studied. Three rows, far from any glimpse, are failures."""
    monkeypatch.setattr(samples, "LARGE_BYTES", 500_000)
    monkeypatch.setattr(samples, "_GLIMPSE_BYTES", 200_000)
    monkeypatch.setattr(parts, "PART_BYTES", 200_000)
    monkeypatch.setattr(large_files, "MOST_VALUES", 30_000)
    monkeypatch.setattr(large_files, "_SORTED", 7000)
    random, hours = np.random.default_rng(0), pandas.date_range("2026", periods=3000, freq="1h")
    frame = pandas.DataFrame({"asset": [f"A{n}" for n in range(20)] * 3000, "t": hours.repeat(20)})
    frame = frame.assign(**{name: random.normal(50, 5, 60_000).round(2) for name in "ab"}, trip=0)
    frame.loc[[20_011, 41_234, 59_999], "trip"] = 1
    return frame


@pytest.mark.parametrize("form", ["csv", "gzip", "parquet", "jsonl", "long", "log"])
@pytest.mark.slow
def test_the_rare_failures_of_a_large_file_are_found(large, form):
    files = [write(large)]
    if form == "gzip":
        Path(files[0]).write_bytes(gzip.compress(Path(files[0]).read_bytes()))
    elif form == "parquet":
        pl.read_csv(files[0]).write_parquet(files[0])
    elif form == "jsonl":
        pl.read_csv(files[0]).write_ndjson(files[0])
    elif form == "long":
        write(large.melt(["asset", "t"], var_name="tag").sort_values("t", kind="stable"))
    elif form == "log":
        log = large[large.trip == 1][["asset", "t"]].set_axis(["machine", "failed at"], axis=1)
        files = [write(large.drop(columns="trip")), write(log, "failures.csv")]
    found = inspect(files)
    assert any("the files are large" in notice for notice in found.notices)
    assert found.sources[0].rows == len(large) * (3 if form == "long" else 1)
    assert found.options["target"] == ["failure>=1" if form == "log" else "trip>=1"]
    assert found.failures.counted == 3 and "asset" in found.options["entity"]


def test_one_long_failure_in_a_large_file_is_found(large):
    large = large.assign(trip=0).sort_values(["asset", "t"], ignore_index=True)
    large.loc[40_900:41_100, "trip"] = 1
    assert inspect(write(large)).options["target"] == ["trip>=1"]


def test_a_fault_in_a_large_file_is_reported_with_its_own_line(large):
    lines = large.to_csv(index=False).splitlines()
    lines[45_000] += ",1,2"
    with pytest.raises(InputError, match=r"export\.csv.*line 45,?001"):
        inspect(write(lines))
