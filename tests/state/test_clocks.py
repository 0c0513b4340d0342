"""Wrong, late and backfilled times, against the same stream without them."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from qarma.core.events.times import as_time
from qarma.state import bitmaps
from qarma.state.database import Database
from tests.support.shards import COOL, DAY, HOT, HOUR, MINUTE, NOW, Store, statuses

YEAR, Y2K = 365 * DAY, 946_684_800
RETAINED, SETTLED = 30 * MINUTE, 14  # after so many readings, any new clock has been believed
ENTITIES = ["bystander", "backfilled", "stray", "drifting"]
VALUES = st.sampled_from([HOT, COOL])


class ClockMachine(RuleBasedStateMachine):
    """Each entity has its own kind of trouble, and so its own promise."""

    folder = None

    @initialize(open_after=st.integers(1, 2), clear_after=st.integers(1, 2), retains=st.booleans())
    def start(self, retains, **options):
        self.patches = pytest.MonkeyPatch()
        self.patches.setattr(bitmaps, "BLOCK_HISTORIES", 50)
        self.folder = Path(tempfile.mkdtemp())
        self.database = Database(self.folder)
        self.calm = Store(self.database, 0, **options)
        self.store = Store(self.database, 1, retain=f"{RETAINED}s" if retains else None, **options)
        self.offset, self.since_jump, self.since_stray, self.serial = 0, SETTLED, SETTLED, 0
        self.hot_for = 0
        self.right_times = {name: [] for name in ENTITIES}
        self.run([COOL] * 3)

    def teardown(self):
        if self.folder:
            self.database.close()
            shutil.rmtree(self.folder)
            self.patches.undo()

    @rule(values=st.lists(VALUES, min_size=1, max_size=4), repeat=st.sampled_from([1, 1, 3, 15]))
    def run(self, values, repeat=1):
        for own in values:
            for _ in range(repeat):
                self.tick(own)
                self.alerts_are_those_of_the_calm_stream()

    def tick(self, values):
        now = self.store.now = self.calm.now = self.calm.now + MINUTE
        events = [{"entity": name, "time": now, **values} for name in ENTITIES]
        self.calm.send(*events)
        self.hot_for = self.hot_for + 1 if values == HOT else 0
        events[-1]["time"] += self.offset
        self.store.send(*events)
        for event in events:
            self.right_times[event["entity"]] += [now] * (event["time"] == now)
        self.since_jump, self.since_stray = self.since_jump + 1, self.since_stray + 1

    def send_beside(self, entity, start, step, values):
        self.serial += 1  # so that no two readings merge
        start += self.serial / 1000
        self.store.send(
            *({"entity": entity, "time": start + n * step, **v} for n, v in enumerate(values))
        )

    @rule(
        age=st.sampled_from([2 * HOUR, 3 * DAY, YEAR]),
        values=st.lists(VALUES, min_size=1, max_size=40),
        step=st.sampled_from([1, MINUTE, -MINUTE]),
    )
    def backfill(self, age, values, step):
        self.send_beside("backfilled", self.store.now - age, step, values)

    @rule(minutes=st.integers(1, 2), values=VALUES)
    def come_late(self, minutes, values):
        self.send_beside("backfilled", self.store.now - minutes * MINUTE, 0, [values])

    @precondition(lambda self: self.since_stray)
    @rule(
        lead=st.sampled_from([HOUR, 12 * HOUR, 23 * HOUR, YEAR, Y2K - NOW]),
        values=st.lists(VALUES, min_size=1, max_size=9),
    )
    def send_strays(self, lead, values):
        was_faulty = bool(self.store.list_open("stray"))
        self.send_beside("stray", self.store.now + lead, MINUTE, values)
        self.since_stray = 0
        # They are real readings, so they may open an alert and resolve that. They close no other.
        assert self.store.list_open("stray") or not was_faulty

    @rule(offset=st.sampled_from([0, 0, HOUR, 12 * HOUR, YEAR, -HOUR, -DAY, Y2K - NOW, -NOW]))
    def jump(self, offset):
        self.serial += 1
        self.offset, self.since_jump = offset and offset + self.serial / 1000, 0

    @rule()
    def restart(self):
        self.store.restart()

    @precondition(lambda self: self.store.retain)
    @rule()
    def expire(self):
        self.store.expire()
        limit = self.store.now - RETAINED
        for name, times in self.right_times.items():
            assert {time for time in times if time >= limit} <= set(self.store.list_times(name))
        for name in ("bystander", "backfilled"):
            assert self.store.list_times(name)[0] >= limit

    @invariant()
    def alerts_are_those_of_the_calm_stream(self):
        def list_live(store, name):
            return [a for a in store.alerts if a["entity"] == name and "late" not in a]

        for name in ("bystander", "backfilled"):
            assert list_live(self.store, name) == list_live(self.calm, name)
            assert self.store.list_open(name) == self.calm.list_open(name)
        is_faulty = bool(self.calm.list_open("stray"))
        if min(self.since_stray, self.hot_for) >= self.store.options.open_after:
            assert self.store.list_open("stray")
        if self.since_stray >= SETTLED and self.is_steady():
            assert bool(self.store.list_open("stray")) == is_faulty
        if self.since_jump >= SETTLED and self.is_steady():
            assert bool(self.store.list_open("drifting")) == is_faulty

    def is_steady(self):
        """Whether the last change of the readings has had time to get through."""
        last = self.calm.alerts[-1]["time"] if self.calm.alerts else 0
        return self.calm.now - as_time(last) >= SETTLED * MINUTE


TestClocks = pytest.mark.slow(ClockMachine.TestCase)
TestClocks.settings = settings(
    max_examples=60, stateful_step_count=20, deadline=None, derandomize=True
)


def at(time, values, entity="pump"):
    return {"entity": entity, "time": time, **values}


@pytest.mark.parametrize("lag", [0, YEAR], ids=["live", "replay"])
@pytest.mark.parametrize("strays", [1, 20])
def test_a_fault_shows_after_a_fast_clock_is_mended(database, lag, strays):
    store = Store(database)
    store.run("pump", COOL, COOL, HOT, HOT, clock=-lag)
    store.run("pump", HOT, *[COOL] * strays, clock=12 * HOUR - lag)
    store.run("pump", HOT, clock=-lag)
    assert len(store.list_open()) == 1
    assert statuses(store.run("pump", COOL, clock=-lag)) == ["resolved"]
    assert statuses(store.run("pump", HOT, COOL, clock=-lag)) == ["firing", "resolved"]


@pytest.mark.parametrize("lag", [0, YEAR], ids=["live", "replay"])
@pytest.mark.parametrize("healthy", [1, 9, 10, 11, 12, 30])
@pytest.mark.parametrize("strays", [1, 8, 20])
def test_a_fault_shows_long_after_a_fast_clock_is_mended(database, lag, healthy, strays):
    store = Store(database)
    store.run("pump", *[COOL] * 20, HOT, HOT, clock=-lag)
    store.run("pump", HOT, *[COOL] * strays, clock=12 * HOUR - lag)
    store.run("pump", *[COOL] * healthy, clock=-lag)
    assert statuses(store.run("pump", HOT, HOT, clock=-lag)) == ["firing"]


@pytest.mark.parametrize("strays", [1, 20])
@pytest.mark.parametrize("batch", [1, 10, 1000])
def test_no_fault_of_a_fast_replay_is_lost_to_wrong_times(database, batch, strays):
    store, leaps = Store(database), range(160, 160 + strays)
    events = [
        at(NOW - YEAR + n * MINUTE + 30 * DAY * (n in leaps), HOT if n % 200 >= 150 else COOL)
        for n in range(990)
    ]
    for first in range(0, len(events), batch):
        store.now += 0.01
        store.send(*events[first : first + batch])
    firing = [status for status in statuses(store.alerts) if status.startswith("firing")]
    assert len(firing) == 5 and (strays > 1 or set(firing) == {"firing"})


@pytest.mark.parametrize("clock", [0, 2 * HOUR, -5 * HOUR])
def test_old_readings_are_old_in_any_time_zone(database, clock):
    store = Store(database)
    store.run("pump", *[COOL] * 20, clock=clock)
    old = store.now + clock - 10 * HOUR
    assert statuses(store.send(at(old, HOT))) == ["firing late", "resolved late"]
    store.run("pump", HOT, HOT, clock=clock)
    assert store.send(*(at(old + 1 + n * MINUTE, COOL) for n in range(590))) == []


def test_a_backfilled_fault_is_told_of_once_though_live_readings_come_between(database):
    store = Store(database)
    store.run("pump", *[COOL] * 20)
    for first in range(0, 300, 10):
        minutes = range(first, first + 10)
        store.send(*(at(NOW - YEAR + n * MINUTE, COOL if 200 <= n < 210 else HOT) for n in minutes))
        store.run("pump", COOL, every=1)
    assert statuses(store.alerts) == ["firing late", "resolved late"] * 2


def test_a_clock_that_is_always_fast_opens_and_resolves_at_once(database):
    store = Store(database)
    alerts = store.run("pump", COOL, HOT, COOL, HOT, clock=2 * HOUR)
    assert statuses(alerts) == ["firing", "resolved", "firing"]
    assert as_time(store.list_open()[0]["arrived"]) == store.now


@pytest.mark.parametrize("lag", [0, YEAR], ids=["live", "replay"])
def test_an_old_fault_is_told_of_but_is_not_open(database, lag):
    store = Store(database)
    store.run("pump", *[COOL] * 100, clock=-lag, every=HOUR)
    firing, resolved = store.send(at(store.now - lag - 3 * DAY + 1, HOT))
    assert statuses([firing, resolved]) == ["firing late", "resolved late"]
    assert (firing["id"], as_time(resolved["time"])) == (resolved["id"], store.now - lag)
    assert (store.list_open(), store.clocks) == ([], {"pump": "late"})


def test_a_backfill_does_not_close_the_alert_of_a_machine_that_has_stopped(database):
    store = Store(database)
    store.run("pump", COOL, COOL, HOT)
    store.now += 10 * DAY
    for first in range(0, 5000, 500):
        store.now += 1
        assert not store.send(
            *(at(NOW - YEAR + n * MINUTE, COOL) for n in range(first, first + 500))
        )


def test_a_sensor_that_always_arrives_after_the_others_is_not_late(database):
    store = Store(database, sensors=("heat", "shake"))
    for shake in (1, 1, 1, 99):
        store.run("pump", COOL)
        store.run("pump", {"shake": shake}, clock=-HOUR)
    assert statuses(store.alerts) == ["firing"]


def test_a_clock_that_lost_its_power_delays_no_alert(database):
    store = Store(database)
    store.run("pump", COOL, COOL)
    alerts = store.run("pump", HOT, COOL, HOT, clock=Y2K - NOW)
    assert statuses(alerts) == ["firing", "resolved", "firing"]
    assert as_time(store.list_open()[0]["arrived"]) == store.now


def test_a_counter_that_restarts_alerts_within_the_span_of_its_last_life(database):
    store = Store(database)
    for offset in (0, 0.5):
        store.now += DAY
        life = [at(cycle + offset, HOT if 50 <= cycle < 60 else COOL) for cycle in range(70)]
        assert statuses(store.send(*life)) == ["firing", "resolved"]


def test_a_stray_window_does_not_end_the_one_that_is_filling(database):
    store = Store(database, history="10m")
    store.run("pump", COOL, HOT, COOL, every=10 * MINUTE)
    assert store.run("pump", COOL, clock=DAY) + store.run("pump", HOT) == []
    assert len(store.list_open()) == 1
