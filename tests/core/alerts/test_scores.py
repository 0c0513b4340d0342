"""The fleet's scores and the baselines, against word-for-word implementations."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import to_builtins

from qarma.core.alerts.objectives import Objective
from qarma.core.alerts.scoring.fleet_scores import find_warning_times, score_firings
from qarma.core.alerts.scoring.single_threshold import choose_threshold, fire_threshold
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import Labelled, Outcomes
from qarma.core.histories.targets import Target
from qarma.core.options import Options

# An entity, a time, whether the model fired, and whether the entity failed then.
READINGS = st.lists(
    st.tuples(st.integers(0, 2), st.integers(0, 25), st.booleans(), st.sampled_from([0, 0, 0, 1])),
    min_size=1,
    max_size=50,
    unique_by=lambda reading: reading[:2],
)


def label(events, **options):
    options = Options.of(target="failure>=1", **options)
    histories = make_histories(events, options, None, print)
    return histories, Labelled(histories, options).outcomes[0], options


def score_naively(readings, horizon):
    failures = [(entity, time) for entity, time, _, fails in readings if fails]
    warning_times, visits = [], 0
    for entity in {reading[0] for reading in readings}:
        own = sorted((time, fired) for e, time, fired, _ in readings if e == entity)
        failed_at = [time for e, time in failures if e == entity]
        for failure in failed_at:
            near = [n for n, (t, fired) in enumerate(own) if fired and 0 <= failure - t <= horizon]
            if near:
                first = near[0]
                while first and own[first - 1][1]:
                    first -= 1
                warning_times.append(failure - own[first][0])
        false = [
            time
            for time, fired in own
            if fired
            and time + horizon <= own[-1][0]
            and not any(0 <= failure - time <= horizon for failure in failed_at)
        ]
        while false:
            visits += 1
            false = [time for time in false if time - false[0] > horizon]
    caught = len(warning_times)
    return {
        "failures": len(failures),
        "failures_caught": caught,
        "false_visits": visits,
        "failure_f1": 2 * caught / (caught + len(failures) + visits) if caught else 0,
        "warning_times": sorted(warning_times),
    }


@settings(max_examples=200, deadline=None)
@given(READINGS, st.integers(1, 8))
def test_scores_follow_their_definitions(readings, horizon):
    events = [dict(zip(("entity", "time", "x", "failure"), r, strict=True)) for r in readings]
    histories, outcomes, _ = label(events, horizon=horizon)
    fired = np.array([reading[2] for reading in readings])
    scored = (histories.keys.entity, histories.keys.time, outcomes, fired, horizon)
    scores, times = to_builtins(score_firings(*scored)), find_warning_times(*scored)
    scores["warning_times"] = sorted(times[~np.isnan(times)])
    expected = score_naively(readings, horizon)
    assert {name: scores[name] for name in expected} == expected


def score_rows(entity, positive, fired):
    none = (np.zeros(0, np.int32), np.zeros(0))
    outcomes = Outcomes(Target("failure"), positive, np.ones(len(entity), bool), none)
    return to_builtins(score_firings(entity, np.full(len(entity), np.nan), outcomes, fired, None))


def test_the_interval_is_that_of_resampling_entities_one_by_one():
    rng = np.random.default_rng(0)
    entity = np.repeat(np.arange(60), 20)
    positive = rng.random(1200) < 0.3
    fired = positive ^ (rng.random(1200) < rng.random(60)[entity] * 0.6)
    scores, drawn = score_rows(entity, positive, fired), []
    for _ in range(2000):
        rows = (20 * rng.integers(60, size=(60, 1)) + np.arange(20)).ravel()
        drawn.append(
            2 * (fired & positive)[rows].sum() / (fired[rows].sum() + positive[rows].sum())
        )
    assert scores["interval"]["f1"] == pytest.approx(np.quantile(drawn, [0.025, 0.975]), abs=0.01)
    assert score_rows(59 - entity, positive, fired) == scores
    assert "false_visits" not in scores


def test_repeating_an_entitys_rows_does_not_narrow_the_interval():
    rng = np.random.default_rng(0)
    rows = np.arange(40), rng.random(40) < 0.5, rng.random(40) < 0.5
    once, often = score_rows(*rows), score_rows(*(np.repeat(array, 50) for array in rows))
    assert once["interval"] == often["interval"] and once["interval"]["f1"][1] > once["f1"] + 0.1


@pytest.mark.parametrize(("entities", "has_interval"), [(1, False), (4, False), (5, True)])
def test_very_few_entities_have_no_interval(entities, has_interval):
    rows = np.arange(100)
    interval = score_rows(rows % entities, rows < 30, rows < 20)["interval"]
    assert (interval["entities"], interval["f1"] is not None) == (entities, has_interval)


VALUE = st.none() | st.integers(-3, 3)


@settings(max_examples=100, deadline=None)
@given(st.lists(st.tuples(VALUE, VALUE, st.sampled_from("pq"), st.booleans()), max_size=20))
def test_no_single_threshold_beats_the_chosen_one(rows):
    rows = [(0, 0, "p", True), *rows]
    events = [dict(zip(("a", "b", "kind", "failure"), row, strict=True)) for row in rows]
    histories, outcomes, options = label(events)
    positive = np.array([row[3] for row in rows])

    def find_f1(fired):
        return 2 * (fired & positive).sum() / (fired.sum() + positive.sum())

    tried = [np.array([row[2] == text for row in rows]) for text in "pq"]
    for values in np.array([row[:2] for row in rows], float).T:
        tried += [met for bound in range(-3, 4) for met in (values >= bound, values <= bound)]
    chosen = choose_threshold(histories, outcomes, options, Objective())
    assert find_f1(fire_threshold(chosen, histories)) == max(map(find_f1, tried))
