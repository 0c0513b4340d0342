"""A saved set knows the histories that it has learned from."""

import os

import pytest

from qarma.core import backtest, mine
from qarma.core.alerts import training as module
from qarma.core.alerts.saved_sets import SavedSet
from qarma.core.alerts.training import Training, backdate_training
from qarma.core.events.mapping import Mapper
from qarma.core.histories.grouping import find_first_arrivals, group
from qarma.core.options import Options
from tests.support import plant

OPTIONS = Options.of(**plant.OPTIONS, history="event")
DEPLOYED = 100


def take_in(*pairs, arrived=200):
    mapper = Mapper(OPTIONS)
    for position, (entity, time) in enumerate(pairs):
        mapper.add({"entity": entity, "time": time, "heat": 1}, position)
    return group(mapper.finish(), OPTIONS, arrived)


def list_live(training, *blocks):
    backdated = backdate_training(blocks, [(training, DEPLOYED)])
    return [bool(time) for block in backdated for time in find_first_arrivals(block)]


@pytest.mark.parametrize("start", [0, plant.START], ids=["cycles", "timestamps"])
def test_only_each_entity_s_own_span_is_left_out(start):
    training = Training.of([take_in(("a", start + 2)), take_in(("a", start + 5))], OPTIONS)
    stored = take_in(*[("a", start + n) for n in (1, 2, 5, 6)], ("b", start + 3))
    assert list_live(training, stored) == [True, False, False, True, True]
    assert list_live(training, take_in(("a", start + 2), arrived=DEPLOYED - 1)) == [True]


def test_without_times_as_many_are_left_out_as_it_learned_from():
    training = Training.of([take_in(*[("a", None)] * 3)], OPTIONS)
    block = take_in(("a", None), ("b", None), ("a", None))
    assert list_live(training, block, block) == [False, True, False, False, True, True]


def test_a_great_fleet_is_known_by_its_period(monkeypatch):
    monkeypatch.setattr(module, "_MOST_ENTITIES", 1)
    training = Training.of([take_in(("a", plant.START), ("b", plant.START + 2))], OPTIONS)
    stored = take_in(("c", plant.START + 1), ("a", plant.START + 3))
    assert not training.entities and list_live(training, stored) == [False, True]


def test_a_file_says_what_it_learned_from_or_else_its_own_time_does(tmp_path):
    def read_training():
        return SavedSet.read(path).to_model(0).alert_sets[0].training

    path, events = tmp_path / "saved", plant.readings(1000)
    stored = take_in(*[("pump-0", plant.START + 60 * minute) for minute in (49, 50, 100)])
    backtest(events, test=plant.readings(200, first=1000), **plant.OPTIONS).alert_set.save(path)
    assert list_live(read_training(), stored) == [False, True, True]
    mine(events, **plant.OPTIONS).save(path)
    os.utime(path, (0, plant.START + 60 * 70))
    assert list_live(read_training(), stored) == [False, False, True]
