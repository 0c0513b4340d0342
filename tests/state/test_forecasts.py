"""A shard's forecasts follow the readings, while an alert is open and when one is close."""

import pytest

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import wearing
from tests.support.shards import HOUR, Store


@pytest.fixture(scope="module")
def alert_sets():
    options = Options.of(**wearing.OPTIONS)
    return learn(make_histories(wearing.readings(), options, None, print), options).alert_sets


@pytest.fixture
def store(database, alert_sets):
    store = Store(database, horizon="12h", retain="2d")
    store.lifecycle = Lifecycle(alert_sets, 1, store.options)
    return store


def run(store, entity, *heats, clock=0):
    return store.run(entity, *({"heat": h, "load": 50} for h in heats), clock=clock, every=HOUR)


def test_an_open_alert_follows_its_readings_and_sends_nothing_more(store):
    (sent,) = run(store, "pump", 60, 85)
    assert store.list_open() == [sent] and 0.5 < sent["risk"] < 0.95
    assert run(store, "pump", 99) == []
    store.restart()
    (now,) = store.list_open()
    assert now["risk"] > sent["risk"] and now["time_left_high"] < sent["time_left_high"]
    assert (now["risk_values"], now["values"]) == ({"heat": 99}, {"heat": 85})
    assert now["risk_time"] > now["time"]
    assert list(sent)[:2] == list(now)[:2] == ["id", "status"]

    run(store, "pump", 86, clock=-5.5 * HOUR)  # a late reading tells of the past
    store.run("pump", {"load": 50})  # and one without the sensor tells nothing
    assert store.list_open() == [now]


def test_a_machine_is_close_until_it_alerts_or_calms_down(store):
    def list_near():
        return [(own.entity, own.risk_values) for own in store.shard.list_near()]

    run(store, "calm", 60, 61)
    run(store, "warm", 60, 82)
    store.restart()
    assert (
        list_near() == [("warm", {"heat": 82})] and "calm" not in store.shard.states["failure>=1"]
    )
    run(store, "warm", 60, clock=-3.5 * HOUR)
    store.run("warm", {"load": 50})
    assert list_near() == [("warm", {"heat": 82})]
    assert len(run(store, "warm", 95)) == 1 and list_near() == []
    assert len(run(store, "warm", 82)) == 1 and list_near() == [("warm", {"heat": 82})]
    run(store, "warm", 60)
    assert list_near() == []


def test_a_machine_that_is_gone_is_no_longer_close(store):
    run(store, "gone", 82)
    store.expire()
    assert len(store.shard.list_near()) == 1
    for _ in range(30):
        run(store, "a", 60), run(store, "b", 60)
    store.expire()
    assert store.shard.list_near() == []


def test_a_backfill_brings_no_calm_machine_close(store):
    run(store, "pump", 60, 60, 60)
    run(store, "pump", 82, clock=-2.5 * HOUR)
    assert store.shard.list_near() == []


def test_a_failure_or_a_stop_ends_a_forecast(database, alert_sets):
    store = Store(database, horizon="12h", running="load>=10")
    store.lifecycle = Lifecycle(alert_sets, 1, store.options)
    for entity, heat in {"stops": 82, "fails": 82, "alerts": 95}.items():
        run(store, entity, heat)
    assert len(store.shard.list_near()) == 2
    store.run("stops", {"heat": 82, "load": 0})
    for entity in ("fails", "alerts"):
        store.run(entity, {"failure": 1})
    (alert,) = store.list_open()
    assert store.shard.list_near() == []
    assert alert["risk_text"] == "it has failed since" and "time_left_high" not in alert


def test_a_mild_reading_of_another_sensor_does_not_hide_a_grave_one(database):
    store = Store(database, sensors=("heat", "shake"))
    store.run("pump", {"heat": 150}, {"shake": 81})
    assert store.list_open()[0]["risk_values"] == {"heat": 150}
    store.run("pump", {"shake": 300})
    assert store.list_open()[0]["risk_values"] == {"shake": 300}


def test_a_high_risk_is_listed_though_the_costs_say_to_wait(database):
    options = Options.of(**wearing.OPTIONS, failure_cost=10, visit_cost=1)
    model = learn(make_histories(wearing.readings(noise=4), options, None, print), options)
    store = Store(database, horizon="12h")
    store.lifecycle = Lifecycle(model.alert_sets, 1, store.options)
    assert run(store, "pump", 87) == [] and store.shard.list_near()[0].risk > 0.5
