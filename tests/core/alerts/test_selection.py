"""Which rules become alert rules."""

import random
import warnings
from fractions import Fraction

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qarma.core import mine
from qarma.core.alerts.selection import smooth_models
from qarma.core.alerts.selection.bounds import Side
from qarma.core.alerts.selection.cases import Cases
from qarma.core.alerts.selection.refinement import drop_implied, drop_needless_bounds
from qarma.core.alerts.selection.sample import Sample
from qarma.core.base.round_numbers import find_shortest
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import planted
from tests.support.planted import antecedents


def select(data, **given):
    options = Options.of(**{"target": "failure>=1", "workers": 1} | given)
    return learn(make_histories(data, options, None, print), options).alert_sets[0]


@pytest.mark.slow
def test_planted_rules_come_back_exactly_with_exact_counts():
    frame = planted.readings(50_000, seed=11, noise=3)
    alert_set = select(frame, levels=4)
    assert antecedents(alert_set) == sorted(planted.RULES)
    for rule in alert_set.list_rules():
        fired = frame.query(rule.text.partition(" -> ")[0])
        hits = fired[fired.failure == 1]
        assert (rule.count, rule.antecedent_count) == (len(hits), len(fired))
        assert (rule.failures, rule.entities) == (len(hits), hits.entity.nunique())


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("heat", [80, 83])
def test_a_clean_border_is_found_and_never_rounded_across(seed, heat):
    rng = random.Random(seed)
    events = [
        {"entity": n % 20, "time": n // 20, "heat": rng.randint(40, 99), "vib": rng.randint(0, 9)}
        for n in range(600 if heat == 80 else 2000)
    ]
    events = [e | {"failure": e["heat"] >= heat and e["vib"] >= 7} for e in events]
    assert antecedents(select(events)) == [f"heat >= {heat} and vib >= 7"]


def test_a_rule_that_was_also_mined_has_the_same_id():
    events = [
        {"x": n % 10, "mode": "ab"[n % 7 < 3], "failure": 3 <= n % 10 <= 4 and n % 7 < 3}
        for n in range(300)
    ]
    (rule,) = select(events).list_rules()
    mined = {found.id: found.text for found in mine(events, target="failure>=1")}
    assert mined[rule.id] == rule.text == "mode=b and 3 <= x <= 4 -> failure >= 1"


def make_machine(entity, rng, failures, sign, **constant):
    """A life of 60 readings for each failure. `sign` is high in the last six."""
    events = []
    for time in range(60 * max(failures, 1)):
        values = {"wear": rng.uniform(0, 5), "hum": rng.uniform(0, 5)}
        if failures and time % 60 >= 54 and sign:
            values[sign] += 6
        fails = bool(failures) and time % 60 == 59
        events.append({"entity": entity, "time": time, "failure": fails} | values | constant)
    return events


@pytest.mark.parametrize("failing", [2, 12])
def test_a_rule_that_rests_on_one_machine_of_a_fleet_is_not_chosen(failing):
    rng = random.Random(0)
    events = [e for n in range(20) for e in make_machine(n, rng, 3 * (n < failing), "wear")]
    alert_set = select(events + make_machine("odd", rng, 8, "hum"), horizon=5)
    assert antecedents(alert_set) == ["wear >= 5"]
    assert alert_set.evidence == [(3 * failing, failing)]


@pytest.mark.parametrize("healthy_machines", [0, 10])
def test_one_machine_with_many_failures(healthy_machines):
    rng = random.Random(0)
    events = [e for n in range(healthy_machines) for e in make_machine(n, rng, 0, None)]
    alert_set = select(events + make_machine("press", rng, 12, "wear"), horizon=5)
    assert (antecedents(alert_set), alert_set.evidence) == (["wear >= 5"], [(12, 1)])


def test_recognizing_the_only_machine_that_fails_is_no_rule():
    rng = random.Random(0)
    events = [e for n in range(30) for e in make_machine(n, rng, 0, None, size=n)]
    alert_set = select(events + make_machine("press", rng, 12, None, size=99), horizon=20)
    assert antecedents(alert_set) == []


def test_the_first_two_failures_are_enough_if_they_are_clear():
    rng = random.Random(0)
    events = [e for n in range(6) for e in make_machine(n, rng, n < 2, "wear")]
    assert antecedents(select(events, horizon=5)) == ["wear >= 5"]


def test_the_order_of_equal_readings_without_times_changes_no_fold():
    rng = random.Random(0)
    events = [{"entity": n % 12, "x": rng.randint(0, 3), "y": n % 5 == 0} for n in range(300)]

    def deal(ordered):
        histories = make_histories(ordered, Options(), None, print)
        cases = Cases.of(histories, np.array([event["y"] for event in ordered]), {"y"})
        sample = Sample.of(cases, [Side("x", "value")], [])
        return {
            ordered[row]["entity"]: fold for row, fold in zip(sample.rows, sample.fold, strict=True)
        }

    assert deal(events) == deal(rng.sample(events, len(events)))


def test_no_warning_of_a_model_is_shown_when_its_threads_lose_the_filters(monkeypatch, recwarn):
    fit_forest, fitted = smooth_models._fit_forest, []

    def fit_and_warn(*arguments):
        warnings.resetwarnings()  # as scikit-learn does for a moment, for all threads
        warnings.warn("of the model", stacklevel=1)
        fitted.append(True)
        return fit_forest(*arguments)

    monkeypatch.setattr(smooth_models, "_fit_forest", fit_and_warn)
    heat = np.random.default_rng(0).uniform(0, 100, (2, 2000))
    select(pandas.DataFrame({"heat": heat[0], "failure": (heat[0] + heat[1] / 3 > 105) * 1}))
    assert fitted and not recwarn.list


def test_noise_raises_no_alerts():
    alert_set = select(planted.readings(2000, rules=(), stray=0.03, noise=0), levels=8)
    assert antecedents(alert_set) == [] and "no rule predicts" in alert_set.message


def test_two_sensors_that_tell_only_together():
    frame = pandas.DataFrame(np.random.default_rng(0).integers(0, 4, (3000, 12))).add_prefix("s")
    frame["failure"] = ((frame.s4 >= 2) != (frame.s9 >= 2)) * 1
    assert antecedents(select(frame)) == ["s4 <= 1 and s9 >= 2", "s4 >= 2 and s9 <= 1"]


@pytest.mark.parametrize(
    ("option", "holds"),
    [
        ({"bounds": "lower"}, lambda rule: all(c.max is None for c in rule.antecedent)),
        ({"max_items": 2}, lambda rule: len(rule.antecedent) == 1),
        ({"max_conditions": 2}, lambda rule: rule.text.count("=") <= 3),
        ({"support": 0.008}, lambda rule: rule.support >= 0.008),
        ({"confidence": 0.95}, lambda rule: rule.confidence >= 0.95),
        ({"lift": 33}, lambda rule: rule.lift >= 33),
    ],
    ids=lambda given: next(iter(given)) if isinstance(given, dict) else "",
)
@pytest.mark.slow
def test_limits_that_were_given_hold_for_alert_rules(option, holds):
    rules = select(planted.readings(3000, noise=0), levels=4, **option).list_rules()
    assert rules and all(map(holds, rules))


def test_a_bound_that_turns_away_no_healthy_history_is_dropped():
    events = [{"x": n, "copy": n, "y": n % 2, "z": n != 91} for n in range(100)]
    histories = make_histories(events, Options(), None, print)
    cases = Cases.of(histories, (np.arange(100) >= 80) & (np.arange(100) % 2 == 1), set())
    x, copy, y, z = (Side(item, "value") for item in events[0])
    assert drop_needless_bounds({x: 80.0, y: 1.0, z: 1.0}, cases) == {x: 80.0, y: 1.0}
    # Each of two bounds that say the same is needless, but only while the other is there.
    assert drop_needless_bounds({x: 80.0, copy: 80.0}, cases) == {copy: 80.0}


def test_default_levels_are_round_and_seldom_move():
    frame = planted.readings(10_100, noise=0).drop(columns=["entity", "time"])

    def list_bounds(rows, **options):
        rules = mine(rows, target="failure>=1", keep="widest", **options)
        found = {(c.item, b) for rule in rules for c in rule.antecedent for b in (c.min, c.max)}
        return {(item, bound) for item, bound in found if bound is not None}

    before, after = list_bounds(frame[:10_000]), list_bounds(frame)
    assert all(float(f"{bound:.4g}") == bound for _, bound in before)
    assert len(before & after) > 0.8 * len(before) > 50
    assert all(bound in frame[item].to_numpy() for item, bound in list_bounds(frame, levels=6))


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2, unique=True)
)
def test_the_shortest_number_lies_in_its_interval(ends):
    above, up_to = sorted(ends)
    assert above < find_shortest(np.array([above]), np.array([up_to]))[0][0] <= up_to


@given(st.integers(-(10**5), 10**5), st.integers(1, 3000), st.integers(0, 6))
def test_no_number_in_the_interval_is_shorter(first, width, places):
    def count_zeros(whole):
        return len(str(whole)) - len(str(whole).rstrip("0")) if whole else 99

    ends = np.array([[first], [first + width]]) / 10**places
    found = Fraction(repr(float(find_shortest(*ends)[0][0]))) * 10**places
    assert count_zeros(found) == max(map(count_zeros, range(first + 1, first + width + 1)))


def test_a_rule_that_fires_only_when_another_does_is_dropped():
    heat, cold, shake = Side("heat", "value"), Side("heat", "value", True), Side("shake", "value")
    kept = [{heat: 80}, {heat: 70, shake: 4}, {cold: -10}]
    implied = [{heat: 85}, {heat: 80, shake: 2}, {cold: -5}]
    assert drop_implied([*implied, *kept]) == kept
