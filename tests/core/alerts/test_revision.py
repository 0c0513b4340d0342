"""Alert rules stay put while the data stays the same, and follow when it changes."""

from dataclasses import replace

import numpy as np
import pandas
import pytest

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
        tuple([rule.text.partition(" -> ")[0] for rule in side] for side in (c.removed, c.added))
        for c in model.alert_sets[0].changes
    ]


@pytest.mark.slow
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
        assert rule.antecedent_count == len(frame.query(rule.text.partition(" -> ")[0]))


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


@pytest.mark.parametrize("sample", [None, 500], ids=["in memory", "in pieces"])
@pytest.mark.parametrize("aim", [{}, {"precision": 0.9}], ids=["F1", "precision"])
@pytest.mark.parametrize("left", ["oil > 1", "failure == 0", "failure > 1"])
@pytest.mark.slow
def test_a_rule_whose_failures_have_expired_stays(left, aim, sample):
    first = model = remine(readings([HOT, DRY]), now=1, sample=sample, **aim)
    options = Options.of(target="failure>=1", levels=4, workers=1, sample=sample, **aim)
    for start in (1000, 2000):
        frame = readings([HOT, DRY], seed=start, start=start)
        histories = make_histories(frame, options, None, print).take(frame.eval(left).to_numpy())
        model = Model.unpack(learn(histories, options, model, now=start).pack())
        (alert_set,) = model.alert_sets
        assert (antecedents(alert_set), alert_set.since) == (
            antecedents(first.alert_sets[0]),
            [1, 1],
        )
        assert list_changes(model) == [] and "stay on their earlier record" in alert_set.message


@pytest.mark.parametrize("sample", [None, 500], ids=["in memory", "in pieces"])
@pytest.mark.parametrize(
    ("changed", "stays"),
    [
        ({"precision": 0.8}, True),
        ({"levels": 8}, True),
        ({"target": ["failure>=1", "oil>=99"]}, True),
        ({"horizon": 5}, False),
    ],
    ids=str,
)
def test_new_settings_cost_no_rule_that_still_means_the_same(changed, stays, sample):
    first = remine(readings([HOT]), sample=sample)
    given = {"target": "failure>=1", "levels": 4, "workers": 1, "sample": sample}
    options, quiet = (
        Options.of(**given | changed),
        readings([HOT], start=1000).query("failure == 0"),
    )
    model = learn(make_histories(quiet, options, None, print), options, first, is_whole=False)
    assert antecedents(model.alert_sets[0]) == (antecedents(first.alert_sets[0]) if stays else [])


def test_a_first_remine_under_retention_has_nothing_to_restore():
    options = Options.of(target="failure>=1", horizon=5, levels=4, workers=1)
    histories = make_histories(readings([HOT], 300), options, None, print)
    assert learn(histories, options, is_whole=False).summary.version == 1


@pytest.mark.slow
def test_a_rule_outlasts_its_failures_one_by_one_and_goes_for_false_alarms():
    frame = readings([HOT])
    is_hot = frame.heat >= 80
    frame.loc[frame[is_hot].index[::4], "failure"] = 0  # so it is right three times in four
    model, failing = remine(frame), frame.query("failure == 1").index
    (before,) = antecedents(model.alert_sets[0])
    for share in (0.7, 0.4, 0.2, 0.05, 0):
        model = remine(frame.drop(failing[int(share * len(failing)) :]), model)
        assert antecedents(model.alert_sets[0]) == [before]
    noisy = frame.assign(failure=0, heat=frame.heat + 20)
    assert not len(remine(noisy, model).alert_sets[0].rules)


@pytest.mark.parametrize("sample", [None, 1000], ids=["in memory", "in pieces"])
@pytest.mark.parametrize("aim", [{"precision": 0.95}, {"false_alarm_rate": 0.002}], ids=str)
@pytest.mark.slow
def test_the_aim_decides_though_the_new_set_has_the_lower_f1(aim, sample):
    past = readings([HOT])
    first = remine(past, sample=sample, **aim)
    later = readings([HOT], 6000, seed=1, start=1000)
    hot = later.query(HOT).sort_values("heat").index
    doubtful = hot[: len(hot) * 3 // 4]
    later.loc[doubtful[::3], "failure"] = 0
    frame = pandas.concat([past, later], ignore_index=True)
    (alert_set,) = remine(frame, first, sample=sample, **aim).alert_sets
    fired = np.any([frame.eval(rule) for rule in antecedents(alert_set)], axis=0)
    wrong = (fired & (frame.failure == 0)).sum()
    assert fired.any() and wrong <= (1 - aim.get("precision", 0)) * fired.sum()
    assert wrong <= aim.get("false_alarm_rate", 1) * (frame.failure == 0).sum()
    for rule in alert_set.list_rules():
        assert rule.antecedent_count == len(frame.query(rule.text.partition(" -> ")[0]))


def test_new_settings_and_a_set_from_format_version_1_start_afresh():
    frame = readings([HOT, DRY])
    first = remine(readings(["heat >= 80.2", DRY]))
    (change,) = remine(frame, first, alert_rules=1).alert_sets[0].changes
    assert change.reason == "the settings changed"
    old = replace(first, alert_sets=[replace(first.alert_sets[0], evidence=None)])
    (upgraded,) = remine(frame, old).alert_sets
    assert antecedents(upgraded) == [HOT, DRY] and "earlier release" in upgraded.changes[0].reason
