"""`--derive auto`, and that derived items never see the future."""

import random
from functools import cache

import numpy as np
import pandas
import pytest

from qarma.core import RuleSet, mine
from qarma.core import backtest as backtest_data
from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.firings import fire_model
from qarma.core.backtesting import backtest
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import drifting
from tests.support.from_scratch import derive_items

AUTO = Options.of(**drifting.OPTIONS, derive="auto")
TRAIN, TEST = drifting.split(drifting.readings(hours=260), 180)


def load(events, options=AUTO):
    return make_histories(events, options, None, print)


def find(events, options=AUTO, **more):
    return derive_items(load(events, options), options.data, **more)[1].found


@cache
def tried():
    return backtest(load(TRAIN), load(TEST), AUTO)


def fire(events):
    model = tried().model
    test = derive_everything(load(events), AUTO.data, model.derivation, earlier=load(TRAIN))
    return fire_model(model, test, AUTO).alerts


def test_it_finds_the_drift_that_no_level_shows():
    (scores,) = tried().targets
    assert scores.f1 > 0.85 and 1 <= len(scores.rules) <= 15
    assert 1 <= len(scores.derived) <= 4
    assert all(item.found and "heat" in item.meaning for item in scores.derived)


def test_an_alert_shows_the_derived_values_and_the_readings_behind_them():
    alert = tried().alerts[0]
    heat = [e["heat"] for e in TRAIN + TEST if e["entity"] == alert.entity]
    assert alert.derived and alert.derived.keys() <= alert.values.keys()
    for item in alert.derived.values():
        times, values = zip(*item.readings["heat"], strict=True)
        assert times[-1] == alert.time and 2 <= len(times) <= 10 and set(values) <= set(heat)


def test_an_alert_resolves_after_the_repair_though_its_windows_are_empty():
    resolved = {(a.entity, a.time) for a in tried().alerts if a.status == "resolved"}
    failures = [e for e in TEST if e["failure"] and e is not TEST[-1]]
    after = pandas.to_datetime([e["time"] + drifting.HOUR for e in failures], unit="s")
    due = zip([e["entity"] for e in failures], after.strftime("%FT%TZ"), strict=True)
    assert len(resolved.intersection(due)) >= 0.8 * len(failures)


def test_cutting_off_the_future_changes_no_alert():
    early, _ = drifting.split(TEST, 220)
    alerts = fire(early)
    assert len(alerts) > 10 and alerts == tried().alerts[: len(alerts)]


def test_removing_the_labels_changes_no_alert_up_to_the_first_failure():
    first = {e["entity"]: e["time"] for e in reversed(TEST) if e["failure"]}

    def up_to_failure(alerts):
        times = [pandas.Timestamp(alert.time).timestamp() for alert in alerts]
        return [a for a, t in zip(alerts, times, strict=True) if t <= first.get(a.entity, t)]

    unlabelled = [{k: v for k, v in event.items() if k != "failure"} for event in TEST]
    assert up_to_failure(fire(unlabelled)) == up_to_failure(tried().alerts) != []


def test_shuffled_and_repeated_events_give_the_same_rules_which_fire_on_raw_rows(tmp_path):
    events = drifting.readings(machines=12, modes=True)
    given = drifting.OPTIONS | {"derive": "auto", "levels": 4}
    rules = mine(events, **given)
    again = mine(random.Random(0).sample(events * 2, 2 * len(events)), **given)
    assert rules.derived == again.derived and list(rules) == list(again)
    assert any("excess(heat, load)" in name for name in rules.derived)

    rules.sorted()[:1].save(tmp_path / "best")
    best = RuleSet.load(tmp_path / "best")
    assert any(condition.item in best.derived for condition in best[0].antecedent)
    known, _ = drifting.split(events, 194)
    assert sum(len(firing.rules) for firing in best.fire(known)) >= best[0].count - 12 * 6 > 0
    assert best.coverage(events) == best[0].count / len(events)


def test_what_was_chosen_stays_put():
    model = Model.unpack(tried().model.pack())
    later = learn(load(TRAIN + drifting.split(TEST, 200)[0]), AUTO, model)
    assert later.derivation == model.derivation
    assert set(later.alert_sets[0].rules.ids) == set(model.alert_sets[0].rules.ids)


def test_the_means_of_modes_stay_until_they_are_clearly_off():
    options = Options.of(derive="excess(heat, load)")
    events = drifting.readings(machines=5, modes=True)

    def fit(own, before=None):
        model = before and Model(Model.blank().summary, Model.blank().rules, [], before)
        return derive_items(load(own, options), options.data, model)[1]

    first = fit(events[:700])
    assert fit(events, first) == first != fit(events)
    assert fit([e | {"heat": e["heat"] + 9} for e in events], first) != first


@pytest.mark.parametrize("seed", range(3))
def test_where_none_helps_it_adds_none(seed):
    rng = np.random.default_rng(seed)
    frame = pandas.DataFrame(rng.normal(50, 10, (5000, 4)), columns=list("abcd"))
    frame = frame.assign(entity=frame.index % 50, time=frame.index // 50)
    frame["count"] = pandas.Series(rng.poisson(0.05, 5000)).groupby(frame.entity).cumsum()
    frame["failure"] = rng.random(5000) < np.where(frame.a >= 68, 0.9, 0.005)
    assert find(frame, Options.of(target="failure>=1", derive="auto")) == []


def test_it_finds_a_pair_a_counter_and_an_event():
    rng, options = np.random.default_rng(0), Options.of(target="failure>=1", derive="auto")
    frame = pandas.DataFrame(rng.uniform(10, 50, (6000, 3)), columns=["speed", "torque", "oil"])
    assert (
        find(frame.assign(failure=frame.speed * frame.torque > 1700), options)[0]
        == "speed * torque"
    )

    fleet = pandas.DataFrame(
        {"entity": frame.index % 60, "time": frame.index // 60, "oil": frame.oil}
    )
    happens = pandas.Series(rng.random(6000) < 0.02)
    follows = happens.groupby(fleet.entity).shift(2, fill_value=False)
    counter = happens.groupby(fleet.entity).cumsum() + fleet.entity
    assert "change(errors, 3)" in find(fleet.assign(errors=counter, failure=follows), options)
    coded = fleet.assign(code=np.where(happens, "e1", None), failure=follows)
    assert "code=e1" in find(coded, options)[0]


def test_with_retention_it_does_not_go_by_the_start_of_a_run():
    rng = np.random.default_rng(0)
    rows = [(m, t, rng.normal(), t == 59) for m in range(40) for t in range(60)]
    frame = pandas.DataFrame(rows, columns=["entity", "time", "x", "failure"])
    options = Options.of(target="failure>=1", horizon=5, derive="auto")
    assert "age()" in find(frame, options)
    assert "age()" not in find(frame, options, is_whole=False)


@pytest.mark.parametrize(("item", "has_upper_bound"), [("age()", False), ("youth = age()", True)])
def test_no_alert_rule_singles_out_a_day_of_the_run_unless_asked(item, has_upper_bound):
    rng = np.random.default_rng(0)
    rows = [(m, t, rng.normal()) for m in range(60) for t in range(30)]
    frame = pandas.DataFrame(rows, columns=["entity", "time", "x"])
    frame["failure"] = (frame.x > 2) | ((frame.time == 12) & (frame.x > 0))
    rules = backtest_data(frame, target="failure>=1", derive=item, split="entity").alert_set
    bounded = {c["item"] for rule in rules for c in rule.to_json()["if"] if "max" in c}
    assert len(rules) and bool(bounded - {"x"}) == has_upper_bound


def test_an_item_is_not_chosen_for_being_missing_early_in_a_run():
    rng = np.random.default_rng(0)
    rows = [(m, t, rng.normal(), m % 5, t == 23) for m in range(80) for t in range(24)]
    frame = pandas.DataFrame(rows, columns=["entity", "time", "x", "size", "failure"])
    options = Options.of(target="failure>=1", horizon=12, derive="auto")
    assert find(frame, options, is_whole=False) == []


@pytest.mark.parametrize(("apart", "has_age"), [(0, False), (7, True)])
def test_an_age_that_is_only_the_date_is_not_chosen(apart, has_age):
    rng, days = np.random.default_rng(0), [(m, t) for m in range(40) for t in range(60)]
    rows = [(m, drifting.START + 86400 * (t + apart * m), rng.normal(), t == 59) for m, t in days]
    frame = pandas.DataFrame(rows, columns=["entity", "time", "x", "failure"])
    options = Options.of(target="failure>=1", horizon="5d", derive="auto")
    assert ("age(days)" in find(frame, options)) == has_age
