"""`inspect` proposes what the command does, as keywords that `backtest` takes."""

import pytest

from qarma import InputError, backtest, inspect, mine
from qarma.core.events.recognition.findings import spell
from tests.support.fleets import make_fleet
from tests.support.intake import propose

FLEET = make_fleet(machines=8).drop(columns="wait").assign(n=range(2400), cost=lambda f: f.c * f.z)


@pytest.fixture
def path(tmp_path):
    FLEET.to_csv(tmp_path / "readings.csv", index=False)
    return tmp_path / "readings.csv"


def test_files_frames_and_records_get_the_commands_proposal(path):
    options = inspect(path).options
    assert options["target"] == ["z>=1"] and options["ignore"] == ["n", "cost"]
    assert sorted(set(spell(options))) == sorted(set(propose(path)[2:]))
    for data in ([str(path)], FLEET, FLEET.set_index("q"), FLEET.to_dict("records")):
        assert inspect(data).options == options


def test_the_result_describes_the_fields_and_gives_reasons():
    shares = []
    found = inspect(FLEET, progress=shares.append)
    (source,) = found.sources
    roles = {field.name: field.role for field in source.fields if field.role != "data"}
    assert (source.rows, source.kind, found.notices) == (2400, "readings", [])
    assert roles == {"p": "entity", "q": "time", "z": "target", "n": "ignore", "cost": "ignore"}
    assert found.choices[0].settings == {"entity": ["p"]}
    assert "8 entities" in found.choices[0].reason
    assert "8 entities" in found._repr_html_()
    assert shares == sorted(shares) and shares[-1] > 0.8


@pytest.mark.parametrize("form", ["frame", "one machine", "no header"])
@pytest.mark.slow
def test_a_backtest_takes_the_options(form, path):
    data = FLEET
    if form == "one machine":
        data = make_fleet(machines=1, length=2400).drop(columns=["p", "wait"])
    elif form == "no header":
        FLEET.to_csv(data := path, index=False, header=False)
    options = inspect(data).options
    assert options.pop("derive") == ["auto"]  # which only takes time here
    (scores,) = backtest(data, **options, max_items=2, alert_rules=1).targets
    assert scores["failure_f1"] > 0.8 and not [w for w in scores["warnings"] if w["field"]]


def test_without_a_target_the_options_are_for_mining():
    baskets = [["tea", "cup"], ["tea", "cup", "cake"], ["cake"]]
    options = inspect(baskets, confidence=1).options
    assert options == {"confidence": 1, "baskets": True}
    assert "cup -> tea" in [rule.text for rule in mine(baskets, **options)]


def test_what_is_given_stays():
    options = inspect(FLEET, target="z>=1", horizon="5h", ignore="a", folds=4, split=None).options
    assert (options["horizon"], options["folds"]) == ("5h", 4) and "split" not in options
    assert options["ignore"] == ["a", "n", "cost"] and options["target"] == "z>=1"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FLEET, {"horizn": 1}, "did you mean 'horizon'"),
        (FLEET, {"delimiter": ";"}, "is for files"),
        (FLEET, {"entity": "pump"}, "pump"),
        (FLEET[:0], {}, "no events"),
        ([], {}, "no events"),
        (7, {}, "must be the path of a file"),
        ("nowhere.csv", {}, "nowhere.csv"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(InputError, match=message):
        inspect(data, **options)
