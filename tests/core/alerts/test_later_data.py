"""Rules answer for later data, and a walk forward replays a service's life."""

import numpy as np
import pandas
import pytest

from qarma.core import InputError, backtest
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import wearing
from tests.support.planted import antecedents
from tests.support.wearing import HOUR, OPTIONS, START


def learn_from(frame, **given):
    options = Options.of(**OPTIONS | given)
    model = learn(make_histories(frame, options, None, print), options)
    return " or ".join(antecedents(model.alert_sets[0])), " ".join(model.summary.notices)


def make_bad_spell(name):
    """Machines fail in one stretch of the calendar, with a weak sign of their own in `shake`."""
    rng, parts = np.random.default_rng(0), []
    for number in range(60):
        hours = np.arange(rng.integers(150, 175) if number % 3 else 300)
        is_near = (hours >= len(hours) - 8) & (len(hours) < 300)
        dated = hours + number % 5 if name == "run_hours" else np.sin(hours / 100) * 20
        columns = {
            "entity": number,
            "time": START + HOUR * hours,
            name: dated + rng.normal(0, 0.5, len(hours)) * (name == "weather"),
            "shake": rng.normal(0, 1, len(hours)) + 3 * is_near,
            "failure": is_near & (hours == hours[-1]),
        }
        parts.append(pandas.DataFrame(columns).round(1))
    early = pandas.concat(parts)
    # A second wave comes later, when the calendar says something else.
    later = early.assign(entity=early.entity + 100, time=early.time + 200 * HOUR)
    later[name] = later[name] + 200 if name == "run_hours" else later[name] - 60
    return pandas.concat([early, later[later.entity % 2 == 0]])


@pytest.mark.parametrize("name", ["run_hours", "weather"])
def test_a_field_that_only_tells_the_date_is_left_out(name):
    rules, said = learn_from(make_bad_spell(name))
    assert "shake >=" in rules and name not in rules
    assert f"leave out {name!r}, which moves with the calendar" in said


def test_running_hours_stay_where_machines_really_wear_out():
    rng, parts = np.random.default_rng(0), []
    for number in range(60):
        hours = np.arange(rng.integers(95, 100))
        columns = {"entity": number, "time": START + HOUR * (hours + 7 * number), "run": hours}
        parts.append(pandas.DataFrame(columns | {"failure": hours == hours[-1]}))
    rules, said = learn_from(pandas.concat(parts))
    assert rules.startswith("run >= 8") and "calendar" not in said


def test_a_counter_is_bounded_only_the_way_that_it_tells():
    """Every machine with 5 errors fails, but for the few that have gone on to 60."""
    rng, parts = np.random.default_rng(0), []
    for number in range(60):
        hours = np.arange(100)
        errors = (hours - 80).clip(0) if number % 6 else 60 + hours // 20
        columns = {"entity": number, "time": hours, "errors": errors, "x": rng.normal(size=100)}
        parts.append(pandas.DataFrame(columns | {"failure": (hours == 99) & bool(number % 6)}))
    rules, _ = learn_from(pandas.concat(parts), horizon=12)
    assert "errors >=" in rules and "errors <=" not in rules and "<= errors" not in rules


@pytest.fixture(scope="module")
def walked():
    frame = wearing.readings(machines=12)
    return frame, backtest(frame, walk_forward=True, remines=5, **OPTIONS)


def test_a_walk_waits_for_failures_and_then_keeps_its_rules(walked):
    frame, result = walked
    (target,) = result.targets
    first, *later = steps = target["steps"]
    assert (first["rules"], first["failures_caught"]) == (0, 0) and first["failures"] > 0
    assert "never been seen" in first["message"]
    assert [step["added"] + step["removed"] for step in later[1:]] == [0, 0, 0]
    assert all(step["failures_caught"] >= step["failures"] - 1 > 0 for step in later)
    for name in ("failures", "failures_caught", "false_visits"):
        assert sum(step[name] for step in steps) == target[name]
    assert target["failures"] == frame.failure.sum()
    assert (
        result.tested_on
        == sum(step["tested_on"] for step in steps)
        == len(frame) - first["trained_on"]
    )


def test_an_alert_stays_open_across_a_remine(walked):
    _, result = walked
    cuts = [step["start"] for step in result.targets[0]["steps"]]
    resolved = [alert for alert in result.alerts if alert["status"] == "resolved"]
    assert any(alert["opened"] < cut <= alert["time"] for alert in resolved for cut in cuts)
    for entity in {alert["entity"] for alert in result.alerts}:
        own = [alert["status"] for alert in result.alerts if alert["entity"] == entity]
        assert own == (["firing", "resolved"] * len(own))[: len(own)]


def test_a_walk_learns_nothing_from_the_future(walked):
    frame, result = walked
    cut = START + 300 * HOUR
    spoilt = frame.assign(heat=frame.heat.where(frame.time < cut, 160 - frame.heat))
    again = backtest(spoilt, walk_forward=True, remines=5, **OPTIONS)
    before, after = ([a for a in r.alerts if a["time"] < "2026-01-17T12"] for r in (result, again))
    assert before == after != [] and result.alerts != again.alerts


def test_one_remine_is_a_split_by_time():
    frame, given = wearing.readings(machines=10), OPTIONS | {"split_at": START + 250 * HOUR}
    walk, split = backtest(frame, walk_forward=True, remines=1, **given), backtest(frame, **given)
    assert walk.alerts == split.alerts != []
    assert all(walk.targets[0][name] == split.targets[0][name] for name in ("tp", "fp", "fn", "tn"))


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"walk_forward": True, "folds": 3}, "cannot go with --folds"),
        ({"walk_forward": True, "split": "entity"}, "cannot go with --split entity"),
        ({"remines": 3}, "those of --walk-forward"),
        ({"walk_forward": True, "remines": 0}, "above 0"),
        ({"walk_forward": True, "split_at": "2030-01-01"}, "nothing to test on"),
        ({"walk_forward": True, "ignore": "time", "horizon": None}, "needs times"),
    ],
)
def test_a_walk_that_makes_no_sense_is_refused(given, said):
    frame = wearing.readings(machines=3)
    with pytest.raises(InputError, match=said):
        backtest(frame.drop(columns=given.pop("ignore", [])), **OPTIONS | given)
