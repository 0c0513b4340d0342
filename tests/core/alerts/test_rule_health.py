"""Silent sensors, and rules that have fallen below their record."""

import math
import random

import numpy as np
import pytest

from qarma.core import mine
from qarma.core.alerts import silence
from qarma.core.alerts.saved_sets import SavedSet
from qarma.core.alerts.scoring.slipping import Tally, has_slipped
from qarma.core.alerts.sensors import list_sensors
from qarma.core.alerts.silence import Pulses, Silent
from qarma.core.events.frames import make_table
from qarma.core.events.table_mapping import map_tables
from qarma.core.histories.clocks import advance_leaders, find_present
from qarma.core.histories.grouping import group
from qarma.core.histories.loading import make_histories
from qarma.core.histories.options import DataOptions
from tests.support.plant import START


def find(events, sensors, now=2e9):
    options = DataOptions(target="failure")
    histories = make_histories(events, options, None, print)
    block = np.random.default_rng(0).integers(0, 3, len(histories))
    pulses = Pulses(sensors, options)
    for number in (0, 1, 2, 1):
        pulses.add(histories.take(block == number))
    present = find_present(list(advance_leaders({}, histories).values()), now)
    return pulses.find_silences(present, now)


@pytest.mark.parametrize("clock", [lambda n: START + 60 * n, lambda n: n, lambda n: None])
def test_a_sensor_that_stops_while_its_entity_goes_on(clock):
    ends = {"sound": 40, "skips": 36, "stops": 30, "never": 0}
    events = [
        {"entity": name, "time": clock(n), "heat": n} | ({"Shake": 1} if n < end else {})
        for n in range(40)
        for name, end in ends.items()
    ]
    found = find(events, ["heat", "shake", "flow"])
    assert (list(found.sensors), found.never_seen, found.entities.named) == (
        ["shake"],
        ["flow"],
        {},
    )
    lasts = {"stops": clock(29) or math.nan, "never": math.nan}
    assert found.sensors["shake"].named == pytest.approx(lasts, nan_ok=True, rel=0)


def test_an_entity_that_stops_is_told_only_by_timestamps():
    def make_events(start):
        lives = {"old": 20, "young": 40}
        return [
            {"entity": name, "time": start + n, "heat": 1}
            for name in lives
            for n in range(lives[name])
        ]

    assert find(make_events(START), ["heat"]).entities.named == {"old": START + 19}
    assert find(make_events(0), ["heat"]).entities.named == {}
    assert (
        find(make_events(START), ["heat"], now=START + 21).entities.named == {}
    )  # a clock runs ahead


def test_a_slow_sensor_and_a_code_that_comes_by_chance_are_not_silent():
    rng = random.Random(0)
    events = [
        {"entity": entity, "time": n, "heat": 1}
        | ({"oil": 1} if n % 10 == 0 and (entity or n < 150) else {})
        | ({"error": "E5"} if rng.random() < 0.03 else {})
        for entity in range(50)
        for n in range(300)
    ]
    assert find(events, ["oil", "error"]).sensors == {"oil": Silent(1, {"0": 140})}


def watch(batches, now):
    """Each batch is its arrival, and its entities with their times."""
    options, pulses, leaders = DataOptions(target="failure"), Pulses([], DataOptions()), {}
    for arrived, stamps in batches:
        events = [{"entity": entity, "time": time, "heat": 1} for entity, time in stamps]
        histories = group(map_tables([make_table(events, None)], options, print), options, arrived)
        pulses.add(histories)
        leaders = advance_leaders(leaders, histories)
    return set(pulses.find_silences(find_present(list(leaders.values()), now), now).entities.named)


def test_an_entity_that_sends_as_it_measures_is_judged_by_its_arrivals():
    clocks = {"right": START, "slow": START - 7200, "fast": START + 7200, "cycles": 0}
    batches = [
        (START + n, [(name, start + n) for name, start in clocks.items()])
        for n in range(0, 3600, 60)
    ]
    for hour in range(-3, 1):  # it uploads its last hour at once
        end = START + 3600 * hour
        batches.append((end, [("uploads", end - n) for n in range(0, 3600, 60)]))
    assert watch(batches, START + 3600) == set()
    assert watch(batches, START + 3900) == set(clocks)


@pytest.mark.parametrize("lead", [86400, 10**9])
def test_one_fast_clock_in_a_replay_makes_no_other_entity_silent(lead):
    stamps = [(name, START + n) for name in "abc" for n in range(0, 3600, 60)]
    now = START + 10**8
    assert watch([(now, [*stamps, ("a", START + lead), ("a", START + lead + 60)])], now) == set()


def test_entities_that_send_only_once_do_not_fill_the_memory(monkeypatch):
    monkeypatch.setattr(silence, "MOST_FOLLOWED", 100)
    batches = [(START + n, [("stops", START + n)]) for n in range(0, 600, 60)]
    batches += [
        (START + 600, [(f"part {n}/{m}", START + 600) for m in range(20)]) for n in range(50)
    ]
    batches.append((START + 9000, [("last", START + 9000)]))
    found = watch(batches, START + 9000)
    assert "stops" in found and len(found) <= 100


def test_the_sensors_behind_derived_items_are_needed(tmp_path):
    events = [{"a": a, "b": b, "failure": a * b >= 36} for a in range(9) for b in range(9)]
    rules = mine(events, target="failure>=1", derive="power = a * b", max_items=2, confidence=1)
    rules.filter(antecedent="power").save(tmp_path / "set")
    assert list_sensors(SavedSet.read(tmp_path / "set").to_model(0)) == ["a", "b"]


@pytest.mark.parametrize(
    ("live", "record", "expected"),
    [
        ((1, 5), (50, 50), True),
        ((60, 100), (90, 100), True),
        ((0, 4), (50, 50), False),
        ((800, 1000), (900, 1000), False),
        ((8, 13), (6, 7), False),
        ((0, 9), (0, 0), False),
    ],
)
def test_slipping_takes_a_large_fall_and_enough_outcomes(live, record, expected):
    assert has_slipped(Tally(*live), Tally(*record)) == expected
