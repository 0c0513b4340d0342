"""Another rule fires on an open alert."""

import pytest

from qarma.core.alerts.lifecycle import Lifecycle
from tests.support.shards import Store, drop_forecast, learn_alert_sets, statuses

HEAT, SHAKE, BOTH = ({"heat": heat, "shake": shake} for heat, shake in ((99, 1), (1, 99), (99, 99)))


@pytest.fixture
def store(database):
    return Store(database, sensors=("heat", "shake"))


@pytest.mark.parametrize("values", [SHAKE, BOTH], ids=["takes over", "joins"])
def test_a_new_fault_replaces_an_acknowledged_alert(store, values):
    (first,) = store.run("pump", HEAT)
    store.acknowledged.add(first["id"])
    assert store.run("pump", HEAT) == []
    store.restart()
    resolved, new = store.run("pump", values)
    assert (resolved["id"], resolved["status"], resolved["reason"]) == (
        first["id"],
        "resolved",
        "replaced",
    )
    assert (new["status"], new["replaces"], new["values"]["shake"]) == ("firing", first["id"], 99)
    assert store.list_open() == [new] and new["id"] != first["id"]
    assert store.shard.takeover_count == 1

    store.acknowledged.add(new["id"])  # both faults have now been seen
    assert store.run("pump", HEAT, SHAKE, BOTH) == []
    assert statuses(store.run("pump", {"heat": 1, "shake": 1})) == ["resolved"]
    assert store.shard.takeover_count == 0


def test_an_alert_that_nobody_has_seen_stays_and_shows_the_other_rule(store):
    (first,) = store.run("pump", HEAT)
    assert store.run("pump", SHAKE) == []
    (shown,) = store.list_open()
    assert (shown.pop("taken_over")["values"], shown["risk_values"]) == ({"shake": 99},) * 2
    assert drop_forecast(shown) == drop_forecast(first)
    assert store.shard.takeover_count == 1
    store.acknowledged.add(first["id"])
    assert store.run("pump", SHAKE, HEAT) == []
    assert (store.list_open(), store.shard.takeover_count) == ([first], 0)


def test_a_window_that_goes_on_firing_opens_a_closed_alert_again(database):
    store = Store(database, history="1d")
    (first,) = store.run("pump", {"heat": 99})
    store.shard.states["failure>=1"]["pump"].end("closed")
    (second,) = store.run("pump", {"heat": 120})
    assert second["status"] == "firing" and second["id"] != first["id"]


def test_a_snooze_puts_the_new_alert_off(store):
    (first,) = store.run("pump", HEAT)
    store.acknowledged.add(first["id"])
    event = {"entity": "pump", "time": store.now + 1, **SHAKE}
    assert store.send(event, snoozed_until={"pump": store.now + 5}) == []
    assert statuses(store.run("pump", SHAKE)) == ["resolved", "firing"]


def test_a_threshold_that_a_remine_moves_is_no_new_fault(store):
    (first,) = store.run("pump", HEAT)
    store.acknowledged.add(first["id"])
    (moved,) = learn_alert_sets("heat", least=60)
    assert moved.list_rules()[0].id != first["rules"][0]["id"]
    store.lifecycle = Lifecycle([moved], 2, store.options)
    assert store.run("pump", HEAT) == []
    assert list(map(drop_forecast, store.list_open())) == [drop_forecast(first)]


def test_a_new_fault_shows_though_its_sensor_travels_behind(database):
    store = Store(database, sensors=("heat", "shake"))
    for shake in (1, 1, 99, 99):
        store.acknowledged |= {alert["id"] for alert in store.run("pump", {"heat": 99})}
        store.run("pump", {"shake": shake}, clock=-90)
    assert [alert.get("reason") for alert in store.alerts] == [None, "replaced", None]
    assert store.alerts[-1]["values"] == {"shake": 99}
