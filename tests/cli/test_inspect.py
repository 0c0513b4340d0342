"""What `qarma inspect` proposes, for exports whose names say nothing or mislead."""

import json
import re
import tomllib

import numpy as np
import pandas
import pytest

from qarma.cli.settings import Settings
from qarma.core import InputError
from qarma.core.base.option_sets import duration
from qarma.core.options import Options
from tests.support.fleets import LEAKS, make_fleet
from tests.support.intake import by_entity, load, propose, read_flags, read_proposal, run

HOUR = 3600


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(frame, name="readings.csv"):
    frame.drop(columns="wait", errors="ignore").to_csv(name, index=False)
    return name


def proposed(*files):
    given = read_flags(propose(*files)).given
    return {n: v[0] if isinstance(v, tuple) and len(v) == 1 else v for n, v in given.items()}


def ignored(*files):
    return set(read_flags(propose(*files)).given.get("ignore", ()))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda f: f,
        lambda f: f.sort_values("q"),
        lambda f: f.sample(frac=1, random_state=0),
        lambda f: f[f.columns[::-1]],
        lambda f: f.assign(p=f.p.str[1:].astype(int) + 100),
        lambda f: f.assign(q=f.q.map(pandas.Timestamp.timestamp).astype(int) * 1000),
        lambda f: f.assign(q=f.q + pandas.to_timedelta(f.index * 7919 % 600_000, "ms")),
        lambda f: f.assign(machine_type=f.p.str[-1] < "5", site="S" + f.p.str[1]),
        lambda f: f.assign(cycle_time=f.a * 2, unit_load=f.c // 50),
    ],
    ids=[
        "plain",
        "by time",
        "shuffled",
        "reversed",
        "numbers",
        "epoch",
        "jitter",
        "groups",
        "names",
    ],
)
def test_a_fleet_is_found_by_its_values(arrange):
    given = proposed(write(arrange(make_fleet())))
    assert 8 * HOUR <= duration(given.pop("horizon")) <= 24 * HOUR
    assert HOUR <= duration(given.pop("lead")) <= 3 * HOUR
    assert given == {
        "entity": "p",
        "time": "q",
        "target": "z>=1",
        "split": "time",
        "derive": "auto",
    }


@pytest.mark.parametrize(("step", "lead"), [("1min", 10), ("10min", 20), ("1h", 4), ("1D", 3)])
def test_the_horizon_follows_the_signs_of_failure(step, lead):
    horizon = duration(proposed(write(make_fleet(step=step, lead=lead)))["horizon"])
    assert 0.6 <= horizon / pandas.Timedelta(step).total_seconds() / lead <= 2


def test_a_spreadsheets_days_are_dates():
    fleet = make_fleet()
    days = (fleet.pop("q") - pandas.Timestamp("1899-12-30")) / pandas.Timedelta("1D")
    given = proposed(write(fleet.assign(Date=days)))
    assert (given["date_order"], given["horizon"], given["split"]) == ("serial", "12h", "time")


def test_cycles_count_as_time():
    fleet = make_fleet()
    given = proposed(write(fleet.assign(q=fleet.groupby("p").cumcount() + 1)))
    assert (given["time"], given["folds"]) == ("q", "3") and given["horizon"] in ("10", "20")


FIELDS = {
    "row number": lambda f: f.index + 1000,
    "row id": lambda f: [f"r{n * 7919:x}" for n in f.index],
    "serial": lambda f: "SN-" + f.p,
    "second clock": lambda f: f.q + pandas.Timedelta("5min"),
    "installed": lambda f: f.p.map(lambda p: f"2019-01-{int(p[1:]) + 1:02}"),
    "week": lambda f: f.q.dt.isocalendar().week,
    "hour": lambda f: f.q.dt.hour,
    **LEAKS,
}


@pytest.mark.parametrize("kind", FIELDS)
def test_ids_and_leaks_are_dropped_whatever_their_name(kind):
    fleet = make_fleet().rename(columns={"z": "failed"}).assign(z=lambda f: f.failed)
    path = write(fleet.assign(w=FIELDS[kind](fleet)).drop(columns="z"))
    given = proposed(path)
    assert (given["entity"], given["time"], given["target"]) == ("p", "q", "failed>=1")
    assert given["ignore"] == "w"


def test_true_warnings_stay():
    fleet, rng = make_fleet(), np.random.default_rng(1)
    alarm = (fleet.b > 8.5).astype(int)
    code = np.where(rng.random(len(fleet)) < 0.02 + 0.3 * (fleet.wait < 5), "E7", "")
    errors = alarm.groupby(fleet.p).cumsum()
    fleet = fleet.assign(alarm=alarm, errorID=code, errors=errors).rename(columns={"z": "failed"})
    assert ignored(write(fleet)) == set()


@pytest.mark.parametrize(
    ("values", "target"),
    [
        (("NORMAL", "BROKEN"), "y=BROKEN"),
        (("no", "yes"), "y=yes"),
        ((False, True), "y>=1"),
        ((1, 0), "y<=0"),
        ((-1, 1), "y>=1"),
        (("", "bearing"), "y"),
    ],
)
def test_any_way_to_write_a_failure(values, target):
    fleet = make_fleet()
    assert proposed(write(fleet.assign(y=np.array(values)[fleet.pop("z")])))["target"] == target


def test_the_failures_file_beats_other_lists_and_a_flag_that_repeats_it():
    fleet = make_fleet()
    failed, others = fleet[fleet.z == 1], fleet.sample(80, random_state=0)
    later = failed.q + pandas.Timedelta("10min")
    files = [
        write(fleet.rename(columns={"z": "part_swapped"})),
        write(pandas.DataFrame({"on": others.q, "p": others.p, "job": "greased"}), "x.csv"),
        write(pandas.DataFrame({"at": later, "tag no": failed.p, "why": "seal"}), "breakdowns.csv"),
    ]
    given = proposed(*files)
    assert (given["entity"], set(given["time"])) == (("p", "tag no"), {"q", "on", "at"})
    assert (given["target"], given["ignore"]) == ("why", "part_swapped")


def test_a_list_of_failures_with_only_machines_and_times():
    fleet = make_fleet()
    files = [write(fleet.drop(columns="z")), write(fleet[fleet.z == 1][["p", "q"]], "stops.csv")]
    given = proposed(*files)
    assert (given["failure_list"], given["target"]) == ("stops.csv", "failure>=1")
    (result,) = json.loads(run(*propose(*files), "--format", "json").stdout)["targets"]
    assert result["failure_f1"] > 0.8
    write(fleet[fleet.z == 1][["p", "q"]].assign(Failure="seal"), "stops.csv")
    with pytest.raises(InputError, match="needs no --failure-list"):
        run("inspect", *files, "--failure-list", "stops.csv")


def test_a_log_of_work_orders_gives_only_its_repairs():
    fleet = make_fleet()
    failed, others = fleet[fleet.z == 1], fleet.sample(80, random_state=0)
    orders = pandas.concat([failed.assign(job="corrective"), others.assign(job="preventive")])
    files = [write(fleet.drop(columns="z")), write(orders[["p", "q", "job", "c"]], "orders.csv")]
    assert proposed(*files)["target"] == "job=corrective"


def test_one_flag_beats_a_field_of_its_kinds():
    fleet = make_fleet()
    kinds = np.where(fleet.z == 1, np.where(fleet.c % 2, "Seal Failure", "Shaft Failure"), "No")
    given = proposed(write(fleet.assign(**{"Target": fleet.pop("z"), "Failure Type": kinds})))
    assert (given["target"], given["ignore"]) == ("Target>=1", "Failure Type")


def test_names_among_numbers_are_no_stray_words():
    fleet = make_fleet()
    shown = run("inspect", write(fleet.assign(p=fleet.p.str[1:].replace("07", "7b"))))
    assert re.search(r"^p +entity +text +0.0% +20 ", shown.stdout, re.MULTILINE)
    assert "no number" not in shown.stderr


def test_a_file_for_each_day_and_a_list_of_machines():
    fleet = make_fleet().assign(
        day=lambda f: f.q.dt.day, q=lambda f: f.q.dt.strftime("%d/%m/%Y %H:%M")
    )
    files = [write(rows.drop(columns="day"), f"{day}.csv") for day, rows in fleet.groupby("day")]
    machines = pandas.DataFrame(
        {"p": fleet.p.unique(), "make": ["A", "B"] * 10, "since": "2019-05-01"}
    )
    shown = run("inspect", *files, write(machines, "machines.csv")).stdout
    assert "1.csv and 12 more like it: 6,000 rows" in shown
    given = read_flags(read_proposal(shown)).given
    assert (given["date_order"], given["fixed"], given["ignore"]) == ("dmy", ("make",), ("since",))
    assert len(load(files, entity="p", time="q", date_order=given["date_order"])) == 6000


def test_files_that_name_no_machine():
    fleet = make_fleet(machines=4, length=900)
    files = [write(rows.drop(columns="p"), f"{name}.csv") for name, rows in fleet.groupby("p")]
    assert proposed(*files)["entity"] == "file:name"
    assert set(by_entity(load(files, entity="file:name", time="q"))) == set(fleet.p)
    one = fleet[fleet.p == "K00"].drop(columns="p")
    halves = [write(one[:450], "first.csv"), write(one[450:], "second.csv")]
    given = proposed(*halves)
    assert (given["entity"], given["split"]) == ("file:all", "time") and given["horizon"]
    assert set(by_entity(load(halves, entity="file:all", time="q"))) == {"machine"}


def test_machines_that_run_until_they_fail():
    fleet = make_fleet(machines=30)
    fleet = fleet[fleet.groupby("p").z.cumsum() - fleet.z == 0]
    given = proposed(write(fleet))
    assert (given["target"], given["folds"]) == ("z>=1", "3")
    assert proposed(write(fleet.drop(columns="z")))["fails_at_end"]
    assert proposed(write(fleet.assign(z=fleet.wait)))["target"] == "z<=0"
    unlabelled = proposed(write(make_fleet().drop(columns="z")))
    assert unlabelled["unusual"] and not unlabelled.keys() & {"target", "fails_at_end"}


@pytest.mark.parametrize("has_dates", [False, True])
def test_independent_rows_get_no_horizon(has_dates):
    rng = np.random.default_rng(0)
    rows = pandas.DataFrame(rng.normal(size=(4000, 3)).round(2), columns=["a", "b", "c"])
    causes = {"u": rows.a > 2, "v": rows.b > 2, "w": rows.c < -2.2, "x": rng.random(4000) < 0.003}
    rows = rows.assign(
        grade=rng.choice(["L", "M"], 4000), t1=causes["u"] | causes["v"] | causes["w"]
    )
    rows = rows.assign(**causes)
    if has_dates:
        rows["made"] = pandas.date_range("2025-03-01", periods=4000, freq="5min")
    given = proposed(write(rows))
    assert given["target"] == "t1>=1" and set(given["ignore"]) == set("uvwx")
    assert given["split"] == ("time" if has_dates else "entity")
    assert not {"horizon", "entity"} & given.keys()


def test_each_choice_has_its_reason():
    shown = run("inspect", write(make_fleet().assign(n=range(6000)))).stdout
    flags = [word for word in read_proposal(shown) if word.startswith("--")]
    reasons = shown.partition("\nWhy:\n")[2].splitlines()
    assert [line.split()[0] for line in reasons] == flags
    assert all(line.endswith(".") and len(line.partition(": ")[2]) > 30 for line in reasons)


def test_what_the_user_gives_stays():
    path = write(make_fleet().assign(n=range(6000)))
    given = proposed(path, "--horizon", "5h", "--target", "b>=9", "--ignore", "c", "--folds", 4)
    assert (given["horizon"], given["target"], given["folds"]) == ("5h", "b>=9", "4")
    assert {"c", "n"} <= set(given["ignore"]) and "split" not in given


@pytest.mark.slow
def test_the_written_settings_are_the_proposal_and_replace_no_file(tmp_path):
    fleet = make_fleet(machines=8)
    awkward = 'cost "#1"\n\\ é'
    path = write(fleet.assign(**{"n": range(len(fleet)), awkward: fleet.c * fleet.z}))
    flags = read_flags(read_proposal(run("inspect", path, "--write", "--support", 0.01).stdout))
    written = (tmp_path / "qarma.toml").read_text()
    settings = Settings(tomllib.loads(written))
    assert settings.given.keys() == flags.given.keys()
    assert settings.get(Options).horizon == flags.get(Options).horizon
    assert settings.get(Options).ignore == ("n", awkward) and written.count("# ") > 8

    (result,) = json.loads(run("backtest", path, "--format", "json").stdout)["targets"]
    assert result["failure_f1"] > 0.8 and not [w for w in result["warnings"] if w["field"]]
    with pytest.raises(InputError, match=r"qarma\.toml is there already"):
        run("inspect", path, "--write")
    assert (tmp_path / "qarma.toml").read_text() == written
    again = read_flags(propose(path)).get(Options)
    assert (again.target, again.horizon) == (flags.get(Options).target, flags.get(Options).horizon)
