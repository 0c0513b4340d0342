"""When alerts open and resolve."""

import pytest
from msgspec import to_builtins

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options

NOW = 1_800_000_000
HOT, COOL = {"heat": 99}, {"heat": 1}


def alert_sets(sensor):
    options = Options.of(target="failure>=1")
    past = [{sensor: n, "failure": n >= 80} for n in range(100)]
    return learn(make_histories(past, options, None, print), options).alert_sets


class Machine:
    def __init__(self, **options):
        self.options, self.states, self.alerts = Options.of(target="failure>=1", **options), {}, []
        self.use(alert_sets("heat"))

    def use(self, sets):
        self.lifecycle = Lifecycle(sets, 1, self.options)

    def send(self, *readings, entity="pump", snoozed_until=None):
        """Take (time, values) pairs, and return the statuses of the alerts that they cause."""
        events = [{"entity": entity, "time": time, **values} for time, values in readings]
        histories = make_histories(events, self.options, None, print)
        alerts = self.lifecycle.judge(Derived(histories), self.states, NOW, snoozed_until).alerts
        self.alerts += to_builtins(alerts)
        return [alert.status for alert in alerts]


def test_fires_once_resolves_and_fires_again_with_a_new_id():
    machine = Machine()
    assert machine.send(*enumerate([COOL, HOT, HOT, COOL, COOL, HOT])) == [
        "firing",
        "resolved",
        "firing",
    ]
    first, resolved, again = machine.alerts
    assert first["id"] == resolved["id"] != again["id"]
    assert (first["time"], resolved["time"], resolved["opened"]) == (1, 3, 1)
    assert (first["values"], first["rules"][0]["count"]) == ({"heat": 99}, 20)


def test_histories_in_a_row():
    machine = Machine(open_after=2, clear_after=3)
    machine.send(*enumerate([HOT, COOL, HOT, HOT, COOL, COOL, HOT, COOL, COOL, COOL]))
    assert [(alert["status"], alert["time"]) for alert in machine.alerts] == [
        ("firing", 3),
        ("resolved", 9),
    ]


def test_silence_and_a_missing_sensor_are_no_recovery():
    machine = Machine()
    machine.send((1, HOT))
    assert machine.send((10**6, COOL), entity="another") == []
    assert machine.send((2, {"humidity": 3})) == []
    assert machine.send((3, COOL)) == ["resolved"]


@pytest.mark.parametrize("remined", [alert_sets, lambda _: []], ids=["other rules", "no rules"])
def test_a_remine_drops_the_rule_that_opened_an_alert(remined):
    machine = Machine()
    machine.send((1, HOT))
    machine.use(sets := remined("shake"))
    if sets:
        assert machine.send((2, HOT | {"shake": 99})) == []
    assert machine.send((3, HOT | {"shake": 1})) == ["resolved"]


def test_late_readings_neither_resolve_nor_repeat():
    machine = Machine()
    machine.send((10, HOT), (20, HOT))
    assert machine.send((15, COOL)) == []
    assert machine.send((21, COOL), (12, HOT)) == ["resolved"]
    assert machine.send((3, HOT)) == ["firing"]  # no alert has told of this one


@pytest.mark.parametrize("values", [HOT, COOL])
def test_one_reading_from_the_far_future(values):
    machine = Machine()
    machine.send((NOW, COOL), (3 * NOW, values), (NOW + 1, COOL))
    assert machine.send((NOW + 2, HOT), (NOW + 3, COOL)) == ["firing", "resolved"]


def test_a_wrong_cycle_count_does_not_hold_an_alert_open():
    machine = Machine()
    machine.send((5, HOT), (999_999, HOT))
    assert machine.send(*[(cycle, COOL) for cycle in range(6, 20)]) == ["resolved"]


def test_a_window_is_clear_only_once_it_is_over():
    machine = Machine(history="1m")
    assert machine.send((10, HOT)) == ["firing"]
    assert machine.send((70, COOL)) == []
    assert machine.send((70, COOL), (80, HOT)) == []
    assert machine.send((130, COOL)) == []
    assert machine.send((190, COOL)) == ["resolved"]


def test_the_same_history_opens_a_second_alert_under_a_new_id():
    machine = Machine(history="entity")
    machine.send((1, HOT))
    machine.use([])
    machine.send((2, HOT))
    machine.use(alert_sets("heat"))
    machine.send((3, HOT))
    assert [alert["status"] for alert in machine.alerts] == ["firing", "resolved", "firing"]
    assert machine.alerts[0]["id"] != machine.alerts[2]["id"]


def test_a_snooze_opens_no_alert_and_lets_an_open_one_resolve():
    machine, snoozed = Machine(), {"pump": NOW + 1}
    assert machine.send((0, HOT)) == ["firing"]
    assert machine.send((1, HOT), (2, COOL), (3, HOT), snoozed_until=snoozed) == ["resolved"]
    assert machine.send((3, HOT), entity="fan", snoozed_until=snoozed) == ["firing"]
    assert machine.send((4, HOT), snoozed_until={"pump": NOW}) == ["firing"]
