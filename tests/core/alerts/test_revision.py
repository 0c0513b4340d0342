"""Alert rules stay put while the data stays the same, and follow when it changes."""

from dataclasses import replace

import numpy as np
import pandas

from qarma.core.alerts.model import Model
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import planted
from tests.support.planted import antecedents

HOT, DRY, WORN = "heat >= 80", "oil <= 1", "load >= 90"


def remine(frame, before=None, now=0.0, **given):
    options = Options.of(target="failure>=1", levels=4, workers=1, **given)
    model = learn(make_histories(frame, options, None, print), options, before, now=now)
    return Model.unpack(model.pack())


def readings(rules, count=2000, seed=0, start=0):
    frame = planted.readings(count, seed, rules, missed=0, stray=0, noise=0, machines=20)
    return frame.round(1).assign(time=frame.time + start).pipe(relabel, rules)


def relabel(frame, rules):
    return frame.assign(failure=np.any([frame.eval(rule) for rule in rules], axis=0) * 1)


def list_changes(model):
    return [
        tuple([rule["text"].partition(" -> ")[0] for rule in side] for side in (c.removed, c.added))
        for c in model.alert_sets[0].changes
    ]


def test_a_little_more_data_changes_no_rule_on_a_noisy_slanted_border():
    rng = np.random.default_rng(0)
    frame = pandas.DataFrame(rng.normal(size=(1530, 3)), columns=list("abc"))
    frame["failure"] = (frame.a + frame.b + frame.c + rng.normal(size=len(frame)) > 2.6) * 1
    first = remine(frame[:1500], now=1)
    second, afresh = remine(frame, first, now=2), remine(frame)
    before, after = first.alert_sets[0], second.alert_sets[0]
    assert antecedents(after) == antecedents(before) != antecedents(afresh.alert_sets[0])
    assert after.changes == [] and after.since == [1] * len(before.rules) != [1]
    for rule in after.list_rules():
        assert rule["antecedent_count"] == len(frame.query(rule["text"].partition(" -> ")[0]))


def test_a_new_way_to_fail_adds_its_rule_and_leaves_the_others():
    past = readings([HOT, DRY])
    first = remine(past, now=1)
    later = readings([HOT, DRY, WORN], 6000, seed=1, start=1000)
    second = remine(pandas.concat([past, later]), first, now=2)
    assert list_changes(second) == [([], [WORN])]
    assert sorted(second.alert_sets[0].since) == [1, 1, 2]
    assert "right alarms go from" in second.alert_sets[0].changes[0].reason


def test_a_border_that_moves_is_followed_and_a_rule_that_stops_holding_goes():
    first = remine(readings([HOT, DRY]))
    moved = remine(readings(["heat >= 85", DRY], seed=1, start=1000), first)
    assert list_changes(moved) == [([HOT], ["heat >= 85"])]
    mended = remine(readings(["heat >= 85"], seed=2, start=2000), moved)
    assert list_changes(mended) == [([DRY], [])]


def test_a_rule_whose_failures_have_expired_goes():
    first = remine(readings([HOT, DRY]))
    second = remine(readings([HOT, DRY], start=1000).query("oil > 1"), first)
    assert list_changes(second) == [([DRY], [])]
    assert "fewer than two failures" in second.alert_sets[0].changes[0].reason


def test_new_settings_and_a_set_from_format_version_1_start_afresh():
    frame = readings([HOT, DRY])
    first = remine(readings(["heat >= 80.2", DRY]))
    (change,) = remine(frame, first, alert_rules=1).alert_sets[0].changes
    assert change.reason == "the settings changed"
    old = replace(first, alert_sets=[replace(first.alert_sets[0], evidence=None)])
    (upgraded,) = remine(frame, old).alert_sets
    assert antecedents(upgraded) == [HOT, DRY] and "earlier release" in upgraded.changes[0].reason
