"""Typed rules that write out a derived item, and the hints for awkward names."""

import re

import pytest

from qarma.core.alerts.model import Model, Summary
from qarma.core.base.errors import InputError
from qarma.core.governance.trials import resolve_rule
from qarma.core.governance.typed_rules import parse_rule
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from qarma.core.rules.arrays import RuleArrays

AWKWARD = ["temp-1", "Temp (C)", "T>50 hours", "fits AND starts", "Alarm!", "log(flow)", '2" pipe']
SENSORS = ["heat", "temp", "t7", "Vibration [mm/s]", *AWKWARD]
OPTIONS = Options.of(target="failure>=1", derive="warmth = mean(heat, 3m)")
MODEL = Model(Summary(options=OPTIONS.data.as_text()), RuleArrays.concat([]), [])
READING = {"entity": "a", "time": 60, "mode": "idle", "failure": 0, **dict.fromkeys(SENSORS, 1)}


def read(text, events=(READING,)):
    blocks = [make_histories(list(events), OPTIONS, None, print)] if events else []
    clauses, labels = parse_rule(text).clauses, {"t7": "Bearing (drive end)"}
    conditions, model = resolve_rule(lambda: blocks, clauses, MODEL, labels)
    return " and ".join(condition.text for condition in conditions), model.derivation.found


@pytest.mark.parametrize(
    ("typed", "item"),
    [
        ("slope(Vibration [mm/s], 2d)", "slope(Vibration [mm/s], 2d)"),
        ("SLOPE(vibration_[MM/S],2d)", "slope(Vibration [mm/s], 2d)"),
        ("mean(temp-1, 1h)", "mean(`temp-1`, 1h)"),
        ("mean(`temp-1`, 1h)", "mean(`temp-1`, 1h)"),
        ("mean(temp - 1, 1h)", "mean(temp - 1, 1h)"),
        ("max(temp (c), 1h)", "max(`Temp (C)`, 1h)"),
        ("min(Bearing (drive end), 1h)", "min(t7, 1h)"),
        ("heat-temp", "heat - temp"),
        ("`temp-1` - `Temp (C)`", "`temp-1` - `Temp (C)`"),
        ("count(heat>=80, 1d)", "count(heat>=80, 1d)"),
        ("count(mode=idle, 1d)", "count(mode=idle, 1d)"),
        ("since(failure>=1, days)", "since(failure>=1, days)"),
        ("change(warmth, 1h)", "change(mean(heat, 3m), 1h)"),
    ],
)
def test_an_expression_becomes_an_item_and_its_text_reads_back(typed, item):
    text, found = read(f"{typed} > 0.5")
    assert (text.replace('"', ""), found) == (f"{item} > 0.5", [item])
    assert read(text) == (text, found)


@pytest.mark.parametrize(
    ("typed", "item"),
    [(name, name) for name in ("temp-1", "log(flow)", "Alarm!", "warmth")]
    + [("bearing (drive end)", "t7")],
)
def test_a_name_that_is_known_derives_nothing(typed, item):
    assert read(f"{typed} >= 1") == (f"{item} >= 1", [])


def test_an_empty_store_takes_only_a_function_for_an_expression():
    typed = "slope(x,2d) >= 1 and temp-1 >= 2"
    assert read(typed, ()) == ("slope(x, 2d) >= 1 and temp-1 >= 2", ["slope(x, 2d)"])


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("slope(Vibration, 2d) >= 1", "no field 'Vibration' .*did you mean 'Vibration .mm/s.'"),
        ("trend(heat, 2d) >= 1", "did you mean 'slope'"),
        ("slope(heat) >= 1", r"write slope\(VALUE, WINDOW\)"),
        ("slope(heat, 2d)", "give it a bound"),
        ("heat - tmep >= 1", "no field 'tmep' .*did you mean 'temp'"),
        ("temp-2 >= 1", "did you mean 'temp-1'"),
        ("Temp(F) >= 1", r"did you mean 'Temp \(C\)'"),
        ("mean(mode, 1h) >= 1", "holds texts, not numbers"),
        ("mode >= 1", "it holds texts, so write mode=idle"),
        ("mean(failure, 1h) > 0", "^'mean.*the target's field"),
        ("excess(heat, mode) >= 1", r"--derive 'excess\(heat, mode\)', and remine"),
        ("residual(heat) >= 1", "needs --unusual"),
        ("T>50 hours >= 1", 'in "quotes"'),
    ],
)
def test_a_hint_is_true(typed, words):
    with pytest.raises(InputError, match=words):
        read(typed)


def test_a_trend_needs_times():
    with pytest.raises(InputError, match="needs histories with a time"):
        read("slope(heat, 2d) >= 1", [{"entity": "a", "heat": 1}])


@pytest.mark.parametrize("name", AWKWARD)
def test_the_name_in_a_hint_can_be_typed(name):
    with pytest.raises(InputError) as refusal:
        read(f"`{name[0]}q{name[1:]}` >= 1")
    hint = re.search(r"did you mean '(.*)'\?(?: Write it as (.*))?$", str(refusal.value))
    assert hint[1] == name
    assert read(f"{hint[2] or name} >= 1") == read(f"`{name}` >= 1")
