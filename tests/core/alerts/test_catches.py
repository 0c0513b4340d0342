"""Failures, alerts and the report's examples all follow one definition of a catch."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.alerts.messages import Cause, make_firing, make_resolved
from qarma.core.alerts.scoring.episodes import NO_ALERT, judge_alerts
from qarma.core.alerts.scoring.failures import judge_failures
from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import Labelled
from qarma.core.options import Options
from qarma.core.reports.example_charts import choose_examples

# For each machine and time: whether a rule fires, and whether the machine fails.
FLEETS = st.lists(
    st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1), min_size=1, max_size=3
)


def judge(fleet, horizon, open_after=1, clear_after=1, lead=None):
    """Also returns the machine and the firing times of each alert."""
    events, fired, alerts, firings = [], [], [], []
    for machine, readings in enumerate(fleet):
        alert, run = None, []
        for time, (fires, fails) in enumerate(readings):
            events.append({"entity": machine, "time": time, "x": 1, "failure": fails})
            fired.append(fires)
            run.append(fires)
            if not alert and run[-open_after:] == [True] * open_after:
                alert = make_firing("failure", str(machine), (time, 0), 0, 1, Cause([], {}))
                alerts.append(alert)
                firings.append((machine, []))
            elif alert and run[-clear_after:] == [False] * clear_after:
                alerts.append(make_resolved(alert, time))
                alert = None
            if alert and fires:
                firings[-1][1].append(time)
    options = Options.of(target="failure>=1", horizon=horizon, lead=lead)
    histories = make_histories(events, options, None, print)
    (outcomes,), keys, fired = (
        Labelled(histories, options).outcomes,
        histories.keys,
        np.array(fired),
    )
    failures = judge_failures(keys, outcomes, fired, options)
    episodes = judge_alerts(keys, outcomes, fired, alerts, horizon or 0)
    return failures, episodes, keys, outcomes, fired, firings


@settings(max_examples=200, deadline=None)
@given(FLEETS, st.integers(1, 4), st.integers(1, 2), st.integers(1, 3))
def test_an_alert_catches_what_its_firings_catch(fleet, horizon, open_after, clear_after):
    judged, episodes, keys, outcomes, fired, firings = judge(
        fleet, horizon, open_after, clear_after
    )
    failures = [(m, t) for m, own in enumerate(fleet) for t, (_, fails) in enumerate(own) if fails]
    catchers = [
        [
            n
            for n, (own, times) in enumerate(firings)
            if own == m and any(0 <= t - f <= horizon for f in times)
        ]
        for m, t in failures
    ]
    assert episodes.caught_by.tolist() == [min(own, default=NO_ALERT) for own in catchers]
    caught = [any(fires for fires, _ in fleet[m][max(t - horizon, 0) : t + 1]) for m, t in failures]
    assert episodes.is_caught.tolist() == caught
    assert score_firings(keys.entity, keys.time, outcomes, fired, horizon).failures_caught == sum(
        caught
    )
    false = [
        not any(n in own for own in catchers) and times[0] + horizon < len(fleet[machine])
        for n, (machine, times) in enumerate(firings)
    ]
    assert episodes.is_false.tolist() == false
    kinds = {"caught": any(caught), "missed": not all(caught), "false alert": any(false)}
    assert list(choose_examples(judged, episodes, keys, outcomes)) == [k for k in kinds if kinds[k]]


@settings(max_examples=200, deadline=None)
@given(FLEETS, st.sampled_from([(None, None), (1, None), (3, 1), (4, 2)]), st.integers(1, 3))
def test_examples_and_missed_failures_agree_with_the_score(fleet, times, patience):
    horizon, lead = times
    failures, episodes, keys, outcomes, fired, _ = judge(fleet, horizon, patience, patience, lead)
    scores = score_firings(keys.entity, keys.time, outcomes, fired, horizon)
    assert (failures.is_caught.sum(), len(failures.time)) == scores.count_failures()

    def is_caught(machine, time):
        readings = fleet[int(machine)]
        return any(
            readings[at][0] and not any(fails for _, fails in readings[at : at + (lead or 0)])
            for at in range(max(int(time) - (horizon or 0), 0), int(time) + 1)
        )

    listed = zip(failures.entity, failures.time, strict=True)
    assert failures.is_caught.tolist() == [is_caught(keys.entities[e], t) for e, t in listed]
    examples = choose_examples(failures, episodes, keys, outcomes)
    for kind, is_right in (("caught", True), ("missed", False)):
        assert (kind in examples) == (is_right in failures.is_caught)
        assert kind not in examples or is_caught(*examples[kind][:2]) == is_right


def test_without_a_horizon_a_failure_that_the_score_leaves_out_is_no_example():
    _, episodes, keys, outcomes, fired, _ = judge([[(True, True), (False, True)]], None)
    outcomes.positive[0] = outcomes.known[0] = False  # as in an excluded period
    failures = judge_failures(keys, outcomes, fired, Options.of(target="failure>=1"))
    assert list(choose_examples(failures, episodes, keys, outcomes)) == ["missed"]


def list_kinds(last, failures=()):
    readings = [(time == 10, time in failures) for time in range(last + 1)]
    return list(choose_examples(*judge([readings], horizon=5, clear_after=99)[:4]))


def test_an_alert_is_not_false_until_its_horizon_has_passed():
    assert list_kinds(last=14) == []
    assert list_kinds(last=15) == ["false alert"]
    assert list_kinds(last=30, failures=[9, 15]) == ["caught", "missed"]


def test_an_open_alert_whose_rules_have_stopped_firing_catches_nothing():
    assert list_kinds(last=30, failures=[30]) == ["missed", "false alert"]
