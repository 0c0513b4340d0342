"""From an export without failures to a report, as the commands lead the way."""

import json
import shlex

import numpy as np
import pandas

from qarma.core import inspect
from tests.support.commands import qarma
from tests.support.unusual import HEAT, alert_on, flag_rows, list_opened, machine, shift


def test_inspect_proposes_it_and_the_backtest_reports_each_machine_and_month(tmp_path):
    frames = [machine(f"pump-{number}", 900, warmer=number) for number in range(3)]
    frames[1] = shift(frames[1], HEAT, 6, 800, 820)
    frame = pandas.concat(frames).rename(columns={"entity": "Pump"})
    frame.assign(time=pandas.to_datetime(frame.time, unit="s")).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert (
        "--unusual: There are no failures"
        in qarma("inspect", "a.csv", "--write", cwd=tmp_path).stdout
    )

    said = qarma(
        "backtest", "a.csv", "--report", "r.html", "--alerts", "a.jsonl", cwd=tmp_path
    ).stdout
    assert ["pump-1", "2026-02", "Bearing", "Temp", "1"] in map(str.split, said.splitlines())
    assert (
        "raised 1 alert on 3 machines" in said
        and "above what Load and Ambient Temp explain" in said
    )
    assert shlex.split(said.splitlines()[-1]) == ["qarma", "serve"]
    alerts = map(json.loads, (tmp_path / "a.jsonl").read_text().splitlines())
    assert [alert["status"] for alert in alerts] == ["firing", "resolved"]
    report = (tmp_path / "r.html").read_text()
    assert "pump-1, from 2026-02-03 08:00" in report and report.count('<path class="band"') == 1


def test_it_is_proposed_beside_too_few_failures_and_not_beside_enough():
    def propose(every):
        frame = machine("m", 1000)
        return inspect(
            frame.assign(failure=frame.index % every == every - 1), target="failure>=1"
        ).options

    assert propose(400)["unusual"] and "unusual" not in propose(50)
    assert "unusual" not in inspect(machine("m", 100)).options


def test_the_real_turbine_gets_unusual_alerts_within_the_budget(data):
    files = sorted((data / "edp-turbine").iterdir())
    said = qarma("inspect", *files, "--target", "Component", "--horizon", "14d").stdout
    (command,) = [line for line in said.splitlines() if line.startswith("  qarma backtest")]
    assert "--unusual" in command
    done = qarma(*shlex.split(command)[1:], "--split-at", "2017-02-01", "--format", "json")
    assert json.loads(done.stdout)["targets"][1]["alerts"] <= 11


def test_the_bearing_that_failed_is_named_days_ahead(data):
    frame = pandas.read_csv(data / "ims-bearings/test-2.csv").rename(columns={"Datetime": "time"})
    alerts = alert_on(frame[:295], frame[295:])
    assert [alert["departures"][0]["sensor"] for alert in list_opened(alerts)] == ["Bearing 1"]
    assert 500 <= np.argmax(flag_rows(frame, alerts)) <= len(frame) - 2.5 * 144


def test_the_chemical_plant(data):
    paths = sorted((data / "tennessee-eastman").glob("*.csv.gz"))
    normal, *runs = map(pandas.read_csv, paths)
    healthy, *faulty = (flag_rows(run, alert_on(normal, run)) for run in runs)
    assert healthy.mean() <= 0.01 and np.mean([flags[160:] for flags in faulty]) >= 0.83
