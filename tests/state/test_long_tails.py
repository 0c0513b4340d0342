"""A long tail gives the values of whole histories to the last bit, from a few rows for each."""

import random
from dataclasses import replace

import numpy as np
import pytest

from qarma.core.base.option_sets import duration
from qarma.core.events.mapped import Column
from qarma.core.histories.derived import windows
from qarma.core.histories.derived.deriving import Derived, plan_everything
from qarma.core.histories.derived.series import Series
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.state import tail_reading, tails
from qarma.state.retention import Expiry
from qarma.state.shard import Shard
from tests.state.test_tails import describe, load, plan_for, readings, shrink_long_tails, take
from tests.support import slow_derivation as slow
from tests.support import unusual

ITEMS = [
    *(f"{function}(x, 12)" for function in ("mean", "sum", "std", "min", "max", "slope", "change")),
    "mean(x, 0.7) - mean(x, 20)",
    "std(x - y, 9)",
    "count(code=e1, 15)",
    "change(mean(y, 6), 8)",
    "max(slope(x, 3), 7)",
    "drift(x, 5, 11)",
    "early(mean(y, 2), 9)",
    "mean(last(y, 3), 8) + since(code=e2)",
    "sum(x * size, 10) / age()",
]


@pytest.fixture(autouse=True)
def _without_rounding(monkeypatch):
    """Rounding would hide most changes in the order of summing."""
    monkeypatch.setattr(windows, "round_off", lambda own: np.where(np.isfinite(own), own, np.nan))


def draw_records(rng, entity, count):
    time, step, rare = rng.choice([-40, 0, 1.7e9]), rng.choice([0.1, 0.5, 1]), rng.choice([0, 0.01])
    for _ in range(count):
        time += step * (rng.choice([30, 100]) if rng.random() < rare else 1)
        drawn = {"x": rng.gauss(50, 20), "y": rng.random(), "code": rng.choice(["e1", "e2"])}
        drawn |= {"repair": 1, "failure": 1}
        shares = zip(drawn.items(), (0.95, 0.5, 0.1, rare, rare), strict=True)
        record = {name: value for (name, value), share in shares if rng.random() < share}
        yield {"entity": entity, "time": time, **(record or {"y": 0})}


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_with_late_and_changed_readings_new_facts_remines_and_restarts(seed, database, monkeypatch):
    rng = random.Random(seed)
    shrink_long_tails(monkeypatch, rng)
    monkeypatch.setattr(tail_reading, "_RECORDS_AT_ONCE", 50)
    own = [list(draw_records(rng, *given)) for given in (("a", 200), ("b", 60), ("c", 8))]
    placed = [(n / len(each), record) for each in own for n, record in enumerate(each)]
    placed += [(at, record | {"x": rng.random()}) for at, record in rng.sample(placed, 20)]
    placed += [(rng.random(), {"entity": name, "size": rng.randint(1, 9)}) for name in "aaab"]
    late = [(at + rng.choice([0] * 20 + [0.02, 0.1, 0.5]) * rng.random(), r) for at, r in placed]
    records = [record for _, record in sorted(late, key=lambda pair: pair[0])]
    items = [ITEMS[seed % len(ITEMS)], rng.choice(ITEMS[:10] if seed % 2 else ITEMS)]
    plan = plan_for(
        records,
        derive=list(dict.fromkeys(items)),
        hold=rng.choice([[], [], ["x for 2"], ["y"]]),
        fixed=["size"] * ("size" in str(items)),
    )
    shard, done = Shard(database, 0, bool), 0
    while done < len(records):
        batch = records[done : (done := done + rng.choice([1, 1, 2, 5, 20]))]
        shard = Shard(database, 0, bool) if rng.random() < 0.03 else shard
        plan = replace(plan) if rng.random() < 0.05 else plan
        with monkeypatch.context() as patch:  # whole histories keep the usual strides
            patch.setattr(windows, "_STRIDE_BITS", seed % 3)
            live = describe(take(shard, [{"entity": None}] * done + batch, plan), plan)
        whole = Derived.of(load(records[:done], plan.options), plan)
        keys = whole.histories.keys
        named = zip(keys.entity.tolist(), keys.time.tolist(), strict=True)
        is_live = np.array([(keys.entities[e], time) in live for e, time in named], np.bool_)
        timed = {key: values for key, values in live.items() if not np.isnan(key[1])}
        assert timed == describe(whole.take(is_live), plan)


@pytest.mark.parametrize("seed", range(4))
def test_every_function_agrees_with_its_definition(seed, database, monkeypatch):
    shrink_long_tails(monkeypatch, rng := random.Random(seed))
    monkeypatch.setattr(windows, "_STRIDE_BITS", 1)
    records = [record for record in slow.random_records(rng) if "failure" not in record]
    records.append({"entity": "c", "time": 0, "failure": 1, "repair": 1, "code": "e1"})
    plan, shard = plan_for(records, derive=list(slow.ITEMS)), Shard(database, 0, bool)
    expected = slow.derive(records)
    for record in records:
        ((key, found),) = describe(take(shard, [record], plan), plan).items()
        values = {column.item: high for column, (_, high, _) in found.items()}
        assert values == pytest.approx(expected[key], abs=1e-9), key


@pytest.mark.parametrize("item", ["mean(y, 12)", "change(y, 12)", "sum(max(y, 8), 6) + age()"])
def test_a_reading_is_judged_rightly_however_late_it_is(item, database, monkeypatch):
    monkeypatch.setattr(tails, "_LONG", 1)
    records = [
        r | ({"y": r["time"] ** 0.5} if r["x"] < 2 else {}) for r in readings("a", range(70))
    ]
    plan = plan_for(records, derive=item)
    expected = describe(Derived.of(load(records, plan.options), plan), plan)
    take(Shard(database, 0, bool), records, plan)
    for record in records[30:]:
        take(shard := Shard(database, 0, bool), records[-1:], plan)
        ((key, found),) = describe(take(shard, [record], plan), plan).items()
        assert found == expected[key]


def test_what_is_unusual_is_judged_as_in_whole_histories(database, monkeypatch):
    monkeypatch.setattr(tails, "_LONG", 8)
    records = unusual.machine("a", 700).to_dict("records")
    items = ["mean(residual(Shake), 9d)", "max(above_normal(Shake), 2d)", "unsteady(Shake)"]
    options = Options.of(unusual=True, derive=items, workers=1)
    whole = load(records, options.data)
    plan = plan_everything(whole.columns, options.data, learn(whole, options).derivation)
    expected, shard = describe(Derived.of(whole, plan), plan), Shard(database, 0, bool)
    take(shard, records[:680], plan)
    for record in [*records[680:], records[660], records[500], records[699]]:
        ((key, found),) = describe(take(shard, [record], plan), plan).items()
        assert found == expected[key] and {column.item for column in found} >= set(items)


@pytest.fixture
def work(database, monkeypatch):
    """The number of rows in each series that is made, and of the records that are read."""
    monkeypatch.setattr(tails, "_LONG", 100)
    done, make, scan = {"rows": [], "records": 0}, Series.__init__, database.scan

    def count_rows(series, entity, *rest):
        done["rows"].append(len(entity))
        make(series, entity, *rest)

    def count_records(*given, **named):
        for record in scan(*given, **named):
            done["records"] += 1
            yield record

    monkeypatch.setattr(Series, "__init__", count_rows)
    monkeypatch.setattr(database, "scan", count_records)
    return done


def start_long_tail(database, item, count=3000):
    plan, shard = plan_for(readings("a", range(9)), derive=item), Shard(database, 0, bool)
    take(shard, readings("a", range(count)), plan)
    take(shard, readings("a", [count]), plan)
    return plan, shard


@pytest.mark.parametrize("item", ["std(x, 1000)", "change(mean(x, 500), 500)", "drift(x, 900, 99)"])
def test_a_reading_needs_only_a_few_rows_and_a_late_one_no_records(item, database, work):
    plan, shard = start_long_tail(database, item)
    work.update(rows=[], records=0)
    for time in [*range(3001, 3050), 3049, 3047.5, 3050]:
        take(shard, readings("a", [time]), plan)
    assert max(work["rows"]) < 10
    late = take(shard, readings("a", [2200.5]), plan)
    assert work["records"] == 0 and len(late.histories.column(Column(item, "value")).rows) == 1


def test_a_reading_from_before_the_tail_needs_only_the_records_that_it_lacks(database, work):
    plan, shard = start_long_tail(database, "mean(x, 100)")
    work.update(records=0)
    take(shard, readings("a", [2800.5]), plan)
    assert 190 < work["records"] < 210


def test_a_long_tail_does_not_grow_with_the_run(database, work):
    plan, shard = start_long_tail(database, "mean(x, 100)")
    first = shard.tails.size
    for start in range(3001, 5000, 20):
        take(shard, readings("a", range(start, start + 20)), plan)
        assert shard.tails.size < 1.3 * first


def test_a_tail_without_a_window_shrinks_again_after_a_late_reading(database, work):
    plan, shard = start_long_tail(database, "age()", 300)
    take(shard, readings("a", [10.5]), plan)
    swollen = shard.tails.size
    for start in range(301, 1500, 20):
        take(shard, readings("a", range(start, start + 20)), plan)
    assert shard.tails.size < swollen / 2


def test_retention_reaches_a_long_tail(database, work):
    plan, shard = start_long_tail(database, "v = mean(x, 100) * 0 + age()", 300)
    assert sum(Expiry(shard, duration("150s"), plan.options).expire(-np.inf, 10.0)) == 150
    assert shard.tails.size == 0
    derived = take(shard, readings("a", [301]), plan)
    assert derived.histories.column(Column("v", "value")).high.tolist() == [151]


def test_shards_share_their_memory_and_the_fullest_gives_way(database, work):
    plan, full = start_long_tail(database, "mean(x, 1000)")
    take(other := Shard(database, 1, bool), readings("bc", range(9)), plan)
    sizes = full.tails.size, other.tails.size
    assert sizes[0] > 2100 * 24
    tails.keep_within([other.tails, full.tails], sum(sizes))
    assert (full.tails.size, other.tails.size) == sizes
    tails.keep_within([other.tails, full.tails], sum(sizes) - 1)
    assert (full.tails.size, other.tails.size) == (0, sizes[1]) and full.tails.has_overflowed
