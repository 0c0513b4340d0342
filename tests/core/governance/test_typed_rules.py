"""Rules as people type them, and their record."""

import math

import pytest

from qarma.core import mine
from qarma.core.base.errors import InputError
from qarma.core.events.mapped import Column
from qarma.core.governance.trials import try_conditions
from qarma.core.governance.typed_rules import parse_rule, resolve_names
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.conditions import Condition
from tests.support import drifting

NUMBERS = ("heat", "Tool wear [min]", "fits and starts", "change(heat, 1h)")
COLUMNS = [
    *(Column(name, "value") for name in NUMBERS),
    Column("mode=idle"),
    Column("tea", "price"),
]


def read(text, columns=COLUMNS):
    return resolve_names(parse_rule(text).clauses, columns)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("HEAT>=80 AND tool_wear [min] ≤ 1e2", "Tool wear [min] <= 100 and heat >= 80"),
        ("heat <= 9 and heat >= -2 and heat >= 1 and heat", "1 <= heat <= 9"),
        (" (-2 <= heat <= .5)\n-> failure >= 1", "(-2 <= heat <= 0.5)"),
        ("heat == 3 && mode = 'idle'", "3 <= heat <= 3 and mode=idle"),
        ("`fits and starts` >= 1", '"fits and starts" >= 1'),
        ("change(heat,1h) >= 2 and tea.price <= 3", "change(heat, 1h) >= 2 and tea.price <= 3"),
    ],
)
def test_spellings(typed, meant):
    assert " and ".join(condition.text for condition in read(typed)) == meant


def test_a_strict_bound_leaves_out_its_end():
    assert read("1 < heat < 2") == [
        Condition("heat", "value", math.nextafter(1, 2), math.nextafter(2, 1))
    ]


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("", "a condition is missing"),
        ("heat >= 1 and", "a condition is missing"),
        ("heat >=", "cannot read 'heat >='"),
        ("heat >= 7,5", "cannot read"),
        ("heat => 7", "cannot read"),
        ("heat != 7", "cannot read"),
        ("heat >= nan", "cannot read"),
        ("heat >= 1e999", "too large"),
        ("heat >= 1 or heat <= 0", "cannot have 'or'"),
        ("heat = 1 or heat = 2", "cannot have 'or'"),
        ("heat >= 1 -> a -> b", "one '-> TARGET'"),
        ('"" >= 1', "needs a name"),
        ("haet >= 1", "did you mean 'heat'"),
        ("mode = idel", "did you mean 'mode=idle'"),
        (" and ".join(["heat"] * 21), "at most 20"),
    ],
)
def test_a_mistake_is_named(typed, words):
    with pytest.raises(InputError, match=words):
        read(typed)


def test_the_text_of_a_mined_rule_reads_back_as_that_rule():
    events = [
        {'a "b" and c': n % 7 - 3, "T>50": n % 5, "mode": "xy"[n % 2], "failure": n % 3 == 0}
        for n in range(100)
    ]
    columns = make_histories(events, Options(), None, print).columns
    rules = mine(events, target="failure>=1", confidence=0.4)
    assert len(rules) > 10
    for rule in rules:
        assert sorted(read(rule.text, columns)) == sorted(rule.antecedent)


def test_a_record_is_counted_across_blocks_as_by_hand():
    events, options = drifting.readings(machines=6), Options.of(**drifting.OPTIONS)
    blocks = [make_histories(part, options, None, print) for part in drifting.split(events, 90)]
    model = learn(blocks[0], options)
    trial = try_conditions(lambda: blocks, read("heat >= 85"), model, 0, generalize=False)

    failures = [(e["entity"], e["time"]) for e in events if e["failure"]]
    ahead = [
        (e, [f for f in failures if f[0] == e["entity"] and 0 <= f[1] - e["time"] <= 6 * 3600])
        for e in events
        if e["heat"] >= 85
    ]
    caught = {coming[0] for _, coming in ahead if coming}
    wrong = sum(not coming and e["time"] + 6 * 3600 <= events[-1]["time"] for e, coming in ahead)
    record, (rule,) = trial.record, trial.target.rules
    assert 0 < len(caught) < len(failures) and wrong
    assert (record.failures_caught, record.failures) == (len(caught), len(failures))
    assert (record.fp, rule.count) == (wrong, sum(bool(coming) for _, coming in ahead))
    assert rule.evidence == (len(caught), len({entity for entity, _ in caught}))
