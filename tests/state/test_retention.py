"""What expires, what stays, and how much work that takes."""

import pytest

from qarma.state import bitmaps
from qarma.state.check import check_store
from tests.support.shards import COOL, DAY, HOT, HOUR, MINUTE, NOW, Store, statuses

YEAR = 365 * DAY


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(bitmaps, "BLOCK_HISTORIES", 100)


def series(entity, times, values=COOL):
    return [{"entity": entity, "time": time, **values} for time in times]


@pytest.mark.parametrize("end", [NOW, NOW - YEAR], ids=["live", "replay"])
@pytest.mark.parametrize("lead", [8 * HOUR, 23 * HOUR, 100 * DAY, 100 * YEAR])
@pytest.mark.parametrize(("machines", "strays"), [(1, 2), (2, 2), (2, 30), (5, 30)])
def test_a_fast_clock_expires_nothing(database, end, lead, machines, strays):
    store, times = Store(database, retain="17h"), range(end - 17 * HOUR, end + 1, 10 * MINUTE)
    store.send(*(event for n in range(machines) for event in series(f"m{n}", times)))
    store.send(*series("m0", range(end + lead, end + lead + strays)))
    store.expire()
    # A leap that is shorter than the retention, and that lasts, cannot be told from a pause.
    for n in range(lead < 17 * HOUR and strays > 10 and end < NOW, machines):
        assert store.list_times(f"m{n}")[: len(times)] == list(times)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("lead", [35 * DAY, YEAR])
def test_a_leap_that_lasts_in_a_replay_costs_its_machine_nothing(database, lead, restarts):
    store, start = Store(database, retain="10d"), NOW - 5 * YEAR
    days = [start + day * DAY for day in range(60)]
    sent = [time + lead * (20 <= day < 40) for day, time in enumerate(days)]
    for day, time in enumerate(days):
        store.now += 1
        store.send(*series("a", [time]), *series("b", [time]), *series("wrong", [sent[day]]))
        if restarts:
            store.restart()
        store.expire()
        right = sorted({own for own in sent[: day + 1] if time - 10 * DAY <= own <= time})
        assert [own for own in store.list_times("wrong") if own <= time] == right
        assert store.list_times("a") == days[max(day - 10, 0) : day + 1]


def test_everything_goes_one_retention_after_it_came(database):
    store = Store(database, retain="1d")
    store.send(*series("future", [NOW + YEAR]), *series("past", [NOW - YEAR]), *series("n", [7]))
    store.now += DAY
    assert store.expire() == 0
    store.now += 1
    assert (store.expire(), len(store.shard)) == (3, 0)


@pytest.mark.parametrize("end", [NOW, NOW - YEAR], ids=["live", "replay"])
def test_a_machine_that_goes_on_alone_ages_only_itself(database, end):
    store = Store(database, retain="10h")
    store.send(
        *series("stopped", [end - 5 * DAY]), *series("on", range(end - 5 * DAY, end + 1, HOUR))
    )
    store.expire()
    assert (len(store.list_times("on")), len(store.list_times("stopped"))) == (11, 1)


def test_a_counter_that_restarts_keeps_its_new_readings(database):
    store = Store(database, retain="500")
    store.send(*series("m", range(1, 1001)))
    assert store.expire() == 499
    for first in (1, 51):
        store.now += 1
        store.send(*series("m", range(first, first + 50)))
        assert store.expire() == 0
        assert store.expiry.clock_troubles == {"m": "set back"} or first > 1
        store.restart()
    assert store.list_times("m") == [*range(1, 101), *range(500, 1001)]


@pytest.mark.parametrize("apart", [False, True], ids=["in one batch", "in two"])
def test_a_straggler_of_the_old_life_does_not_age_the_new_one(database, apart):
    store = Store(database, retain="500")
    batches = [range(1, 951), range(951, 1001), range(1, 101), [1001], range(101, 201)]
    if not apart:
        batches[1:3] = [[*batches[1], *batches[2]]]
    troubles = {}
    for cycles in batches:
        store.now += 1
        store.send(*series("m", cycles))
        store.expire()
        troubles |= store.expiry.clock_troubles
    assert (store.list_times("m")[:200], troubles) == ([*range(1, 201)], {"m": "set back"})
    for first in range(201, 701, 50):
        store.now += 1
        store.send(*series("m", range(first, first + 50), HOT))
        store.expire()
    assert store.list_times("m")[0] == 200


@pytest.mark.parametrize(("strays", "longer"), [(2, "100d"), (300, None)])
def test_the_alert_of_a_machine_whose_clock_was_once_fast_does_not_expire(database, strays, longer):
    store = Store(database, retain="1h", longer=longer)
    store.run("m", *[COOL] * strays, clock=12 * HOUR, every=10)
    for _ in range(12):
        store.run("m", HOT, every=10 * MINUTE)
        store.expire()
    store.run("m", COOL, COOL)
    store.send(*series("m", [store.now - 3 * HOUR], HOT))
    assert statuses(store.alerts) == ["firing", "resolved", "firing late", "resolved late"]


def test_an_entity_that_returns_after_its_expiry_gets_a_new_alert_id(database):
    store = Store(database, retain="1h", history="entity")
    store.run("m", HOT)
    store.now += 2 * HOUR
    store.expire()
    store.restart()
    store.run("m", HOT)
    first, ended, second = (alert["id"] for alert in store.alerts)
    assert first == ended != second


@pytest.mark.parametrize("strays", [1, 2, 40])
def test_wrong_cycle_counts_neither_expire_good_ones_nor_stop_the_expiry(database, strays):
    store = Store(database, retain="500")
    store.send(*series("m", range(501)), *series("m", range(10**6, 10**6 + strays)))
    assert store.expire() == 0
    store.now += 1
    store.send(*series("m", range(501, 511)))
    assert store.expire() == 10


def test_an_alert_ends_with_its_entity_and_not_before(database):
    store = Store(database, retain="1h")
    store.send(*series("gone", [NOW], HOT), *series("quiet", [NOW], HOT))
    for _ in range(7):
        assert len(store.list_open()) == 2
        store.run("quiet", {"humidity": 1}, every=5 * MINUTE)
        store.run("other", COOL, every=5 * MINUTE)
        store.expire()
    assert statuses(store.alerts) == ["firing", "firing", "resolved"]
    assert (store.alerts[-1]["entity"], store.alerts[-1]["reason"]) == ("gone", "expired")
    store.restart()
    assert list(store.shard.states["failure>=1"]) == ["quiet"]


@pytest.mark.parametrize("clock", [lambda n: NOW - DAY + n, lambda n: n], ids=["time", "cycles"])
def test_a_pass_reads_only_what_is_new_or_due(database, monkeypatch, clock):
    store = Store(database, retain="1000")
    for first in range(0, 1000, 50):
        store.send(*(e for m in "ab" for e in series(m, map(clock, range(first, first + 50)))))
    assert store.expire() == 0
    read, original = [], store.shard.bitmaps.read
    monkeypatch.setattr(store.shard.bitmaps, "read", lambda n: read.append(n) or original(n))
    assert (store.expire(), read) == (0, [])
    store.send(*(e for m in "ab" for e in series(m, map(clock, range(1000, 1011)))))
    assert (store.expire(), read) == (20, [20, 0])
    assert (store.expire(), read) == (0, [20, 0])


def test_a_look_up_does_not_pass_all_that_has_expired(database):
    store = Store(database, retain="1h")
    store.send(*series("a", [NOW]), *series("b", [NOW]))
    store.send(*(event for n in range(2000) for event in series(f"c{n:04}", [NOW - DAY])))
    store.send(*series("ccccc", [NOW]))
    assert store.expire() == 2000
    prefix = b"\0\0h"
    assert len(list(database.scan(prefix))) == 3
    assert len(list(database.scan(prefix, patience=256))) == 2


def fail_now_and_then(machines=4, days=200):
    return [
        {"entity": f"m{n}", "time": NOW - (days * 24 - hour) * HOUR, "heat": 1}
        | {"failure": hour % 1200 == 100 * (n + 1)}
        for hour in range(days * 24 + 1)
        for n in range(machines)
    ]


@pytest.mark.parametrize("target", ["failure>=1", "failure"])
def test_failures_their_horizons_and_a_bounded_sample_stay_for_longer(database, target):
    store = Store(database, retain="10d", longer="150d", horizon="12h", target=target)
    store.most_healthy, events = 2000, fail_now_and_then()
    store.send(*events)
    store.expire()
    sampled = 0
    for name in ("m0", "m1", "m2", "m3"):
        own, times = [e for e in events if e["entity"] == name], set(store.list_times(name))
        failures = [e["time"] for e in own if e["failure"] and e["time"] >= NOW - 149 * DAY]
        needed = {time - hours * HOUR for time in failures for hours in range(25)}
        needed |= {e["time"] for e in own if e["time"] >= NOW - 10 * DAY}
        assert len(failures) == 3 and needed <= times and min(times) >= NOW - 150 * DAY
        sampled += len(times - needed)
        # Trends need unbroken readings.
        assert sum(time + HOUR in times for time in times - needed) > 0.9 * len(times - needed)
    assert 500 < sampled <= 2000
    kept = len(store.shard)
    store.restart()
    assert (store.expire(), len(store.shard)) == (0, kept)
    assert check_store(database, rebuild=False).findings == []
    store.now += 151 * DAY
    assert store.expire() == kept


def test_without_the_option_failures_expire_too(database):
    store = Store(database, retain="10d", horizon="12h")
    store.send(*fail_now_and_then())
    store.expire()
    assert len(store.shard) == 4 * 241 and store.expiry.has_met_failure
