"""A plant's record as it is: what `inspect` proposes for it, and what the backtest then says."""

import json
import random
import shlex

import numpy as np
import pandas
import pytest

from qarma.core import AlertClassifier, InputError, RuleSet, backtest, inspect, mine
from qarma.core.generators.fleet import ZONE
from qarma.core.options import Options
from qarma.stream.governance.deployment import load_deployment
from tests.support import team
from tests.support.fleets import make_plant
from tests.support.intake import propose, read_flags, run

HOUR = pandas.Timedelta("1h")
GIVEN = {"entity": "pump", "target": "failure", "horizon": "12h", "workers": 1}
FLAGS = ("--entity", "pump", "--target", "failure", "--horizon", "12h")


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(readings, log=None, ends=False):
    readings.drop(columns="is_down", errors="ignore").to_csv("readings.csv", index=False)
    if log is None:
        return ["readings.csv"]
    (log if ends else log.drop(columns="back")).to_csv("log.csv", index=False)
    return ["readings.csv", "log.csv"]


def judge(files, **given):
    (result,) = backtest(files, **GIVEN | given).targets
    return result


def is_flawless(result):
    (rule,) = result["rules"]
    (condition,) = rule["if"]
    is_right = condition["item"] == "heat" and "max" not in condition
    return (
        is_right and result["failures_caught"] == result["failures"] > 0 == result["false_visits"]
    )


def conclude(*arguments):
    """The result in one line, and the next steps."""
    shown = run("backtest", *arguments).stdout
    result, steps = shown[shown.index("\nResult") :].split("\nNext: ")
    return " ".join(result.split()), steps


def proposed(*arguments):
    return read_flags(propose(*arguments)).given


def test_the_window_that_holds_a_failure_costs_no_visit():
    assert is_flawless(judge(write(*make_plant()), history="1h"))


def test_downtime_costs_no_visit_once_its_end_is_known():
    files = write(*make_plant(down=20), ends=True)
    assert judge(files, ignore="back")["false_visits"] > 5
    given = proposed(*files)
    assert given["failure_end"] == "back" and "ignore" not in given
    result = judge(files, failure_end="back")
    assert is_flawless(result) and result["left_out"]["down"] >= 20 * result["failures"]
    assert judge(files, failure_end="back", sample=500)["left_out"] == result["left_out"]


def test_a_log_in_local_time_asks_for_its_zone():
    readings, log = make_plant()
    readings["time"] = readings.time.dt.strftime("%Y-%m-%dT%H:%MZ")
    files = write(readings, log.assign(time=log.time - 6 * HOUR))
    assert "no --timezone: Times with and without a zone meet" in run("inspect", *files).stdout
    assert "name their zone with --timezone" in backtest(files, **GIVEN).notices[0]
    assert is_flawless(judge(files, timezone="America/Chicago"))


def test_a_sentinel_is_found_and_then_missing():
    readings, log = make_plant()
    readings.loc[5::97, "heat"], readings.loc[7::101, "shake"] = 3276.7, -9999
    valid = proposed(*(files := write(readings, log)))["valid"]
    assert [each.partition("=")[0] for each in valid] == ["heat", "shake"]
    assert all(each.low < 0 and each.high > 200 for each in Options.of(valid=valid).valid)
    assert is_flawless(judge(files, valid=valid))


def test_a_column_that_says_failed_while_a_pump_is_down_gives_its_breakdowns():
    readings, _ = make_plant(down=30)
    files = write(readings.assign(state=np.where(readings.is_down, "failed", "fine")))
    assert inspect(files).failures.counted == 24
    result = judge(files, target="state=failed", folds=2, derive="age()")
    assert result["failures"] == 24 and result["warning_time_median"] <= 12 * 3600
    assert result["baselines"]["single_threshold"]["condition"]["item"] == "heat"


def make_alarms():
    """Each of 40 faults comes with no sign, as a burst of its own codes among other alarms."""
    rng, rows = random.Random(0), []
    for turbine in (21, 22):
        time = pandas.Timestamp("2026-01-05")
        for number in range(1000):
            time += rng.uniform(0.1, 3) * HOUR
            burst = [rng.choice([501, 502, 7]) for _ in range(8)] * (number % 50 == 25)
            for second, code in enumerate([501] * bool(burst) + burst or [rng.randrange(1, 40)]):
                kind = "fault" if code > 500 else "info"
                rows.append((turbine, (time + second * HOUR / 900).round("s"), code, kind))
    return pandas.DataFrame(rows, columns=["turbine", "time", "code", "kind"])


def test_a_burst_of_alarms_is_one_failure_and_its_own_code_is_no_warning():
    files, asked = write(make_alarms()), ("--target", "kind=fault", "--horizon", "6h")
    given, shown = proposed(*files, *asked), run("inspect", *files, *asked).stdout
    assert given["category"] == ("code",) and "the data holds 40 failures" in shown
    merged = (*asked, "--entity", "turbine", "--merge-failures", given["merge_failures"])
    result, steps = conclude(*files, *merged, "--category", "code", "--support", 0.005)
    assert "caught 12 of 12" in result and "None of these came at least 36 min ahead" in result
    assert "this is no warning" in result and "qarma serve" not in steps
    rules = mine(files, entity="turbine", category="code", support=0.01)
    assert {c.attr for rule in rules for c in rule.antecedent} == {None}


def test_failures_without_readings_are_neither_misses_nor_evidence():
    readings, log = make_plant()
    log = log.assign(remark=[f"note {n}" for n in range(24)], pump=log.pump.replace("P3", "Q9"))
    files = write(readings[readings.pump != "P2"], log)
    found = backtest(files, **GIVEN, folds=2)
    (result,), left_out = found.targets, found.targets[0]["left_out"]
    assert (result["failures"], left_out["unobserved_failures"]) == (12, 12)
    assert left_out["entities_without_readings"] == ["P2", "Q9"]
    assert any("there are no readings of P2 and Q9" in notice for notice in found.notices)
    assert "remark" not in str(result["rules"])
    few = write(readings[(readings.pump == "P0") & (readings.index < 200)], log)
    assert "2 failures. That leaves out 22" in (shown := run("inspect", *few, *FLAGS).stdout)
    assert "too few failures to learn rules from" in shown


def test_rules_that_see_a_stopped_machine_are_called_out():
    readings, log = make_plant(down=16)
    readings.loc[readings.is_down, ["rpm", "shake"]], readings["heat"] = 0, 60
    files = write(readings, log.assign(time=log.back))  # it is written when the repair is done
    assert proposed(*files)["running"] == "rpm>=200"
    result, steps = conclude(*files, *FLAGS)
    assert "cannot be trusted: the rules see a machine that has stopped" in result
    assert shlex.split(steps.splitlines()[1])[-2:] == ["--running", "rpm>=200"]


def test_a_sensor_that_is_stuck_at_zero_is_no_stop():
    readings, log = make_plant()
    readings.loc[readings.index % 240 < 20, "shake"] = 0
    assert "running" not in proposed(*write(readings, log))


def test_a_warning_within_the_lead_catches_nothing():
    readings, log = make_plant()
    late = readings.index[readings.heat > 70][np.arange((readings.heat > 70).sum()) % 36 < 10]
    readings.loc[late, "heat"] -= 15  # every third failure shows only two hours ahead
    result, _ = conclude(*write(readings, log), *FLAGS, "--lead", "3h", "--folds", 2)
    assert "caught 16 of 24" in result and "All of these came early enough to act" in result
    assert "For 8 more failures, a rule fired only within the lead" in result
    assert "left out: 72 within the lead" in result


@pytest.mark.slow
def test_serving_is_advised_only_beyond_chance():
    readings, log = make_plant()
    assert "qarma serve" in conclude(*write(readings, log), *FLAGS, "--folds", 2)[1]
    rng = np.random.default_rng(1)
    readings["heat"] = rng.normal(60, 1, len(readings)).round(1)
    demands = ("--confidence", 0.1, "--folds", 2)
    assert "qarma serve" not in conclude(*write(readings, log), *FLAGS, *demands)[1]


def test_the_flags_travel_with_a_saved_set_and_reach_the_estimator():
    readings, log = make_plant()
    given = {"running": "rpm>=100", "valid": "heat=0..200", "lead": "2h"}
    backtest(write(readings, log), **GIVEN | given).alert_set.save("saved")
    probes = [{"heat": 90, "rpm": 1500}, {"heat": 90, "rpm": 0}, {"heat": 999, "rpm": 1500}]
    probes = pandas.DataFrame(probes).assign(pump=list("abc"), time="2026-03-01", shake=3)
    assert [len(firing.rules) for firing in RuleSet.load("saved").fire(probes)] == [1, 0, 0]
    assert load_deployment("saved", Options.of(**GIVEN | given | {"lead": "120m", "settle": "1h"}))
    with pytest.raises(InputError, match="--running is rpm>=100 in the set and not set in the"):
        load_deployment("saved", Options.of(**GIVEN | given | {"running": None}))

    columns = list(probes)
    model = AlertClassifier(entity="pump", running="rpm>=100", valid="heat=0..200", workers=1)
    is_failing = (readings.heat > 70).rename("failing")
    assert model.fit(readings[columns], is_failing).predict(probes).tolist() == [1, 0, 0]


def test_mining_without_a_target_leaves_stops_out():
    rows = [{"entity": "a", "time": n, "rpm": 900 * (n % 4 > 0), "x": n % 2} for n in range(40)]
    assert max(rule.antecedent_count for rule in mine(rows, running="rpm>=100")) == 30


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ({"lead": "12h"}, "--lead needs a --horizon that is longer"),
        ({"settle": "1h"}, "--settle needs --running or --failure-end"),
        ({"valid": "heat=9..1"}, "--valid must be FIELD=LOW..HIGH"),
        ({"valid": "heet=0..9"}, "--valid: there is no field 'heet'.*'heat'"),
        ({"running": "rpm>=9000"}, "no history meets rpm>=9000"),
        ({"running": "speed>=1"}, "--running: there is no field 'speed'"),
        ({"category": "failure"}, "the target's field"),
        ({"failure_end": "until"}, "--failure-end: there is no field 'until'"),
        ({"failure_end": "pump"}, "which has a role"),
    ],
)
def test_a_flag_that_cannot_work_is_refused(given, error):
    with pytest.raises(InputError, match=error):
        judge(write(*make_plant()), **given)


@pytest.mark.slow
def test_a_realistic_record_scores_as_the_clean_one_does(tmp_path, monkeypatch):
    results = []
    for name, kind, zone in (("a", (), ()), ("b", ("--realistic",), ("--timezone", ZONE))):
        run("generate", "fleet", "--output", tmp_path / name, *kind)
        monkeypatch.chdir(tmp_path / name)
        files = sorted((tmp_path / name).glob("export/*.csv"))
        run("inspect", *files, *zone, "--write")
        results += json.loads(run("backtest", *files, "--format", "json").stdout)["targets"]
    clean, realistic = results
    assert clean["failures_caught"] > 20 and not realistic["warnings"]
    for figure in ("failures", "failures_caught", "false_visits"):
        assert abs(realistic[figure] - clean[figure]) <= 2


@pytest.mark.slow
def test_answers_keep_the_rules_that_prevent_failures_and_drop_one_that_is_always_wrong():
    first, *_, last = months = list(team.simulate(machines=10, remine_every=4))
    assert {text.split()[0] for text in first.records} == {"vibration", "pressure"}
    assert sum(month.failures for month in months[1:]) <= 0.1 * sum(m.faults for m in months[1:])
    ((text, record),) = last.records.items()
    assert text in first.records and text.startswith("vibration") and record > 0.8
