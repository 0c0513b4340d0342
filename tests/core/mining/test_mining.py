"""Known answers, and the situations that trip up rule miners."""

import json
import random
import signal
import subprocess

import numpy as np
import psutil
import pytest

from qarma.core import BudgetError, Condition, InputError, mine
from qarma.core.mining import pool
from tests.support.commands import QARMA, mined, qarma, write_events
from tests.support.examples import MOVIELENS, PAPER, endless_search
from tests.support.waiting import has_ended, wait_for


def texts(rules):
    return [rule.text for rule in rules]


@pytest.mark.parametrize(
    ("bounds", "keep", "count"),
    [("both", "all", 15), ("both", "widest", 9), ("lower", "all", 14), ("lower", "widest", 9)],
)
def test_the_papers_example(bounds, keep, count):
    assert len(mine(PAPER, support=0.4, confidence=0.7, bounds=bounds, keep=keep)) == count


def test_the_papers_four_rules():
    rules = mine(PAPER, support=0.4, confidence=0.7).filter(antecedent="a", consequent="b")
    assert {rule.text: (rule.support, rule.confidence) for rule in rules} == {
        "a.p >= 1 -> b.p >= 1": (3 / 6, 0.75),
        "a.p >= 0.9 -> b.p >= 0.6": (4 / 6, 0.8),
        "a.p >= 1 -> b.p >= 0.6": (4 / 6, 1),
        "a -> b.p >= 0.5": (1, 1),
    }
    assert rules.coverage(PAPER) == 1


@pytest.fixture(scope="module")
def ratings(data):
    import pandas

    path = data / "ml-1m/ratings.dat.gz"
    frame = pandas.read_csv(path, sep=":", header=None, usecols=[0, 2, 4])
    return frame.set_axis(["entity", "item", "rating"], axis=1)


@pytest.mark.parametrize(
    ("support", "bounds", "every", "widest"),
    [
        (0.1, "both", 476_666, 41_676),
        (0.1, "lower", 432_254, 40_540),
        (0.05, "both", 8_941_439, 844_543),
        (0.05, "lower", 6_459_345, 745_678),
    ],
)
def test_movielens_counts(ratings, support, bounds, every, widest):
    assert len(mine(ratings, support=support, bounds=bounds)) == every
    assert len(mine(ratings, support=support, bounds=bounds, keep="widest")) == widest


def test_movielens_from_its_file(data):
    flags = ("--support", 0.1, "--bounds", "lower", "--keep", "widest", "--coverage")
    done = qarma("mine", data / "ml-1m/ratings.dat.gz", *MOVIELENS, *flags, "--format", "jsonl")
    assert len(done.stdout.splitlines()) == 40_540
    assert "cover 96.26%" in done.stderr


@pytest.mark.parametrize(
    ("film", "text", "counts"),
    [
        (50, "32.rating >= 4 and 6 -> 50.rating >= 4", (302, 375)),
        (608, "111 and 50 -> 608.rating >= 3", (632, 701)),
        (1198, "1210 and 153.rating >= 2 -> 1198.rating >= 4", (417, 516)),
    ],
)
def test_the_papers_sample_rules(ratings, film, text, counts):
    rules = mine(ratings, support=0.05, confidence=0.8, bounds="lower", target=film)
    assert [(rule.count, rule.antecedent_count) for rule in rules if rule.text == text] == [counts]


@pytest.mark.parametrize(("total", "support"), [(25, 0.28), (100, 0.07), (100, "7e-2")])
def test_thresholds_are_exact(total, support):
    events = [
        {"entity": n, "item": item} for n in range(total) for item in ("ab" if n < 7 else "c")
    ]
    assert texts(mine(events, support=support)) == ["b -> a", "a -> b"]
    assert not mine(events, support=f"{float(support)}0000000000000000000001")


def test_confidence_is_exact_beyond_floats():
    events = [{"entity": n, "item": item} for n in range(3) for item in ("ab" if n else "a")]
    assert "a -> b" in texts(mine(events, confidence="0.66666666666666666666"))
    assert "a -> b" not in texts(mine(events, confidence="0.66666666666666666667"))


@pytest.mark.parametrize("support", [0, -0.1, 5, "nan", "many"])
def test_support_out_of_range(support):
    with pytest.raises(InputError, match="--support must be a number above 0 and at most 1"):
        mine(PAPER, support=support)


def test_a_longer_rule_needs_a_higher_confidence():
    baskets = ["abc", "abc", "ab", "ac", "ac", "a", "bc", "bc", "b", "d"]
    events = [{"entity": n, "item": item} for n, basket in enumerate(baskets) for item in basket]
    assert texts(mine(events, confidence=0.5, target="c")) == ["a -> c", "b -> c"]


def test_a_target_is_matched_loosely_only_if_it_has_to_be():
    events = [{"entity": 1, "item": item} for item in ("85123A", "85123a")]
    assert texts(mine(events, target="85123A", support=1)) == ["85123a -> 85123A"]
    readings = [{"x": 1, "Machine failure": 1}]
    assert texts(mine(readings, target="machine_failure>=1", support=1)) == [
        "x -> Machine failure >= 1"
    ]


def test_a_few_huge_histories_among_many_small_ones():
    rng = np.random.default_rng(0)
    small = np.column_stack([np.arange(300_000) // 3, rng.integers(2000, 2050, 300_000)])
    huge = np.column_stack([-1 - np.arange(60_000) // 2000, np.arange(60_000) % 2000])
    events, options = np.vstack([small, huge]), {"columns": ["entity", "item"], "support": 0.0002}
    assert len(mine(events, **options)) == 2000 * 1999
    with pytest.raises(BudgetError, match="raise --support"):
        mine(events, **options, max_memory="100MB")


@pytest.mark.parametrize(
    ("budget", "advice"),
    [
        ({"max_rules": 5}, "--max-rules"),
        ({"max_memory": "10KB"}, "--max-memory"),
        ({"max_time": 0.3}, "--max-time"),
    ],
)
def test_a_budget_gives_no_result_at_all(budget, advice):
    with pytest.raises(BudgetError, match=f"no result.*{advice}"):
        mine(endless_search(), target="failure>=1", levels="all", **budget)


def test_a_budget_leaves_the_output_file_alone(tmp_path):
    output = tmp_path / "rules.csv"
    output.write_text("before")
    events = write_events(tmp_path / "events.jsonl", PAPER)
    assert (
        "--max-rules"
        in qarma("mine", events, "--max-rules", 2, "--output", output, status=2).stderr
    )
    assert output.read_text() == "before" and len(list(tmp_path.iterdir())) == 2


def test_confidence_1_is_valid_json_and_csv(tmp_path):
    events = write_events(tmp_path / "events.jsonl", PAPER)
    written = qarma("mine", events, "--confidence", 1, "--format", "jsonl").stdout
    rules = [json.loads(line, parse_constant=pytest.fail) for line in written.splitlines()]
    assert {rule["conviction"] for rule in rules} == {None}
    rows = qarma("mine", events, "--confidence", 1, "--format", "csv").stdout.splitlines()
    assert rows[0].split(",")[7] == "conviction" and {row.split(",")[7] for row in rows[1:]} == {""}


def test_two_bounds_print_as_one_interval():
    (rule,) = mine([{"x": n, "y": 3 <= n <= 6} for n in range(10)], target="y>=1", confidence=1)
    assert rule.text == "3 <= x <= 6 -> y >= 1"
    assert rule.antecedent == (Condition("x", "value", min=3, max=6),)


def test_irrelevant_sensors_do_not_cost_the_telling_ones_their_levels():
    values = np.random.default_rng(0).integers(0, 100, (4000, 120))
    fails = (values[:, 7] >= 70) & (values[:, 40] <= 24) & (values[:, 90] >= 60)
    table = np.column_stack([values, fails])
    rules = mine(table, target="x120>=1")
    assert rules[0].text == "x40 <= 24 and x7 >= 70 and x90 >= 60 -> x120 >= 1"
    assert "left out what tells least of the target: " in rules.notices[0]
    assert list(mine(table[::-1], target="x120>=1")) == list(rules)


def test_hundreds_of_telling_sensors_stay_within_the_default_budgets():
    rng = np.random.default_rng(0)
    wear = rng.normal(size=(1500, 1))
    table = np.hstack([wear + rng.normal(size=(1500, 300)), wear > 1.3])
    rules = mine(table, target="x300>=1")
    assert rules[0].confidence == 1 and "tried only 4 bounds" in rules.notices[0]
    assert 20 < len({c.item for rule in rules[:20_000] for c in rule.antecedent}) < 100


def test_flags_get_longer_rules_by_default():
    flags = np.random.default_rng(0).integers(0, 2, (2000, 12))
    table = np.column_stack([flags, flags[:, :5].all(axis=1)])
    best = mine(table, target="x12>=1")[0]
    assert (len(best.antecedent), best.confidence, best.count) == (5, 1, table[:, 12].sum())
    assert all(len(rule.antecedent) <= 3 for rule in mine(table, target="x12>=1", max_items=4))


def test_thinning_keeps_resolution_where_the_positives_are():
    events = [{"x": n, "y": 9990 <= n <= 9996} for n in range(10_000)]
    rules = mine(events, target="y>=1", levels=8, confidence=1)
    assert texts(rules) == ["9990 <= x <= 9996 -> y >= 1"]
    assert "tried only 8 bounds on x;" in rules.notices[0]
    shuffled = random.Random(0).sample(events, len(events))
    assert list(mine(shuffled, levels=8, confidence=0.5)) == list(
        mine(events, levels=8, confidence=0.5)
    )


def test_worker_processes_give_the_same_rules(ratings, monkeypatch):
    alone = mine(ratings, support=0.08, keep="widest", workers=1)
    monkeypatch.setattr(pool, "SECONDS_BEFORE_PROCESSES", 0)
    used, run = [], pool.WorkerProcess.run
    monkeypatch.setattr(
        pool.WorkerProcess, "is_ready", wait_until_ready(pool.WorkerProcess.is_ready)
    )
    monkeypatch.setattr(pool.WorkerProcess, "run", lambda *a: used.append(a[0]) or run(*a))
    assert list(mine(ratings, support=0.08, keep="widest", workers=3)) == list(alone)
    assert len(set(used)) == 2


def wait_until_ready(is_ready):
    return lambda process: wait_for(lambda: is_ready(process))


@pytest.mark.parametrize("blow", ["Ctrl-C", "a worker dies", "kill -9"])
@pytest.mark.slow
def test_a_long_search_ends_cleanly(compiled, tmp_path, blow):
    events = write_events(tmp_path / "events.jsonl", endless_search())
    flags = [
        "--target",
        "failure>=1",
        "--levels",
        "all",
        "--workers",
        "3",
        "--max-rules",
        "999999999",
    ]
    with subprocess.Popen(
        [*QARMA, "mine", events, *flags], stderr=subprocess.PIPE, text=True
    ) as run:
        try:
            children = psutil.Process(run.pid).children
            workers = wait_for(lambda: len(found := children()) == 2 and found, "the workers")
            if blow == "Ctrl-C":
                assert "mining" in run.stderr.readline()
                run.send_signal(signal.SIGINT)
            else:
                (workers[0] if blow == "a worker dies" else run).kill()
            status, said = run.wait(30), run.stderr.read()
        finally:
            run.kill()
    assert status == {"Ctrl-C": 130, "a worker dies": 1, "kill -9": -9}[blow]
    assert "Traceback" not in said
    wait_for(lambda: all(map(has_ended, workers)), "the workers to end")


def test_the_command_and_python_agree(tmp_path):
    from_file = mined(write_events(tmp_path / "events.jsonl", PAPER), "--support", 0.4)
    assert from_file == [rule.to_json() for rule in mine(PAPER, support=0.4)]
