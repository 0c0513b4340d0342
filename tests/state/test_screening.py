"""A shard screens histories as they arrive, and so sends the alerts that a backtest does."""

import random
from dataclasses import replace
from itertools import count

import numpy as np
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from msgspec import to_builtins

from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model, Summary
from qarma.core.alerts.scoring.firings import fire_model
from qarma.core.governance.corrections import Forgotten, RecordFailure
from qarma.core.governance.kept_sets import KeptRule, KeptTarget
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.loading import make_histories
from qarma.core.histories.notes import find_idle
from qarma.core.histories.screening.corrections import Corrections, Exclusion, Withdrawal
from qarma.core.histories.screening.screen import screen
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.state.check import check_store
from qarma.state.corrections import add_failure, erase, find_forgotten
from tests.support import plant
from tests.support import slow_outcomes as slow
from tests.support.shards import COOL, DAY, HOT, HOUR, NOW, Store, statuses

SHARDS = count()
each_seed = settings(deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])


def open_store(database, item="heat", **given):
    """With the rule `item >= 50`."""
    store = Store(database, next(SHARDS), **given)
    rule = KeptRule([Condition(item, "value", 50)], Consequent(Condition("failure"), 1, 2, 0), 1, 1)
    sets = [KeptTarget("failure>=1", "failure>=1", [rule]).to_alert_set(0, {}, 0.0)]
    store.model = Model(Summary(options=store.options.as_text()), RuleArrays.concat([]), sets)
    store.lifecycle, store.plan = Lifecycle(sets, 1, store.options), store.model.plan_firing()
    return store


def send_in_batches(rng, store, events):
    while events:
        size = rng.choice([1, 1, 2, 5, 20])
        store.send(*events[:size])
        events, store.now = events[size:], store.now + 1
        if rng.random() < 0.1:
            store.restart()


def delay_ends(rng, records):
    """Each end follows in an event of its own, after some later readings, though not after the
    next failure. Until then, its failure is open. A repair is never open, so it brings its end."""
    events = []
    for number, record in enumerate(records):
        if "repair" in record and "failure" not in record:
            events.append((record["time"], record))
            continue
        events.append((record["time"], {k: v for k, v in record.items() if k != "end"}))
        if "end" in record:
            later = [r for r in records[number + 1 :] if r["entity"] == record["entity"]]
            limit = min([r["time"] - 0.5 for r in later if "failure" in r], default=np.inf)
            is_alone = not any(
                r is not record
                and r["entity"] == record["entity"]
                and r["time"] < record["time"] <= r.get("end", -1)
                for r in records
            )
            delay = rng.choice([0, 0.5, 1.5]) * is_alone  # within the shortest horizon
            events.append((min(record["time"] + delay, limit), record))
    return [event for _, event in sorted(events, key=lambda pair: pair[0])]


@settings(each_seed, max_examples=60)
@given(st.integers(0, 2**32))
@example(seed=11118)  # a trend's past is read in the transaction that brings a stop
def test_a_stream_gives_the_alerts_of_a_backtest(database, seed):
    rng = random.Random(seed)
    given, item = slow.choose_settings(rng), rng.choice(["heat", "mean(heat, 2)", "early(heat, 2)"])
    store = open_store(database, item, **given, derive=[item] * (item != "heat"))
    records = slow.random_records(rng, given)
    events = sorted(records, key=lambda record: record["time"])
    if given["failure_end"] and rng.random() < 0.7:
        # The first event of a failure that has a reading too lacks the end, which may settle it.
        events = delay_ends(rng, records)
    send_in_batches(rng, store, events)
    histories = make_histories(records, store.options, None, print, strict=False)
    test = derive_everything(histories, store.options.data, Derivation())
    expected = to_builtins(fire_model(store.model, test, store.options).alerts)
    assert plant.by_entity(store.alerts) == plant.by_entity(expected)


@settings(each_seed, max_examples=40)
@given(st.integers(0, 2**32))
@example(seed=9024)  # a late stop comes with a failed read, and the restart between is stored
@example(seed=390303030)  # the same with a failure's entry
@example(seed=4214)  # two failures come together, and the readings between them are stored
def test_a_late_history_is_screened_by_all_that_is_stored(database, seed):
    rng = random.Random(seed)
    given = slow.choose_settings(rng) | {"history": rng.choice([None, 3]), "reset_on": None}
    store = open_store(database, **given)
    events = slow.random_records(rng, given, steps=25)
    events.sort(key=lambda event: event["time"] + rng.choice([0, 0, 0, 3, 20]))
    screen_batch, seen = store.screener.screen_batch, []
    store.screener.screen_batch = lambda merged: seen.append(screen_batch(merged)) or seen[-1]

    def list_idle(histories):
        keys = histories.keys
        rows = zip(keys.entity, keys.time, find_idle(histories), strict=True)
        return {(keys.entities[entity], time): bool(is_idle) for entity, time, is_idle in rows}

    for end in range(3, len(events), 3):
        store.send(*events[end - 3 : end])
        whole = make_histories(events[:end], store.options, None, print, strict=False)
        due = seen[-1].histories.take(seen[-1].is_due | find_idle(seen[-1].histories))
        assert list_idle(due).items() <= list_idle(screen(whole, store.options.data)).items()


def test_an_end_that_comes_days_late_frees_the_readings_after_it(database):
    store = open_store(database, horizon="1d", failure_end="end")
    failure = {"entity": "p", "time": NOW + 1, "failure": 1}
    store.send(failure)
    assert not store.run("p", *[HOT] * 30, *[COOL] * 30, *[HOT] * 3, every=HOUR)
    store.restart()
    (alert,) = store.send(failure | {"end": NOW + 30 * HOUR})
    assert statuses([alert]) == ["firing"] and store.list_open("p")
    assert statuses(store.run("p", HOT, COOL, every=HOUR)) == ["resolved"]


def test_a_failure_that_never_ends_silences_its_machine_for_a_week_only(database):
    store = open_store(database, horizon="1d", failure_end="end")
    store.send({"entity": "p", "time": NOW + 1, "failure": 1})
    assert not store.run("p", *[HOT] * 7, every=DAY)
    assert statuses(store.run("p", HOT, every=DAY)) == ["firing"]


def test_a_planned_stop_a_failed_read_and_an_excluded_period_open_no_alert(database):
    store = open_store(database, running="rpm>=100", valid="heat=0..200", settle="2m")
    assert not store.run("p", HOT | {"rpm": 0}, HOT, HOT | {"rpm": 900}, HOT, {"heat": 3276.7})
    store.screener.adopt(Corrections([Exclusion(["p"], store.now, store.now + 60)]))
    assert statuses(store.run("p", HOT, HOT)) == ["firing"]
    assert not store.run("p", COOL | {"rpm": 0})  # a stopped machine has not recovered


def test_flags_take_effect_on_what_was_stored_without_them(database):
    store = open_store(database, horizon="1d")
    store.send({"entity": "p", "time": NOW, "failure": 1, "Back": "2027-01-15 09:00", "code": 7})
    store.options = replace(store.options, failure_end="back", category="code")
    store.restart()
    assert statuses(store.run("p", HOT, HOT, every=HOUR)) == ["firing"]  # NOW is 08:00
    assert store.alerts[0]["time"] == "2027-01-15T10:00:00Z"
    assert "code=7" in screen(store.shard.recent("p", 9), store.options.data).items


def test_a_recorded_failure_is_down_until_it_is_withdrawn(database):
    store = open_store(database, horizon="1d", failure_end="end")
    store.run("p", COOL)
    act = RecordFailure("p", "failure>=1", store.now + 1, store.now + DAY)
    for _ in range(2):
        store.screener.note(add_failure(store.shard, act, NOW, store.options.data))
    assert len(store.shard) == 2 and not store.run("p", HOT)
    store.screener.adopt(Corrections(withdrawn=[Withdrawal("p", "failure>=1", act.time, act.time)]))
    assert statuses(store.run("p", HOT)) == ["firing"]


def test_a_forgotten_entity_leaves_nothing_but_its_later_namesake(database):
    store = open_store(database)
    store.send(*({"entity": e, "time": NOW + n, **HOT} for n in range(3000) for e in "pq"))
    cut = Forgotten(store.now, NOW + 2999)
    assert sum(erase(store.shard, "p", cut)) == 3000
    assert [(a["entity"], a["reason"]) for a in store.take_alerts()] == [("p", "forgotten")]
    assert (store.list_times("p"), len(store.shard)) == ([], 3000)
    assert list(store.shard.states["failure>=1"]) == ["q"]

    store.now += HOUR
    store.run("p", HOT)
    assert sum(erase(store.shard, "p", cut)) == 0 and store.list_open("p")
    replayed = [{"entity": "p", "time": NOW + n, **HOT} for n in (5, 3000)]
    replayed = make_histories(replayed, store.options, None, print)
    assert find_forgotten(replayed, {"p": cut._replace(arrived=-1)}).tolist() == [True, False]
    assert not check_store(database, rebuild=False).findings
