"""Normal stays put between remines, and what makes it change."""

from dataclasses import replace

import numpy as np
import pandas
import pytest

from qarma.core.alerts.model import Model
from qarma.core.alerts.scoring.firings import fire_model
from qarma.core.alerts.timelines import find_span
from qarma.core.base.packing import FormatError
from qarma.core.governance.kept_sets import join_derivations
from qarma.core.histories.derived.deriving import derive_everything
from qarma.core.histories.loading import make_histories
from qarma.core.histories.screening.corrections import AlertSpan, Corrections, Exclusion, Relearning
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import ANSWERED
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support.unusual import HEAT, HOUR, SHAKE, START, machine, shift


class Plant:
    """Remines as a service does, and gives the alerts of the readings that come next."""

    def __init__(self, *frames, **options):
        self.options = Options.of(unusual=True, target=[ANSWERED], workers=1, **options)
        self.frames, self.model, self.now = list(frames), None, 0
        self.remine()

    def load(self, frames):
        return make_histories(pandas.concat(frames), self.options, None, print, strict=False)

    def remine(self, **corrections):
        self.now += 1
        how = {"now": self.now, "corrections": Corrections(**corrections)}
        learned = learn(self.load(self.frames), self.options, self.model, **how)
        self.model = Model.unpack(learned.pack())
        return self.model.derivation.fleet

    def send(self, *frames):
        how = self.options.data, self.model.derivation, self.load(self.frames)
        self.frames += frames
        return fire_model(
            self.model, derive_everything(self.load(frames), *how), self.options
        ).alerts

    def list_alerting(self, *frames):
        return sorted({alert.entity for alert in self.send(*frames)})


@pytest.fixture(params=[None, 300], ids=["in memory", "in pieces"])
def plant(request):
    frames = (machine(name, 200, warmer=2 * n) for n, name in enumerate("abc"))
    return Plant(*frames, reset_on="repair", sample=request.param)


def test_normal_does_not_follow_a_slow_fault(plant):
    first, rules = plant.model.derivation.fleet, plant.model.alert_sets[0].rules.hex_ids
    for step in range(1, 4):
        alerting = plant.list_alerting(machine("a", 200, 200 * step, warmer=0.5 * step))
        assert plant.remine() == first
    (alert_set,) = plant.model.alert_sets
    assert (alerting, alert_set.rules.hex_ids, alert_set.changes) == (["a"], rules, [])


def test_a_new_machine_is_told_what_it_lacks_and_then_gets_a_normal_of_its_own(plant):
    first = plant.model.derivation.fleet
    assert plant.send(machine("new", 60, 200, warmer=5)) == []
    plant.remine()
    assert "new needs 40 more readings" in plant.model.summary.notices[-1]
    assert plant.send(machine("new", 40, 260, warmer=5)) == []
    assert plant.remine().id == first.id and "needs" not in str(plant.model.summary.notices)
    assert plant.list_alerting(machine("new", 40, 300, warmer=2)) == ["new"]


def test_a_repair_renews_the_normal_of_its_machine_alone(plant):
    repair = pandas.DataFrame([{"entity": "a", "time": START + 199.5 * HOUR, "repair": 1}])
    plant.send(repair, machine("a", 50, 200, warmer=-6))
    plant.remine()
    assert "a needs 50 more readings" in plant.model.summary.notices[-1]
    assert "its former normal" in plant.model.summary.notices[-1]
    plant.send(machine("a", 50, 250, warmer=-6), machine("b", 100, 200, warmer=-6))
    plant.remine()
    assert plant.list_alerting(*(machine(name, 50, 300, warmer=-6) for name in "ab")) == ["b"]


def test_a_request_is_carried_out_once(plant):
    first = plant.model.derivation.fleet
    plant.send(*(machine(name, 100, 200, warmer=9) for name in "ab"))
    asked = [Relearning(["a"], START + 200 * HOUR)]
    assert plant.remine(relearn=asked).id == first.id
    assert plant.list_alerting(*(machine(name, 50, 300, warmer=9) for name in "ab")) == ["b"]
    assert plant.list_alerting(machine("a", 500, 350, warmer=15)) == ["a"]
    assert plant.model.derivation.fleet == plant.remine(relearn=asked)

    asked.append(Relearning([], START + 350 * HOUR))
    assert plant.remine(relearn=asked).id != first.id
    assert plant.model.alert_sets[0].changes[0].reason == "it was asked to be learned again"
    assert plant.send(machine("a", 50, 850, warmer=15)) == []


def test_a_single_machine_is_learned_anew_after_a_repair():
    plant = Plant(machine("a", 300), reset_on="repair")
    first, repair = (
        plant.model.derivation.fleet,
        [{"entity": "a", "time": START + 299.5 * HOUR, "repair": 1}],
    )
    plant.send(pandas.DataFrame(repair), machine("a", 160, 300, warmer=9))
    assert plant.remine().id == first.id
    assert "about 40 more are needed" in plant.model.summary.notices[-1]
    plant.send(machine("a", 40, 460, warmer=9))
    assert plant.remine().id != first.id
    assert plant.send(machine("a", 100, 500, warmer=9)) == []


def test_a_false_alarm_keeps_that_pattern_from_alerting_on_that_machine(plant):
    def bump(name, first, sensor=HEAT, by=5):
        return shift(machine(name, 100, first, warmer=2 * "abc".index(name)), sensor, by, 20, 40)

    _, resolved = plant.send(bump("a", 200))
    plant.remine(false_alarms=(answered := [find_span(resolved, 1)]))
    assert plant.list_alerting(bump("a", 300), bump("b", 300)) == ["b"]
    for first, other in enumerate([(HEAT, 15), (HEAT, -5), (SHAKE, 1)], 4):
        assert plant.list_alerting(bump("a", 100 * first, *other)) == ["a"]
    plant.frames = plant.frames[-1:]  # as retention would
    plant.remine(false_alarms=answered)
    assert plant.send(bump("a", 700)) == []
    plant.remine()  # the answer was changed
    assert plant.list_alerting(bump("a", 800)) == ["a"]


def test_a_false_alarm_that_is_still_open_does_not_excuse_what_it_grows_into(plant):
    (opened,) = plant.send(machine("a", 3, 200, warmer=5))
    plant.remine(false_alarms=(answered := [find_span(opened, 1)]))
    assert plant.send(machine("a", 100, 203, warmer=5)) == []
    plant.send(machine("a", 100, 303, warmer=12))
    plant.remine(false_alarms=answered)
    assert plant.list_alerting(machine("a", 10, 403, warmer=12)) == ["a"]


def test_an_excluded_period_is_taken_out_of_normal_and_nothing_later_gets_in():
    wild = np.random.default_rng(0).normal(0, 1, 200)
    plant = Plant(shift(machine("a", 500), SHAKE, wild, 100, 300))
    assert plant.send(shift(machine("a", 500, 500), SHAKE, 0.8)) == []
    plant.remine(excluded=[Exclusion(["a"], START + 100 * HOUR, START + 300 * HOUR)])
    assert plant.list_alerting(shift(machine("a", 50, 1000), SHAKE, 0.8)) == ["a"]


def test_a_forgotten_machine_leaves_no_normal_to_the_next_of_its_name(plant):
    plant.frames = [*plant.frames[1:], machine("a", 200, 200, warmer=9)]
    plant.remine(forgotten={"a": plant.now + 0.5})
    assert plant.send(machine("a", 50, 400, warmer=9)) == []


def test_real_faults_become_failures_whose_rules_may_use_the_residuals():
    names = [f"m{number}" for number in range(12)]
    plant = Plant(*(machine(name, 100) for name in names), horizon="6h", derive="auto")
    assert [alert_set.target for alert_set in plant.model.alert_sets] == ["unusual"]
    starts = dict(zip(names, range(2, 50, 4), strict=True))
    alerts = plant.send(
        *(shift(machine(n, 130, 100), HEAT, 5, at, at + 10) for n, at in starts.items())
    )
    plant.remine(
        real_faults=[find_span(alert, 10) for alert in alerts if alert.status == "resolved"]
    )
    learned, unusual = plant.model.alert_sets
    assert (learned.target, unusual.target) == ("failure", "unusual")
    (rule,) = learned.list_rules()
    assert f"residual({HEAT})" in rule.text and rule.failures == 12
    later = plant.send(shift(machine("m0", 100, 230), HEAT, 5, 40, 50), machine("m1", 100, 230))
    assert {(own.entity, own.target) for own in later} == {("m0", "failure"), ("m0", "unusual")}


def test_a_damaged_normal_is_refused():
    model = Plant(machine("a", 200)).model
    model.derivation.fleet.sensors[0].inputs = [99]
    with pytest.raises(FormatError, match="does not add up"):
        Model.unpack(model.pack())


def test_failure_rules_without_a_horizon_wait_for_five_real_faults():
    names = [f"m{number}" for number in range(5)]
    plant = Plant(*(machine(name, 100) for name in names))
    alerts = plant.send(*(shift(machine(name, 100, 100), SHAKE, 1, 20, 40) for name in names))
    spans = [find_span(alert, 24) for alert in alerts if alert.status == "resolved"]
    plant.remine(real_faults=spans[:4])
    assert len(plant.model.alert_sets) == 1
    plant.remine(real_faults=spans)
    assert plant.model.alert_sets[0].list_rules()[0].text.startswith(f"{SHAKE} >= 2.")


def test_a_sensor_or_a_setting_that_normal_does_not_know_is_told_of():
    plant = Plant(machine("a", 200))
    plant.frames = [machine("a", 200, 200).assign(Oil=machine("b", 200)[SHAKE])]
    plant.options = Options.of(unusual=True, alert_budget="1/1d")
    plant.remine()
    assert [
        "without Oil" in own or "other settings" in own for own in plant.model.summary.notices
    ] == [True, True]
    assert "Oil" in plant.remine(relearn=[Relearning([], None)]).numbers
    assert plant.model.summary.notices == []


def test_an_empty_store_waits():
    (alert_set,) = learn(Histories.empty(), Options.of(unusual=True)).alert_sets
    assert "about 200 more are needed" in alert_set.message


def test_a_fault_that_raised_both_kinds_of_alert_is_one_failure():
    plant = Plant(machine("a", 200), horizon="6h")
    plant.send(machine("a", 100, 200))
    opened, resolved = (START + hour * HOUR for hour in (220, 240))
    spans = [
        AlertSpan("a", "unusual", opened - 3 * HOUR, resolved),
        AlertSpan("a", "failure", opened, resolved),
    ]
    plant.remine(real_faults=spans)
    assert plant.model.alert_sets[0].message.endswith("to learn from; seen 1")


def test_normal_outlasts_remines_without_unusual():
    plant = Plant(machine("a", 200))
    first, options = plant.model.derivation.fleet, plant.options
    plant.send(shift(machine("a", 400, 200), SHAKE, 1))
    plant.options = Options.of(target="broken", workers=1)
    plant.remine()
    assert plant.send(shift(machine("a", 50, 600), SHAKE, 1)) == []
    plant.options = options
    assert plant.remine().id == first.id
    assert plant.list_alerting(shift(machine("a", 50, 650), SHAKE, 1)) == ["a"]


def test_a_false_alarm_counts_while_another_normal_waits_for_approval(plant):
    in_force, asked = plant.model.derivation, [Relearning([], START + 50 * HOUR)]
    assert plant.remine(relearn=asked).id != in_force.fleet.id
    _, resolved = plant.send(shift(machine("a", 100, 200), HEAT, 5, 20, 40))
    plant.remine(relearn=asked, false_alarms=[find_span(resolved, 1)])
    joined = join_derivations([in_force, plant.model.derivation])
    plant.model = replace(plant.model, derivation=joined)
    assert plant.model.derivation.fleet.id == in_force.fleet.id
    again = (machine(name, 100, 300, warmer=2 * n) for n, name in enumerate("ab"))
    assert plant.list_alerting(*(shift(own, HEAT, 5, 20, 40) for own in again)) == ["b"]
