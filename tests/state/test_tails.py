"""Firing derives from bounded tails exactly what a remine derives from all histories."""

import random
from dataclasses import replace

import numpy as np
import pytest

from qarma.core.base.option_sets import duration
from qarma.core.events.frames import make_table
from qarma.core.events.mapped import Column
from qarma.core.events.table_mapping import map_tables
from qarma.core.histories.derived import long_tails
from qarma.core.histories.derived.deriving import Derived, plan_everything
from qarma.core.histories.grouping import group
from qarma.core.options import Options
from qarma.state import tail_reading, tails
from qarma.state.retention import Expiry
from qarma.state.shard import Shard
from tests.support import slow_derivation as slow
from tests.support.from_scratch import derive_items

MORE = ["mean(excess(x, code), 3)", "early(last(y), 2)", "early(since(code), 3)", "x * size"]


def load(records, options):
    events = map_tables([make_table(records, None)], options, print, strict=False)
    return group(events, options, arrived=5.0)


def take(shard, records, plan, most_bytes=2**30):
    with shard.transaction() as batch:
        merged = shard.merge(load(records, plan.options), batch)()
        return shard.tails.derive(merged.histories, plan, most_bytes)


def describe(derived, plan):
    """By entity and time: each derived or filled value, and the readings behind it."""
    keys = derived.histories.keys
    names = [(keys.entities[e], t) for e, t in zip(keys.entity, keys.time.tolist(), strict=True)]
    found = {name: {} for name in names}
    for column in (*plan.carried, *(Column(item, "value") for item in plan.items)):
        for row, low, high in zip(*derived.histories.column(column), strict=True):
            behind = derived.explain(column.item, row) if column.item in plan.items else None
            found[names[row]][column] = (low, high, behind)
    return found


def plan_for(records, **given):
    options = Options.of(target="failure", horizon=3, reset_on="repair", **given).data
    histories = load(records, options)
    return plan_everything(histories.columns, options, derive_items(histories, options)[1])


def shrink_long_tails(monkeypatch, rng):
    """So that a few readings take every turn that millions would."""
    monkeypatch.setattr(tails, "_LONG", rng.choice([1, 4, 12]))
    monkeypatch.setattr(long_tails, "_ROOM", rng.choice([1 / 8, 1, 20]))
    monkeypatch.setattr(long_tails, "_CHECKPOINT_ROWS", rng.choice([1, 3, 10]))
    monkeypatch.setattr(long_tails, "_ROWS_AT_ONCE", rng.choice([5, 40]))


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_with_late_split_and_repeated_events_evictions_and_restarts(seed, database, monkeypatch):
    rng = random.Random(seed)
    if seed >= 40:
        shrink_long_tails(monkeypatch, rng)
    monkeypatch.setattr(tail_reading, "_RECORDS_AT_ONCE", 7)
    records = slow.random_records(rng, "abc", 70)
    records += [r | {"x": 9} for r in rng.sample(records, len(records) // 10)]
    lateness = rng.choice([0, 0, 2, 30])
    records.sort(key=lambda record: record["time"] + rng.uniform(0, lateness))
    fixed = ["size", "model"] * (seed % 4 == 0)
    for entity in "aab" * bool(fixed):
        fact = {"entity": entity, "size": rng.randint(1, 9), "model": rng.choice("mn")}
        records.insert(rng.randrange(len(records)), fact)
    plan = plan_for(
        records,
        derive=rng.sample([*slow.ITEMS, *MORE], rng.choice([1, 2, 4])),
        hold=rng.choice([[], [], ["x for 3"], ["code", "y"]]),
        fixed=fixed,
    )
    shard, done = Shard(database, 0, bool), 0
    while done < len(records):
        batch = records[done : (done := done + rng.randint(1, 9))]
        if rng.random() < 0.05:
            shard = Shard(database, 0, bool)
        # Facts have no time, so their position tells them apart.
        padding = [{"entity": None}] * done
        live = describe(take(shard, padding + batch, plan, rng.choice([0, *[2**30] * 9])), plan)
        whole = describe(Derived.of(load(records[:done], plan.options), plan), plan)
        assert live == {key: whole[key] for key in live}
        assert len(live) == len({(r["entity"], r["time"]) for r in batch if "time" in r})


def readings(entities, times):
    return [{"entity": e, "time": t, "x": t % 7} for t in times for e in entities]


def test_a_tail_does_not_grow_with_the_run_and_is_read_from_the_store_once(database, monkeypatch):
    plan = plan_for(readings("a", range(9)), derive=["drift(x, 5, 10)", "age()"])
    shard, scans, sizes = Shard(database, 0, bool), [], []
    scan = database.scan
    monkeypatch.setattr(database, "scan", lambda *a, **k: scans.append(a) or scan(*a, **k))
    for start in range(0, 1000, 50):
        take(shard, readings("ab", range(start, start + 50)), plan)
        sizes.append(shard.tails.size)
    assert len(scans) == 2 and set(sizes) == {sizes[0]}


def test_the_cache_keeps_to_its_size_however_many_entities_there_are(database):
    plan = plan_for(readings("a", range(9)), derive="change(x, 1)")
    shard = Shard(database, 0, bool)
    for time in range(3):
        derived = take(shard, readings(range(3000), [time]), plan, most_bytes=100_000)
        assert 50_000 < shard.tails.size <= 100_000 and shard.tails.has_overflowed
    assert np.array_equal(
        derived.histories.column(Column("change(x, 1)", "value")).high, [1] * 3000
    )


def test_retention_keeps_facts_and_reaches_the_tails(database):
    records = [{"entity": "a", "size": 2}, *readings("a", range(100))]
    plan = plan_for(records, derive="v = age() * size", fixed="size")
    shard = Shard(database, 0, bool)
    take(shard, records, plan)
    expiry = Expiry(shard, duration("20s"), plan.options)
    assert sum(expiry.expire(-np.inf, 10.0)) == 79
    derived = take(shard, readings("a", [100]), plan)
    assert derived.histories.column(Column("v", "value")).high.tolist() == [(100 - 79) * 2]
    assert sum(expiry.expire(-np.inf, 1e6)) == 22 and len(shard) == 1


def test_a_value_is_still_held_after_a_restart(database):
    records = [{"entity": "a", "time": 1, "x": 4, "y": 1}, {"entity": "a", "time": 2, "y": 2}]
    plan = plan_for(records, derive="v = x / y", hold="x for 3")
    take(Shard(database, 0, bool), records[:1], plan)
    derived = take(Shard(database, 0, bool), records[1:], plan)
    assert derived.histories.column(Column("v", "value")).high.tolist() == [2]


def test_new_settings_do_not_go_by_the_tails_of_the_old(database):
    records = [record | {"service": record["time"] == 5} for record in readings("a", range(9))]
    before = plan_for(records, derive="age()")
    after = replace(before, options=replace(before.options, reset_on="service"))
    shard = Shard(database, 0, bool)
    take(shard, records, before)
    derived = take(shard, readings("a", [9]), after)
    assert derived.histories.column(Column("age()", "value")).high.tolist() == [3]
