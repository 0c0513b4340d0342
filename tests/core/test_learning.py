"""Outcomes, and the choice of the alert set."""

import random

import numpy as np
import pytest
from msgspec import to_builtins

from qarma.core import mine
from qarma.core.backtesting import backtest
from qarma.core.generators.rare_events import TARGET, readings
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import label
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import plant
from tests.support.commands import qarma, write_events


def prepared(events, **options):
    options = Options.of(**options)
    return make_histories(events, options, None, print), options


def outcomes(events, **options):
    """{(entity, time): whether positive} for the histories whose outcome is known."""
    histories, options = prepared(events, **options)
    (positive, known, _), keys = label(histories, options)[0], histories.keys
    return {
        (keys.entities[keys.entity[n]], keys.time[n]): positive[n] for n in np.flatnonzero(known)
    }


def series(entity, times):
    return [{"entity": entity, "time": time, "x": time} for time in times]


def test_a_horizon_looks_ahead_on_the_same_entity():
    events = [
        {"entity": "a", "time": 5.5, "failure": 1},
        *series("a", range(1, 10)),
        *series("b", range(3, 7)),
    ]
    assert outcomes(events, target="failure>=1", horizon=2) == {
        **{("a", time): time in (4, 5) for time in range(1, 8)},
        ("b", 3): False,
        ("b", 4): False,
    }


def test_a_horizon_starts_where_a_window_ends():
    events = [*series("a", range(0, 60, 2)), {"entity": "a", "time": 33, "fault": "burn"}]
    events.append({"entity": "a", "time": 47, "fault": "burn"})
    for target in ("fault=burn", "fault"):
        found = outcomes(events, target=target, history=10, horizon=5)
        assert found == {("a", end): end == 30 for end in (10, 20, 30, 40, 50)}


def test_no_target_reaches_an_antecedent():
    events = [e | {"alarm": "on" if e["failure"] else "off"} for e in plant.readings(400)]
    rules = mine(events, target=["failure>=1", "alarm=on"], horizon="2m", confidence=0.1)
    assert {rule.consequent.item for rule in rules} == {"failure", "alarm=on"}
    assert {c.item for rule in rules for c in rule.antecedent} == {"heat", "shake", "load"}


def test_readings_without_a_label():
    labelled = [event | {"failure": event["x"] == 1} for event in series("a", range(4))]
    events = labelled + series("a", [9])
    assert ("a", 9) not in outcomes(events, target="failure>=1")
    assert ("a", 9) in outcomes(events, target="failure>=1", unlabelled="healthy")
    assert ("a", 9) in outcomes([labelled[1], *series("a", [9])], target="failure>=1")


@pytest.mark.parametrize(
    ("target", "count", "message"),
    [
        ("falure>=1", 300, "never been seen; did you mean 'failure'?"),
        ("failure>=2", 300, "its values run from 0 to 1"),
        ("heat>=10", 300, "is not rare"),
        ("heat", 300, "such as --target 'heat>=95'"),
        ("failure>=1", 25, "waiting for 5 histories with a failure"),
    ],
)
def test_a_target_that_cannot_alert_says_why(target, count, message):
    (alert_set,) = learn(*prepared(plant.readings(count), target=target)).alert_sets
    assert message in alert_set.message


def test_a_bare_target_alerts_on_its_upper_level():
    (alert_set,) = learn(*prepared(plant.readings(600), target="failure")).alert_sets
    assert (alert_set.target, len(alert_set.rules)) == ("failure>=1", 1)


def noisy(count, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count, 4))
    fails = values[:, :3].sum(axis=1) + rng.normal(size=count) > 2.6
    return [
        dict(zip("abcd", row, strict=True), y=y)
        for row, y in zip(values.tolist(), fails.tolist(), strict=True)
    ]


def scored(**options):
    train, options = prepared(noisy(4000, 0), target="y>=1", levels=12, **options)
    return to_builtins(backtest(train, prepared(noisy(20_000, 1))[0], options).targets[0])


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_asked_limits_hold_on_unseen_histories():
    default, precise, quiet = scored(), scored(precision=0.8), scored(false_alarm_rate=0.005)
    assert default["precision"] < 0.8 <= precise["precision"] and precise["recall"] > 0.2
    assert default["false_alarm_rate"] > 0.005 and 0.2 < quiet["recall"] < default["recall"]
    assert quiet["false_alarm_rate"] < 0.0075
    assert 3 < len(default["rules"]) <= 30 and len(scored(alert_rules=3)["rules"]) == 3


@pytest.mark.slow
def test_the_order_of_events_does_not_change_the_alert_set():
    events = noisy(1500, 0)
    ids = [
        list(learn(*prepared(own, target="y>=1", levels=8)).alert_sets[0].rules.ids)
        for own in (events, random.Random(0).sample(events, len(events)))
    ]
    assert ids[0] == ids[1] != []


@pytest.mark.slow
def test_the_processor_does_not_change_the_alert_set(tmp_path):
    files = write_events(tmp_path / "past.jsonl", noisy(1500, 0))
    backtest = ("backtest", files, "--target", "y>=1", "--levels", 8)
    extensions = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    older = {"NPY_DISABLE_CPU_FEATURES": " ".join(extensions)}
    report = qarma(*backtest).stdout
    assert "-> y >= 1" in report and qarma(*backtest, env=older).stdout == report


def test_a_clearly_worse_set_does_not_replace_the_current_one():
    recent = plant.readings(900, first=10_000)
    # Mislabelled readings from the past arrive, and blame the load.
    backfill = [event | {"failure": event["load"] >= 90} for event in plant.readings(2100, seed=1)]
    first = learn(*prepared(recent, **plant.OPTIONS), now=1)
    second = learn(*prepared(recent + backfill, **plant.OPTIONS), first, now=2)
    (before,), (after,) = first.alert_sets, second.alert_sets
    assert list(after.rules.ids) == list(before.rules.ids) and after.since == before.since
    assert "kept the previous alert set" in after.message
    hot = [event for event in recent + backfill if min(event["heat"], event["shake"]) >= 70]
    assert after.rules.antecedent_count.tolist() == [len(hot)]
    assert second.summary.changes.added and second.summary.changes.removed

    drifted = [event | {"time": event["time"] + 10**6} for event in backfill]
    (after,) = learn(*prepared(recent + drifted, **plant.OPTIONS), first, now=2).alert_sets
    assert after.message is None and list(after.rules.ids) != list(before.rules.ids)


def test_the_papers_rare_events():
    train, options = prepared(readings(0), target=TARGET)
    (result,) = to_builtins(backtest(train, prepared(readings(1))[0], options).targets)
    assert (len(train), result["tp"] + result["fn"]) == (35_100, 100)
    assert result["recall"] >= 0.97 and result["false_alarm_rate"] <= 0.0002
