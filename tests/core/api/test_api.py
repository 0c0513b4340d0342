"""The public Python API."""

import doctest
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas
import pytest

import qarma.core.api.inspecting
import qarma.core.api.mining
from qarma.core import InputError, RuleSet, mine
from qarma.core.api.options import MineOptions
from qarma.core.files.options import FileOptions
from qarma.core.histories.options import DataOptions
from qarma.core.mining.options import BudgetOptions, MiningOptions
from tests.support.commands import mined
from tests.support.examples import PAPER

READINGS = [{"heat": 10.1 * n, "mode": "ab"[n % 2], "failure": n >= 7} for n in range(10)]


def test_the_docstring():
    assert doctest.testmod(qarma.core.api.mining) == (0, 2)
    assert doctest.testmod(qarma.core.api.inspecting) == (0, 2)


def test_records_arrays_and_frames_give_the_same_rules():
    expected = list(mine(PAPER, support=0.4))
    frame = pandas.DataFrame(PAPER)
    assert list(mine(iter(PAPER), support=0.4)) == expected
    assert list(mine(frame, support=0.4)) == expected
    assert list(mine(frame.astype({"p": "float32", "item": "category"}), support=0.4)) == expected
    assert list(mine(frame.set_index("entity").convert_dtypes(), support=0.4)) == expected
    assert list(mine(frame.to_numpy(), columns=list(frame), support=0.4)) == expected
    assert list(mine(frame.to_records(index=False), support=0.4)) == expected


def test_files_are_read_as_the_command_reads_them(tmp_path):
    rows = [f"p{n};{n},5;{int(n > 30)}" for n in range(40)]
    (log := tmp_path / "log.csv").write_text("\n".join(["Pump log", "", "Pump;Heat;Fault", *rows]))
    (more := tmp_path / "more.jsonl").write_text('{"pump": "q", "heat": 99, "fault": 1}\n')
    flags, options = (
        ("--entity", "pump", "--target", "fault>=1"),
        {"entity": "pump", "target": "fault>=1"},
    )
    rules = mine(str(log), **options)
    assert [rule.to_json() for rule in rules] == mined(log, *flags)
    assert rules[0].text == "Heat >= 31.5 -> Fault >= 1" and "line 3" in rules.notices[0]
    both = mine([log, more], **options, delimiter=";", decimal="comma", header_line=3)
    assert [rule.to_json() for rule in both] == mined(log, more, *flags)
    assert [bool(firing.rules) for firing in rules[:1].fire(log)].count(True) == 9
    with pytest.raises(InputError, match="there is no file"):
        mine(tmp_path / "log.cvs")
    with pytest.raises(InputError, match="'sheet' is for files"):
        mine([{"heat": 1}], sheet="Readings")


def test_the_typed_keywords_are_the_declared_options():
    declared = {
        spec.name
        for group in (DataOptions, MiningOptions, BudgetOptions, FileOptions)
        for spec in fields(group)
    }
    assert {*MineOptions.__annotations__, "columns"} == declared


def test_missing_values_are_absent_and_not_zero():
    table = np.array([[1, 1], [2, 1], [3, 1], [np.nan, 0], [np.inf, 0]])
    (rule,) = mine(table, columns=["x", "y"], target="y>=1")
    assert (rule.text, rule.count, rule.antecedent_count) == ("x -> y >= 1", 3, 3)


def test_pandas_is_optional():
    code = "import sys; sys.modules['pandas'] = None; from qarma.core import mine; mine([{'x': 1}])"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_filter_sort_slice_and_frame():
    rules = mine(PAPER, support=0.4, confidence=0.7)
    assert list(rules.filter(confidence=1, lift=1.3)) == [
        rule for rule in rules if rule.confidence == 1 and rule.lift >= 1.3
    ]
    assert [rule.lift for rule in rules.sorted("lift")] == sorted(
        (r.lift for r in rules), reverse=True
    )
    assert list(rules[::-2]) == list(rules)[::-2] and rules[-1] == list(rules)[-1]
    frame = rules.to_dataframe({"a": "apples"})
    assert list(frame["id"]) == [rule.id for rule in rules]
    assert "apples.p >= 1 -> b.p >= 1" in list(frame["text"])
    assert rules[:0].to_dataframe().shape == (0, len(frame.columns))


def test_measures():
    rule = next(r for r in mine(PAPER, confidence=0.7) if r.text == "a.p >= 1 -> b.p >= 1")
    assert (rule.lift, rule.conviction, rule.leverage) == (1.5, 2, 1 / 6)


def test_an_id_depends_on_the_conditions_alone():
    few, many = ({r.text: r.id for r in mine(PAPER[:n], confidence=0.7)} for n in (15, 18))
    shared = few.keys() & many.keys()
    assert len(shared) > 3 and all(few[text] == many[text] for text in shared)


def test_saved_rules_fire_as_before(tmp_path):
    rules = mine(READINGS, target="failure>=1", confidence=1)
    rules.save(tmp_path / "rules")
    loaded = RuleSet.load(tmp_path / "rules")
    assert list(loaded) == list(rules) and loaded.coverage(READINGS) == 0.3
    new = [
        {"entity": "hot", "time": 3, "heat": 99},
        {"entity": "near", "heat": 65},
        {"entity": "off"},
    ]
    assert [(f.entity, f.time, len(f.rules)) for f in loaded.fire(new)] == [
        ("hot", 3, 1),
        ("near", None, 0),
        ("off", None, 0),
    ]


def test_generalization_reaches_to_the_next_mined_value():
    rules = mine([{"x": 10 * n, "y": 3 <= n <= 6} for n in range(10)], target="y>=1", confidence=1)
    new = [{"x": x} for x in (20, 20.001, 30, 69.999, 70)]
    assert [len(each.rules) for each in rules.fire(new)] == [0, 0, 1, 0, 0]
    assert [len(each.rules) for each in rules.fire(new, generalize=True)] == [0, 1, 1, 1, 0]


def test_estimates_recommendations_and_reranking():
    rules = mine(PAPER, support=0.4, confidence=0.7)
    shoppers = [{"entity": "rich", "item": "a", "p": 1}, {"entity": "poor", "item": "a", "p": 0.1}]
    estimate = rules.estimate(shoppers, "rich", "b")
    assert (estimate.value, estimate.rule.text) == (1, "a.p >= 1 -> b.p >= 1")
    assert rules.estimate(shoppers, "poor", "b").value == 0.5
    assert rules.estimate(shoppers, "poor", "a").rule is None
    assert [(e.item, e.value) for e in rules.recommend(shoppers, "rich")] == [("b", 1), ("c", 0.2)]
    assert [e.item for e in rules.rerank(shoppers, "rich", "zcyb")] == list("bczy")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"suport": 0.1}, "did you mean 'support'"),
        ({"entity": "haet"}, "did you mean 'heat'"),
        ({"target": "failure>1"}, "--target must be"),
        ({"horizon": "2d"}, "needs a --target"),
        ({"horizon": "2d", "target": "failure"}, "needs histories with a time"),
        ({"history": "1h"}, "windows need the field 'time'"),
        ({"attr": "valeu"}, "did you mean 'value'"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        mine(READINGS, **options)


def test_several_attributes_need_a_choice():
    with pytest.raises(InputError, match="--attr: price, quantity"):
        mine([{"item": "tea", "price": 1, "quantity": 2}])
