"""Warnings name the fields that flatter a score, and no others."""

import numpy as np
import pandas
import pytest

from qarma import backtest, inspect
from qarma.core.alerts.warnings.identifiers import find_identifiers
from qarma.core.alerts.warnings.leaks import detect_leaks
from qarma.core.base.arrays import offsets
from qarma.core.generators import rare_events
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import Labelled, is_evidence
from qarma.core.options import Options
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from tests.support import plant
from tests.support.examples import CMAPSS
from tests.support.fleets import LEAKS, make_fleet
from tests.support.from_scratch import derive_items


def find_warned(data, **options):
    """{field: kind}, as if an alert rule used every field."""
    options = Options.of(**{"target": "failure>=1"} | options)
    histories = make_histories(data, options, None, print)
    used = [Condition(*column) for column in histories.columns if is_evidence(column, options)]
    one = np.ones(len(used), np.int32)
    consequents, terms = [Consequent(Condition("y"), 1, 1, 0)], np.arange(len(used))
    beyond = np.zeros((len(used), 2))
    rules = RuleArrays(used, beyond, consequents, offsets(one), terms, one - 1, one, one)
    leaks = detect_leaks(histories, Labelled(histories, options).outcomes[:1], options)
    warnings = [*find_identifiers(rules, histories, {}), *(leak.warn() for leak in leaks)]
    assert all("--ignore" in w.message and repr(w.field) in w.message for w in warnings)
    return {warning.field: warning.kind for warning in warnings}


@pytest.fixture
def fleet():
    """40 machines that are read at uneven times, and fail when they pass a sharp limit."""
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame({"entity": np.repeat(np.arange(40), 100), "heat": rng.random(4000)})
    frame["time"] = plant.START + np.cumsum(rng.integers(60, 600, (40, 100)), axis=1).ravel()
    return frame.assign(failure=frame.heat > 0.97)


@pytest.mark.parametrize("horizon", [None, "20m"])
def test_leaks_of_each_kind(fleet, horizon):
    rng, fails = np.random.default_rng(1), fleet.failure
    cause = rng.integers(4, size=4000)
    frame = fleet.assign(
        running=~fails,
        one_cause=fails & (cause == 0),
        downtime=fails * rng.uniform(1, 9, 4000),
        state=np.where(fails, "down", "up"),
        cost=np.where(fails, rng.random(4000), np.nan),
        fitter=np.where(fails, cause.astype(str) + "a", None),
    )
    assert find_warned(frame, horizon=horizon) == {
        **dict.fromkeys(["running", "one_cause", "downtime", "state"], "repeats_target"),
        **dict.fromkeys(["cost", "fitter"], "only_at_failure"),
    }


def test_a_label_that_was_worked_out_beforehand(fleet):
    next_failure = fleet.time.where(fleet.failure).groupby(fleet.entity).bfill()
    ahead = next_failure - fleet.time
    frame = fleet.assign(soon=ahead <= 1200, true_alarm=ahead.between(600, 1200))
    assert find_warned(frame, horizon="20m") == {"soon": "repeats_target"}


@pytest.mark.parametrize("kind", LEAKS)
def test_scores_warn_of_each_leak_that_inspect_drops(kind):
    fleet = make_fleet()
    frame = fleet.assign(w=LEAKS[kind](fleet), alarm=fleet.b > 8.5).drop(columns="wait")
    frame["alarms"] = frame.groupby("p").alarm.cumsum()
    given = {"entity": "p", "time": "q", "target": "z>=1", "horizon": "12h"}
    assert list(find_warned(frame, **given)) == inspect(frame, **given).options["ignore"] == ["w"]


def test_a_sharp_field_is_a_leak_only_if_its_name_agrees(fleet):
    frame = fleet.assign(predicted=fleet.heat)
    assert find_warned(frame) == {"predicted": "repeats_target"}


@pytest.mark.parametrize("sample", [None, 2000], ids=["in memory", "in pieces"])
def test_a_backtest_warns_of_a_countdown_and_not_of_a_count_of_alarms(sample):
    fleet = make_fleet(every=60, lead=2)
    fleet["alarms"] = (fleet.wait == 1).groupby(fleet.p).cumsum()
    given = {"entity": "p", "time": "q", "target": "z>=1", "levels": 2, "max_items": 2}
    (scores,) = backtest(fleet.drop(columns=["a", "c"]), sample=sample, **given).targets
    (warning,) = scores["warnings"]
    assert warning["message"].startswith("'wait' counts down to the next failure; unless")


def test_a_number_added_to_the_last_reading_before_a_listed_failure(fleet):
    failed = fleet.failure
    readings = fleet.drop(columns="failure").assign(order=fleet.time.where(failed) % 9973)
    stops = fleet.loc[failed, ["entity", "time"]].assign(time=fleet.time + 1, failure=1)
    frame = pandas.concat([readings, stops])
    assert find_warned(frame, horizon="20m") == {"order": "only_at_failure"}


def test_repairs_that_between_them_mark_every_failure(fleet):
    rng = np.random.default_rng(1)
    is_repair, part = fleet.failure | (rng.random(4000) < 0.05), rng.integers(3, size=4000)
    frame = fleet.assign(**{f"part{n}": is_repair & (part == n) for n in range(3)})
    frame["true_alarm"] = fleet.failure | fleet.failure.shift(-1, fill_value=False)
    assert find_warned(frame) == {f"part{n}": "repeats_target" for n in range(3)}


def test_an_id_is_named_even_within_a_derived_item(fleet):
    options = Options.of(target="failure>=1", derive="twice = 2 * serial")
    histories = make_histories(fleet.assign(serial=fleet.entity), options, None, print)
    one, consequents = np.ones(1, np.int32), [Consequent(Condition("y"), 1, 1, 0)]
    used = [Condition("twice", "value", min=10)]
    rules = RuleArrays(
        used, np.zeros((1, 2)), consequents, offsets(one), one - 1, one - 1, one, one
    )
    (warning,) = find_identifiers(rules, histories, derive_items(histories, options)[0].derived)
    assert (warning.field, warning.kind) == ("serial", "id")


def test_ids_and_counters(fleet):
    rng = np.random.default_rng(1)
    frame = fleet.assign(
        serial=rng.integers(10**6, size=40)[fleet.entity],
        name="m" + fleet.entity.astype(str),
        cycle=np.tile(np.arange(100), 40),
        row=np.arange(4000),
        hours=(fleet.time - rng.integers(10**6, size=40)[fleet.entity]) / 3600,
        received=fleet.time + rng.integers(30, size=4000),
        model=fleet.entity % 4,
        site="s" + (fleet.entity % 7).astype(str),
        wear=np.cumsum(rng.random((40, 100)), axis=1).ravel(),
        door=rng.random(4000) < 0.05,
    )
    assert find_warned(frame) == {
        **dict.fromkeys(["serial", "name"], "id"),
        **dict.fromkeys(["cycle", "row", "hours", "received"], "time_counter"),
    }
    unnamed = frame[["heat", "failure", "row", "cycle"]]
    assert find_warned(unnamed) == {"row": "id", "cycle": "time_counter"}


def test_generated_sensors_raise_no_warning():
    assert find_warned(rare_events.readings(0, 5000), target=rare_events.TARGET) == {}
    assert find_warned(plant.readings(1000)) == find_warned(plant.readings(1000), horizon=120) == {}


def test_ai4i(data):
    assert find_warned(data / "ai4i2020/ai4i2020.csv", target="Machine failure>=1") == {
        "UDI": "id",
        **dict.fromkeys(["TWF", "HDF", "PWF", "OSF"], "repeats_target"),
    }


@pytest.mark.parametrize("history", ["1d", "event"])
def test_azure(data, history):
    files = [data / "azure-pdm" / name for name in ("daily_plot_df.csv", "PdM_failures.csv")]
    roles = {"entity": "machineID", "time": ["date", "datetime"], "target": "failure"}
    leaks = [f"comp{n}{suffix}" for n in range(1, 5) for suffix in ("", "_failure")]
    assert find_warned(files, **roles, history=history, horizon="2d") == dict.fromkeys(
        leaks, "repeats_target"
    )


def test_real_and_simulated_fleets_raise_no_warning(data):
    devices = data / "device-failure/device_failure.csv.gz"
    assert find_warned(devices, entity="device", time="date", horizon="7d") == {}
    for name in ("train_FD001.txt", "train_FD002.txt.gz"):
        engines = pandas.read_csv(data / "cmapss" / name, sep=r"\s+", names=CMAPSS.split(","))
        engines["failure"] = engines.time == engines.groupby("entity").time.transform("max")
        assert find_warned(engines, horizon=30) == {}
