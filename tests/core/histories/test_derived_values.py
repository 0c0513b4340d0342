"""What derived items are worth, against their definitions and in the cases that fleets bring."""

import json
import random

import pandas
import pytest

from qarma.core import InputError, RuleSet, mine
from qarma.core.backtesting import backtest
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from tests.support import slow_derivation as slow
from tests.support.from_scratch import derive_items

DAY, START = 86400, 1_767_225_600


def derive(records, **given):
    """By entity and time, each item's greatest value; True for a text."""
    options = Options.of(**given).data
    histories = derive_items(make_histories(records, options, None, print), options)[0].histories
    keys = histories.keys
    names = [(keys.entities[e], t) for e, t in zip(keys.entity, keys.time.tolist(), strict=True)]
    found = {name: {} for name in names}
    for item, (column,) in histories.items.items():
        for row, _, high in zip(*histories.column(column), strict=True):
            found[names[row]][item] = float(high) if column.attr else True
    return found


def series(records, expression, **given):
    found = derive(
        [{"entity": "a", **record} for record in records], derive=f"v = {expression}", **given
    )
    return [values.get("v") for values in found.values()]


@pytest.mark.parametrize("seed", range(25))
def test_every_function_agrees_with_its_definition_in_any_order_of_events(seed):
    rng = random.Random(seed)
    records = slow.random_records(rng)
    sent = rng.sample(records * 2, 2 * len(records))
    found = derive(sent, derive=list(slow.ITEMS), target="failure", horizon=3, reset_on="repair")
    for key, expected in slow.derive(records, horizon=3).items():
        items = {name: value for name, value in found[key].items() if name in slow.ITEMS}
        assert items == pytest.approx(expected, abs=1e-9), key


def test_what_cannot_be_worked_out_is_missing_and_never_zero():
    rows = [{"time": 1, "x": 4, "y": 0}, {"time": 2, "x": -4, "y": 1e-320}, {"time": 3, "x": 4}]
    assert series(rows, "x / y") == [None] * 3
    assert series(rows, "1 / (x / y)") == [None] * 3
    assert series(rows, "sqrt(x) + log(abs(x) - 3)") == [2, None, 2]
    days = [{"time": START + day * DAY, "x": day} for day in (0, 1, 2, 30, 31)]
    assert series(days, "change(x, 1d)") == [None, 1, 1, None, 1]
    assert series(days, "mean(x, 2d)") == [None, None, 1.5, None, None]
    assert series(days, "age(days)") == [0, 1, 2, 30, 31]
    assert series(days, "slope(x, 48h)")[2] == pytest.approx(1 / 24)


def test_decimal_times_and_values_come_out_as_they_would_on_paper():
    rows = [{"time": n / 10, "x": 300 + n / 10, "y": 300} for n in range(200)]
    assert series(rows, "x - y") == [n / 10 for n in range(200)]
    assert series(rows, "count(y, 300ms)") == [None] * 3 + [3] * 197
    assert series(rows, "change(x, 0.3)") == [None] * 3 + [0.3] * 197


def test_a_wild_reading_spoils_only_its_own_windows():
    rows = [{"time": n, "x": 1e300 if n == 5 else 0.1} for n in range(20)]
    assert series(rows, "mean(x, 3)")[8:] == [0.1] * 12
    assert series(rows, "std(x, 3)")[8:] == [0] * 12


def test_readings_that_jitter_still_have_a_change():
    rng = random.Random(0)
    rows = [{"time": START + 3600 * n + rng.uniform(-60, 60), "x": n} for n in range(50)]
    assert series(rows, "change(x, 1h)")[2:] == [1] * 48


def test_windows_give_their_extremes_and_their_middle():
    rows = [{"time": 10 * n + k, "x": n + 4 * k} for n in range(3) for k in (0, 1)]
    assert series(rows, "min(x, 20)", history=10)[2] == 1
    assert series(rows, "max(x, 20)", history=10)[2] == 6
    assert series(rows, "x * 1", history=10) == [2, 3, 4]


def test_an_item_may_use_an_earlier_one_and_any_spelling_of_a_field():
    record = {"entity": "a", "time": 1, "Torque [Nm]": 2, "FIC-101/pv": 5, "air temp": 3}
    named = ["p = Torque [Nm] * `FIC-101/pv`", "p - AIR_TEMP"]
    assert derive([record], derive=named)["a", 1].items() >= {"p": 10, "p - AIR_TEMP": 7}.items()


@pytest.mark.parametrize("modes", [("idle", "load"), (0, 25)])
def test_excess_is_against_the_healthy_mean_of_the_mode_and_travels(modes, tmp_path):
    rows = [
        {"mode": modes[n % 2], "heat": 40 + 30 * (n % 2) + 9 * (n % 5 == 0), "failure": n % 5 == 0}
        for n in range(100)
    ]
    rules = mine(rows, target="failure>=1", derive="over = excess(heat, mode)", max_items=2)
    rules.filter(antecedent="over").save(tmp_path / "rules")
    loaded = RuleSet.load(tmp_path / "rules")
    assert [rule.text for rule in loaded] == ["over >= 9 -> failure >= 1"]
    assert loaded.derived == {"over": "excess(heat, mode)"}
    new = [(modes[0], 49), (modes[1], 70), (modes[1], 79), (12, 200)]
    fired = loaded.fire([{"mode": mode, "heat": heat} for mode, heat in new])
    assert [len(firing.rules) for firing in fired] == [1, 0, 1, 0]


def test_a_mode_that_roams_is_cut_into_bands():
    rng = random.Random(0)
    loads = [rng.uniform(0, 100) for _ in range(1000)]
    rows = [{"time": n, "load": load, "heat": 2 * load} for n, load in enumerate(loads)]
    assert max(map(abs, series(rows, "excess(heat, load)"))) < 20


def on_change(tmp_path):
    rng, lines = random.Random(1), []
    for entity in range(8):
        mode = None
        for minute in range(150):
            record = {"entity": entity, "time": START + 60 * minute, "heat": rng.randint(60, 99)}
            if minute % 25 == 0:
                mode = record["mode"] = "idle" if mode == "load" else "load"
            lines.append(record | {"failure": int(record["heat"] >= 90 and mode == "load")})
    (path := tmp_path / "events.jsonl").write_text("\n".join(map(json.dumps, lines)))
    return path


def test_a_held_mode_gives_the_rule_that_it_hid(tmp_path):
    def best(**given):
        return mine(on_change(tmp_path), target="failure>=1", levels="all", **given).sorted()[0]

    assert best(hold="mode").text == "heat >= 90 and mode=load -> failure >= 1"
    assert best(hold="*").count == best(hold="mode").count > 5 * best().count


def test_a_held_value_ends_at_its_limit_or_at_another_value():
    rows = [{"entity": "a", "time": n, "y": 0} for n in range(6)]
    rows[0] |= {"x": 5, "mode": "on"}
    rows[3] |= {"mode": "off"}
    found = derive(rows, hold=["x for 2", "mode"], derive="x + y").values()
    assert [values.get("x + y") for values in found] == [5, 5, 5, None, None, None]
    assert [[n for n in values if "=" in n] for values in found] == [["mode=on"]] * 3 + [
        ["mode=off"]
    ] * 3


@pytest.mark.parametrize("history", [None, "1d"])
def test_facts_apply_to_all_histories_of_their_entity_and_are_none_themselves(history):
    rows = [{"entity": e, "time": START + n * DAY, "x": n} for e in "ab" for n in range(2)]
    rows.append({"entity": "a", "model": "m3", "age": 18})
    found = derive(rows, fixed=["model", "age"], history=history, derive="age + x")
    assert list(found.values()) == [
        {"age": 18, "age + x": 18, "model=m3": True, "x": 0},
        {"age": 18, "age + x": 19, "model=m3": True, "x": 1},
        {"x": 0},
        {"x": 1},
    ]


def run_to_failure(lives):
    rows = [(unit, n, max(0, n - life + 6)) for unit, life in lives for n in range(life)]
    return pandas.DataFrame(rows, columns=["entity", "time", "wear"])


def test_run_to_failure_data_needs_no_failure_column():
    frame = run_to_failure(enumerate(range(20, 40)))
    marked = frame.assign(failure=frame.wear == 5)
    expected = [r.to_json() for r in mine(marked, target="failure>=1", horizon=4)]
    assert [r.to_json() for r in mine(frame, fails_at_end=True, horizon=4)] == expected != []
    with pytest.raises(InputError, match="without a failure field"):
        mine(marked, fails_at_end=True)
    with pytest.raises(InputError, match="needs times"):
        mine(frame.drop(columns="time"), fails_at_end=True)


def test_a_test_goes_on_from_its_entities_past_unless_their_times_overlap():
    options = Options.of(derive="age()", target="wear>=5", horizon=2)
    frame = run_to_failure([(1, 30), (2, 30)])

    def ages(train, test):
        parts = (make_histories(part, options, None, print) for part in (train, test))
        tested = backtest(*(parts), options).read_entity("1")
        return tested.column(tested.items["age()"][0]).high.min()

    frame = frame.assign(x=1)
    assert ages(frame[frame.time < 20], frame[frame.time >= 20]) == 20
    assert ages(frame, frame[frame.time >= 20]) == 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"derive": "2 * mean(haet, 3)"}, r"no field 'haet' at character 10 .*mean 'heat'"),
        ({"derive": "mode * 2"}, "'mode' holds texts"),
        ({"derive": "heat = heat * 2"}, "has a field 'heat' too"),
        ({"derive": ["p = heat * 2", "last(p)"]}, "not the item 'p'"),
        ({"derive": ["p = heat * 2", "P = heat * 3"]}, "two items have the name"),
        ({"derive": "mean(failure, 3)", "target": "failure"}, "the target's field"),
        ({"derive": "count(failure, 3)", "target": "failure"}, "the target's field"),
        ({"derive": "p = heat * 2", "target": "p>=9"}, "cannot be a derived item"),
        ({"derive": "mean(heat, 3)", "ignore": "time", "time": "none"}, "no field 'none'"),
        ({"derive": "mean(heat, 3)", "history": "entity"}, "needs histories with a time"),
        ({"derive": "auto"}, "needs a --target"),
        ({"derive": "heat"}, "is only a field"),
        ({"derive": "1 + 2"}, "reads no field"),
        ({"hold": "mood"}, "--hold: there is no field 'mood'; did you mean 'mode'"),
        ({"hold": "mode for 2 days"}, "--hold must be a duration"),
        ({"hold": "failure", "target": "failure"}, "the target's field"),
        ({"fixed": "site"}, "--fixed: there is no field 'site'"),
        ({"reset_on": "mode=of"}, "never occurs; did you mean 'mode=on'"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        mine([{"entity": "a", "time": 1, "heat": 1, "mode": "on", "failure": 1}], **given)
