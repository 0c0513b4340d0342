"""What is flagged as unusual, on which sensor it is blamed, and what raises nothing."""

import numpy as np
import pandas
import pytest

from qarma.core import InputError, RuleSet, backtest
from qarma.core.generators.fleet import export_files
from qarma.core.histories.derived.residuals import summarize_windows
from tests.support.unusual import (
    AMBIENT,
    CURRENT,
    HEAT,
    HOUR,
    LOAD,
    SHAKE,
    START,
    alert_on,
    flag_rows,
    list_opened,
    machine,
    name_first_sensors,
    score_fleet,
    shift,
)

PAST, LATER = machine("m", 1000), machine("m", 500, 1000)


def fleet(hours, first=0, machines=8):
    return pandas.concat(machine(f"m{n}", hours, first, warmer=3 * n) for n in range(machines))


def test_an_alert_says_what_was_read_what_was_expected_and_what_from():
    faulty = shift(LATER, HEAT, 9, 100, 200)
    opened, resolved = alert_on(PAST, faulty)
    (said,), row = opened["departures"], faulty.iloc[100]
    assert (opened["target"], opened["time"]) == ("unusual", "2026-02-15T20:00:00Z")
    assert [rule["text"] for rule in opened["rules"]] == [f"above_normal({HEAT}) >= 1 -> unusual"]
    assert (said["sensor"], said["way"], said["value"]) == (HEAT, "above", row[HEAT])
    assert said["expected"] == pytest.approx(20 + 0.4 * row[LOAD] + row[AMBIENT], abs=0.2)
    assert said["expected_from"] == {LOAD: row[LOAD], AMBIENT: row[AMBIENT]}
    assert said["by"] == pytest.approx(9, abs=1.5) and 2 < said["usually_within"] < 4
    assert said["text"] == (
        f"{HEAT} is {said['by']} above what {LOAD} and {AMBIENT} explain "
        f"(usually within {said['usually_within']})"
    )
    assert opened["values"][HEAT] == row[HEAT]
    assert np.flatnonzero(flag_rows(faulty, [opened, resolved]))[-1] < 230


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("sensor", "by"), [(HEAT, 5), (HEAT, -5), (CURRENT, 3), (LOAD, 15), (LOAD, -15), (SHAKE, 1)]
)
def test_only_the_sensor_that_moved_is_blamed(sensor, by, seed):
    later = shift(machine("m", 200, 1000, seed=seed), sensor, by, 100)
    (alert,) = alert_on(machine("m", 1000, seed=seed), later)
    assert [(own["sensor"], own["way"]) for own in alert["departures"]] == [
        (sensor, "above" if by > 0 else "below")
    ]


def test_an_effect_is_blamed_before_its_causes_whatever_their_names():
    names = {HEAT: "c", LOAD: "a", AMBIENT: "b"}
    past, later = (own.drop(columns=CURRENT).rename(columns=names) for own in (PAST, LATER))
    for start in (50, 150, 250):
        assert name_first_sensors(alert_on(past, shift(later, "c", 6, start))) == ["c"]


def test_two_faults_at_once_are_both_named_and_the_stronger_first():
    (alert,) = alert_on(PAST, shift(shift(LATER, HEAT, 5, 100), SHAKE, 3, 100))
    assert [own["sensor"] for own in alert["departures"]] == [SHAKE, HEAT]


def test_sensors_that_explain_each_other_cannot_hide_a_gross_fault():
    past, later = (own.assign(Twin=own[SHAKE] + own[LOAD] % 1 / 50) for own in (PAST, LATER))
    (alert,) = alert_on(past, shift(shift(later, SHAKE, 20, 100), "Twin", 20, 100))
    assert {own["sensor"] for own in alert["departures"]} == {SHAKE, "Twin"}


@pytest.mark.parametrize(
    ("by", "way"),
    [
        (np.linspace(0, 3, 400), "above"),
        (6.0 * (np.arange(400) % 20 == 0), "above"),
        (np.random.default_rng(0).uniform(-2, 2, 400), "unsteady"),
    ],
    ids=["a slow drift", "one that comes and goes", "scatter"],
)
def test_one_fault_gives_one_alert(by, way):
    alerts = alert_on(PAST, shift(LATER, HEAT, by, 100))
    assert [(a["status"], a["departures"][0]["sensor"]) for a in alerts] == [("firing", HEAT)]
    assert way == "unsteady" or alerts[0]["departures"][0]["way"] == way


def test_a_fault_that_is_over_does_not_come_back_as_scatter():
    past, later = (own.assign(time=START + 6 * (own.time - START)) for own in (PAST, LATER))
    assert len(list_opened(alert_on(past, shift(later, SHAKE, 2, 100, 104)))) == 1


def test_an_alert_resolves_among_many_sensors():
    values = np.random.default_rng(0).normal(50, 1, (400, 150)).round(2)
    frame = pandas.DataFrame(values).add_prefix("s").assign(entity="m", time=range(400))
    frame = shift(frame, "s7", 10, 310, 315)
    assert np.flatnonzero(flag_rows(frame, alert_on(frame[:300], frame[300:])))[-1] < 350


def test_an_alert_that_is_soon_back_stays_open_for_longer():
    past, later = (own.assign(time=(own.time - START) // HOUR) for own in (PAST, LATER))
    spikes = 6.0 * (np.arange(400) % 50 == 0)
    assert len(list_opened(alert_on(past, shift(later, HEAT, spikes, 100)))) == 2


@pytest.mark.parametrize(
    "later",
    [
        machine("m", 3000, 1000),
        machine("m", 1000, 1000, season=np.linspace(0, 25, 1000)),
        machine("m", 300, 1000, season=20),
        machine("m", 300, 1000, busier=40),
        machine("m", 300, 1000, busier=200),
        LATER.round(dict.fromkeys([HEAT, LOAD, AMBIENT, CURRENT], 0)),
        LATER.drop(columns=LOAD),
        LATER.mask(np.random.default_rng(0).random(LATER.shape) < [0, 0, *[0.2] * 5]),
        LATER.assign(**{name: LATER[name] * (LATER.index % 50 > 2) for name in list(LATER)[2:]}),
    ],
    ids=[
        "healthy",
        "spring",
        "summer",
        "more load",
        "far more",
        "rounding",
        "no input",
        "gaps",
        "all zeros",
    ],
)
def test_what_is_no_fault_raises_nothing(later):
    assert alert_on(PAST, later) == []


def test_an_input_without_a_telling_name_may_leave_its_range_too():
    names = {LOAD: "a", AMBIENT: "b"}
    summer = machine("m", 1000, 1000, season=np.linspace(0, 25, 1000))
    assert alert_on(PAST.rename(columns=names), summer.rename(columns=names)) == []


def test_a_fault_is_still_found_in_summer_and_among_gaps():
    summer = shift(machine("m", 300, 1000, season=15), HEAT, 12, 100)
    gaps = [0, 0, *[0.1] * 5]
    past, summer = (f.mask(np.random.default_rng(1).random(f.shape) < gaps) for f in (PAST, summer))
    assert name_first_sensors(alert_on(past, summer)) == [HEAT]


def test_constants_counters_and_flags_are_not_watched():
    def add(frame, setting):
        return frame.assign(Setting=setting, Hours=frame.time // HOUR, Valve=frame.index % 7 // 6)

    result = backtest(add(PAST, 5), test=add(LATER, 9), unusual=True)
    watched = {own["sensor"] for own in result.targets[0]["unusual"]["sensors"]}
    assert (result.alerts, watched) == ([], {HEAT, LOAD, AMBIENT, CURRENT, SHAKE})


@pytest.mark.parametrize("modes", [["slow", "fast", "rinse", "new"], [10, 20, 30, 40]])
def test_each_operating_mode_has_its_own_level_and_a_new_one_is_no_fault(modes):
    def add(frame, count):
        mode = frame.index // 20 % count
        return frame.assign(
            Mode=np.array(modes)[mode], Shake=frame[SHAKE] + np.array([0, 4, 1, 9])[mode]
        )

    assert alert_on(add(PAST, 3), add(LATER, 4)) == []
    (alert,) = alert_on(add(PAST, 3), shift(add(LATER, 3), SHAKE, 1, 120))
    (said,) = alert["departures"]
    assert (said["sensor"], said["expected_from"]) == (SHAKE, {"Mode": modes[0]})
    assert said["expected"] == pytest.approx(2, abs=0.05)


def test_stops_and_invalid_readings_are_neither_learned_nor_flagged():
    def spoil(frame):
        spoilt = frame.assign(rpm=np.where(frame.index % 100 < 10, 0, 1500))
        spoilt.loc[spoilt.rpm == 0, [HEAT, SHAKE]] = 20, 0
        spoilt.loc[spoilt.index % 37 == 0, CURRENT] = -9999
        return spoilt

    flags = {"running": "rpm>=100", "valid": f"{CURRENT}=0..100"}
    assert alert_on(spoil(PAST), spoil(LATER), **flags) == []
    faulty = spoil(shift(LATER, CURRENT, 3, 150))
    assert name_first_sensors(alert_on(spoil(PAST), faulty, **flags)) == [CURRENT]


def test_each_machine_has_its_own_level_and_a_new_one_starts_from_the_fleets():
    past = fleet(300)
    assert alert_on(past, fleet(200, 300)) == []
    assert name_first_sensors(alert_on(past, machine("m0", 50, 300, warmer=6))) == [HEAT]
    assert alert_on(past, machine("new", 200, 300, warmer=14)) == []
    assert name_first_sensors(alert_on(past, shift(machine("new", 50, 300), SHAKE, 1))) == [SHAKE]


def test_a_machine_that_differs_gets_its_own_weights_and_noise():
    def odd(hours, first):
        own = machine("odd", hours, first)
        return own.assign(**{HEAT: own[HEAT] + 0.5 * own[LOAD], SHAKE: 4 * own[SHAKE]})

    past = pandas.concat([fleet(300), odd(300, 0)])
    assert alert_on(past, odd(300, 300)) == []
    assert name_first_sensors(alert_on(past, shift(odd(100, 300), HEAT, 5, 50))) == [HEAT]


def test_faults_in_the_past_count_as_normal_only_beyond_the_budget():
    past = shift(PAST, SHAKE, 2.0 * (np.arange(1000) % 400 // 10 == 10))
    later = shift(LATER, SHAKE, 2, 100, 110)
    strict = backtest(past, test=later, unusual=True)
    assert strict.alerts == []
    assert "2 unusual periods had to count as normal" in strict.targets[0]["message"]
    loose = backtest(past, test=later, unusual=True, alert_budget="1/7d")
    assert name_first_sensors(loose.alerts) == [SHAKE]
    assert loose.targets[0]["message"] == "normal leaves out 3 periods that looked like a fault"


def test_a_short_history_is_said_to_show_no_rate_and_a_shorter_one_how_much_it_lacks():
    (short,) = backtest(PAST[:300], test=LATER, unusual=True).targets
    assert "12.5 days of running, which is too short to show a rate of 1/30d" in short["message"]
    (shorter,) = backtest(PAST[:150], test=LATER, unusual=True).targets
    assert shorter["rules"] == [] and "about 50 more are needed" in shorter["message"]


def test_known_failures_are_left_out_of_normal_and_both_kinds_of_alert_are_scored():
    def fail(frame, sensor, every):
        hours = np.arange(len(frame)) % every
        return shift(frame, sensor, 3.0 * (hours >= every - 6)).assign(failure=hours == every - 1)

    later = pandas.concat([fail(LATER, SHAKE, 100), fail(machine("m", 300, 1500), CURRENT, 100)])
    options = {"target": "failure>=1", "horizon": "6h", "unusual": True, "workers": 1}
    learned, unusual = backtest(fail(PAST, SHAKE, 100), test=later, **options).targets
    assert (learned["failures_caught"], learned["failures"]) == (5, 8)
    assert (unusual["target"], unusual["failures_caught"]) == ("unusual", 8)
    assert unusual["false_alerts"] == 0 and unusual["unusual"]["union"]["failures_caught"] == 8


def test_failures_that_only_the_test_has_still_score_the_unusual_alerts():
    later = shift(LATER, HEAT, 6, 490).assign(failure=LATER.index == 499)
    options = {"target": "failure>=1", "horizon": "1d", "unusual": True}
    learned, unusual = backtest(PAST, test=later, **options).targets
    assert (learned["rules"], unusual["failures_caught"], unusual["failures"]) == ([], 1, 1)


def test_no_alert_depends_on_a_later_reading_or_on_the_order_of_the_rows():
    later = shift(shift(LATER, HEAT, np.linspace(0, 3, 100), 50, 150), CURRENT, 3, 300, 310)
    alerts = alert_on(PAST, later)
    assert len(alerts) == 4
    assert alert_on(*(own.sample(frac=1, random_state=0) for own in (PAST, later))) == alerts
    for end in (120, 150, 301):
        last = pandas.Timestamp(later.time.iloc[end - 1], unit="s").isoformat() + "Z"
        assert alert_on(PAST, later[:end]) == [own for own in alerts if own["time"] <= last]


def test_pieces_give_the_same_as_memory_and_a_saved_set_fires_the_same(tmp_path):
    past, later = fleet(200), fleet(100, 200).reset_index(drop=True)
    later = shift(later, HEAT, 6, 350, 360)
    whole, pieces = (backtest(past, test=later, unusual=True, sample=n) for n in (None, 500))
    assert (whole.targets, whole.alerts) == (pieces.targets, pieces.alerts)
    assert whole.targets[0]["unusual"]["months"] == [
        {"entity": "m3", "month": "2026-01", "alerts": 1, "sensors": [HEAT]}
    ]
    whole.alert_set.save(tmp_path / "saved")
    fired = [own for own in RuleSet.load(tmp_path / "saved").fire(later) if own.rules]
    assert (fired[0].entity, fired[0].time) == ("m3", whole.alerts[0]["time"])


@pytest.mark.parametrize("options", [{"history": "1h"}, {"hold": "*"}, {}], ids=str)
def test_sensors_that_come_apart_are_watched_and_joined_by_windows_or_holding(options):
    def part(frame):
        apart = (
            frame[["entity", "time", name]].assign(time=frame.time + n)
            for n, name in enumerate(list(frame)[2:])
        )
        return pandas.concat(apart)

    alerts = alert_on(
        part(PAST), part(shift(shift(LATER, SHAKE, 1, 100, 110), HEAT, 9, 300)), **options
    )
    assert name_first_sensors(alerts) == ([SHAKE, HEAT] if options else [SHAKE])


def test_folds_judge_each_machine_as_a_newcomer():
    data = shift(fleet(150, machines=6).reset_index(drop=True), SHAKE, 2, 200, 210)
    result = backtest(data, unusual=True, folds=2)
    assert [(own["entity"], own["status"]) for own in result.alerts] == [
        ("m1", "firing"),
        ("m1", "resolved"),
    ]
    assert result.targets[0]["alerts"] == 1


def test_the_pumps_are_warned_of_without_their_failure_list():
    score = score_fleet(export_files(7))
    assert score.caught >= 0.8 * score.failures and score.named >= 0.9 * score.caught
    assert score.false_alerts <= score.months


def test_windows_hold_the_latest_readings_that_are_there():
    rng = np.random.default_rng(0)
    values, first = rng.normal(100, 1, 200), np.maximum(np.arange(200) - 30, 0)
    values[rng.random(200) < 0.15] = np.nan
    for row, found in enumerate(summarize_windows(values, first)):
        own = values[first[row] : row + 1][::-1]
        own = own[~np.isnan(own)] if own[0] == own[0] else own[:0]
        means = [own[:count].mean() if len(own) >= count else np.nan for count in (1, 5, 25)]
        spread = min(own[:12].std(ddof=1), own[12:25].std(ddof=1)) if len(own) >= 25 else np.nan
        assert found == pytest.approx([*means, spread], nan_ok=True)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"alert_budget": "1/30d", "target": "x"}, "--alert-budget needs --unusual"),
        ({"unusual": True, "alert_budget": "3"}, "such as 1/30d, not '3'"),
        ({"unusual": True, "alert_budget": "0/1d"}, "such as 1/30d"),
        ({"unusual": True, "target": "Unusual"}, "cannot name it too"),
        ({"unusual": True, "history": "entity"}, "needs single readings"),
        ({"target": "x", "derive": "residual(a)"}, "needs --unusual"),
        ({}, "needs a --target, or --unusual"),
    ],
)
def test_bad_options_are_refused(options, said):
    with pytest.raises(InputError, match=said):
        backtest(PAST, **options)


def test_wild_values_harm_nothing():
    past, later = PAST.copy(), shift(LATER, SHAKE, 1, 300)
    past.loc[5, SHAKE], later.loc[100, HEAT] = 1e300, -1e308
    assert name_first_sensors(alert_on(past, later)) == [HEAT, SHAKE]


def test_failed_reads_that_have_widened_the_limits_are_told_of():
    past = shift(PAST, SHAKE, 3276.7 * (np.arange(1000) % 100 == 0))
    (target,) = backtest(past, test=LATER, unusual=True).targets
    assert f"the limits of {SHAKE} are wide" in target["message"] and "--valid" in target["message"]


def test_twins_that_go_wrong_together_are_seen():
    def add_twin(frame):
        noise = np.random.default_rng(len(frame)).normal(0, 0.5, len(frame))
        return frame.assign(Twin=(20 + 0.4 * frame[LOAD] + frame[AMBIENT] + noise).round(2))

    faulty = shift(shift(add_twin(LATER), HEAT, 10, 100, 200), "Twin", 10, 100, 200)
    (opened,) = list_opened(alert_on(add_twin(PAST), faulty))
    # An input that read too low would look the same, so that may be named instead.
    assert HEAT in opened["departures"][0]["text"]
    alone = shift(add_twin(LATER), "Twin", 10, 100, 200)
    assert name_first_sensors(alert_on(add_twin(PAST), alone)) == ["Twin"]


def test_a_machine_that_lacks_an_input_is_judged_without_it():
    past, later = fleet(600, machines=10), machine("m0", 300, 600).drop(columns=AMBIENT)
    past.loc[past["entity"] == "m0", AMBIENT] = np.nan
    assert alert_on(past, later) == []
    (opened,) = list_opened(alert_on(past, shift(later, HEAT, 30, 100, 200)))
    assert f"above what {LOAD} explains" in opened["departures"][0]["text"]


def test_an_input_that_was_dead_raises_nothing_when_it_is_mended():
    past = fleet(600, machines=10)
    past.loc[past["entity"] == "m0", CURRENT] = 0
    assert alert_on(past, machine("m0", 300, 600)) == []


@pytest.mark.parametrize("seed", [1, 6])
def test_a_fault_that_is_over_does_not_alert_again_through_the_long_mean(seed):
    later = shift(machine("a", 300, 1000, seed=seed), HEAT, 10, 100, 140)
    assert name_first_sensors(alert_on(machine("a", 1000, seed=seed), later)) == [HEAT]


@pytest.mark.parametrize("name", ["Wind Turbine Vibration", "Outside Bearing Temp"])
def test_a_part_of_the_machine_is_not_taken_for_the_weather(name):
    past, later = (own.rename(columns={SHAKE: name}) for own in (PAST, shift(LATER, SHAKE, 1, 100)))
    assert name_first_sensors(alert_on(past, later)) == [name]


def test_a_few_failed_reads_in_the_past_do_not_blind_a_sensor():
    past = PAST.copy()
    past.loc[[500, 700], HEAT] = 9999
    assert name_first_sensors(alert_on(past, shift(LATER, HEAT, 9, 100))) == [HEAT]
