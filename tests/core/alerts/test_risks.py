"""Risks and times left: true on unseen machines, and silent where the evidence is thin."""

# ruff: noqa: E501

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qarma.core.alerts.messages import Forecast
from qarma.core.alerts.model import Model
from qarma.core.alerts.risk.forecasts import Forecaster
from qarma.core.alerts.risk.margins import Bound, Sighting, Yardstick
from qarma.core.alerts.risk.model import Curve, RiskModel, Sum
from qarma.core.alerts.risk.wording import tell_risk
from qarma.core.alerts.selection.bounds import Side
from qarma.core.backtesting import backtest
from qarma.core.base.packing import FormatError
from qarma.core.histories.loading import make_histories
from qarma.core.learning import learn
from qarma.core.options import Options
from tests.support import wearing
from tests.support.unusual import HEAT, machine, shift
from tests.support.wearing import HOUR, OPTIONS, reading


def load(events, **more):
    options = Options.of(**OPTIONS | more)
    return make_histories(events, options, None, print), options


@pytest.mark.parametrize(
    ("given", "off"),
    [({}, 0.05), ({"lead": "4h"}, 0.05), ({"sample": 9000, "lead": "4h"}, 0.08)],
    ids=["plain", "lead", "a small sample"],
)
def test_risks_and_ranges_come_true_on_other_machines(given, off):
    truth = wearing.make_fleet(machines=40, seed=1, noise=5)
    train, options = load(wearing.readings(machines=40, noise=5), **given)
    run = backtest(train, load(truth.drop(columns="left"))[0], options)
    keys, (risk, low, high, _) = run.firings.histories.keys, run.firings.targets[0].ratings
    names = np.array(keys.entities)[keys.entity]
    left = truth.set_index(["entity", "time"]).left[list(zip(names, keys.time, strict=True))].values
    check = run.targets[0].risk
    assert len(check.bins) == 6 and np.mean([abs(b.stated - b.failed) for b in check.bins]) < off
    assert (np.isnan(low) == (risk < 0.5)).all()
    assert 0.75 <= ((low <= left) & (left <= high))[risk >= 0.5].mean() <= 0.87
    assert np.nanmean(high - low) < 11 * HOUR
    assert np.nanmin(low) < HOUR  # even with a lead, a failure that is at hand is called so


@pytest.fixture(scope="module")
def model():
    return learn(*load(wearing.readings()))


def test_going_further_past_a_bound_never_lowers_the_risk(model):
    heats = [-1e308, 0, 60, 75, 80, 84, 88, 95, 120, 1e308]
    histories, _ = load([reading("m", hour, heat) for hour, heat in enumerate(heats)])
    (own,) = Model.unpack(model.pack()).alert_sets
    risk, _, high, _ = Forecaster(own.rules, own.risk).rate_all(histories)
    assert (np.diff(risk) >= 0).all() and risk[2] < 0.01 and risk[-2] > 0.95
    assert high[-2] < high[-4]


def test_a_handful_of_failures_gives_words_and_no_number():
    train, options = load(wearing.readings(machines=2))
    run = backtest(train, load(wearing.readings(machines=2, seed=1))[0], options)
    assert np.isnan(run.firings.targets[0].ratings.risk).all() and run.targets[0].risk is None
    assert {(alert.risk, alert.time_left_low, alert.risk_text) for alert in run.alerts} == {
        (None, None, "this rests on only 6 failures, too few to give a chance")
    }


def test_risks_outlast_the_failures_that_they_came_from(model):
    quiet = wearing.make_fleet().query("left > 30 * @HOUR").drop(columns="left")
    later = learn(*load(quiet), model, is_whole=False)
    assert len(later.alert_sets[0].rules) and later.alert_sets[0].risk == model.alert_sets[0].risk


def test_a_risk_stays_when_another_rule_is_disabled_and_goes_when_a_sensor_does():
    frame = wearing.make_fleet(noise=6)
    frame["load"] = wearing.make_fleet(noise=0).heat + np.random.default_rng(1).normal(0, 6, 8000)
    (own,) = learn(*load(frame.drop(columns="left").round(1))).alert_sets
    hot = reading("m", 0, 92) | {"load": 92}
    histories, _ = load([hot, {"entity": "n", "time": hot["time"], "heat": 120}])
    whole, narrow = (Forecaster(r, own.risk) for r in (own.rules, own.rules.take(np.array([0]))))
    assert len(own.rules) > 1 and len(own.risk.needed) == 2
    assert whole.rate_all(histories).risk[0] == narrow.rate_all(histories).risk[0] > 0.8
    assert np.isnan(whole.rate_all(histories).risk[1])


def test_a_rule_with_no_number_stands_between_high_and_low_risks():
    order = [
        Forecast(risk=0.9, margin=2),
        Forecast(risk=0.9, margin=1),
        Forecast(margin=5),
        Forecast(risk=0.1, margin=0),
        Forecast(margin=-0.1),
        Forecast(times_limit=9),
        Forecast(times_limit=2),
    ]
    assert sorted(order[3:] + order[2::-1], key=lambda own: own.urgency, reverse=True) == order


def test_a_damaged_risk_model_is_refused(model):
    copy = Model.unpack(model.pack())
    copy.alert_sets[0].risk.log_odds.curves.pop()
    with pytest.raises(FormatError, match="its risks do not add up"):
        Model.unpack(copy.pack())


@pytest.mark.parametrize(
    ("risk", "ends", "horizon", "said"),
    [
        (0.7, (36000, 108000), 172800, "about 7 in 10 such cases failed within 2 days; likely in 10 to 30 hours"),
        (0.99, (100, 7000), 5400, "more than 9 in 10 such cases failed within 90 minutes; likely within 2 hours"),
        (0.6, (3000, 400000), 86400 * 7, "about 6 in 10 such cases failed within 7 days; likely within 5 days"),
        (0.03, (None, None), 3600, "about 3 in 100 such cases failed within 1 hour"),
        (0.001, (None, None), None, "fewer than 1 in 100 such cases were failures"),
    ],
)  # fmt: skip
def test_the_words(risk, ends, horizon, said):
    forecast = Forecast(risk=risk, time_left_low=ends[0], time_left_high=ends[1])
    assert tell_risk(forecast, RiskModel(Yardstick({}), 20, [], 0, horizon, True, [])) == said


def test_unusual_alerts_claim_no_chance_and_are_ordered_by_their_limits():
    options = Options.of(unusual=True, workers=1)
    past = pandas.concat(machine(name, 120) for name in "ab")
    later = pandas.concat(shift(machine(n, 5, 120), HEAT, by) for n, by in (("a", 8), ("b", 30)))
    run = backtest(*(make_histories(own, options, None, print) for own in (past, later)), options)
    ordered = sorted(run.alerts, key=lambda alert: alert.urgency, reverse=True)
    assert [(alert.entity, alert.risk) for alert in ordered] == [("b", None), ("a", None)]
    assert all(alert.risk_text.endswith("times its limit") for alert in ordered)


SIGNALS = st.lists(st.sampled_from([np.nan, -np.inf, np.inf, -1e308, -2, 0, 0.3, 1, 7]), max_size=9)


@given(st.lists(st.sampled_from([-2.0, 0.0, 0.5, 1.0]), min_size=1, max_size=5), SIGNALS)
def test_a_sum_adds_up_what_numpy_reads_off_its_curves(points, signal):
    curves = [Curve(sorted(points), [n * n / 3 for n in range(len(points))]), Curve([0, 2], [1, 4])]
    signal = np.array(signal, np.float64)
    expected = 0.25 + curves[0].read(np.where(np.isnan(signal), 0.7, signal))
    expected += curves[1].read(np.where(np.isnan(signal), 1.5, signal))
    added = Sum(0.25, curves, [0.7, 1.5]).add_up(np.array([signal, signal]))
    assert added.tolist() == pytest.approx(expected.tolist(), abs=1e-12)


def test_a_margin_is_that_of_the_weakest_bound():
    heat, flow, alarm = Side("heat", "value"), Side("flow", "value"), Side("alarm", "")
    hot, fast, alarmed = Bound(heat, 80, 10), Bound(flow, 2, 0.5), Bound(alarm, 1, 1)
    rules = {"both": [hot, fast], "bare": [alarmed], "mixed": [alarmed, hot]}
    values = {heat: [90, 100, np.nan, -1e308], flow: [4, 1, 3, 3], alarm: [1, 0, 1, 1]}
    seen = Sighting({side: np.array(own, np.float64) for side, own in values.items()}, 4)
    assert Yardstick(rules).find_margins(seen).tolist() == [
        [1, -2, -np.inf, -1e6],
        [0, -np.inf, 0, 0],
        [1, -np.inf, -np.inf, -1e6],
    ]
