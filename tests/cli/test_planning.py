"""A backtest's money, risks and walk forward, as the command gives them."""

import json

import pandas
import pytest

from tests.support import wearing
from tests.support.commands import qarma
from tests.support.wearing import FLAGS

COSTS = ("--failure-cost", 20000, "--visit-cost", 800)


@pytest.fixture
def readings(tmp_path):
    frame = wearing.readings(noise=8)
    frame.assign(entity=frame.entity + ', "east"').to_csv(tmp_path / "fleet.csv", index=False)
    return tmp_path / "fleet.csv"


def test_the_report_leads_with_money_and_the_risks_are_written(readings, tmp_path, browser_page):
    report, risks = tmp_path / "report.html", tmp_path / "risks.csv"
    said = qarma("backtest", readings, *FLAGS, *COSTS, "--report", report, "--risks", risks).stdout
    assert said.index("doing nothing") < said.index("alert set")
    assert "Result: With these alerts the test would have cost" in said
    rated = pandas.read_csv(risks)
    assert list(rated) == ["entity", "time", "risk", "time_left_low", "time_left_high"]
    assert f"tested on {len(rated):,}" in said and rated.entity[0] == 'm00, "east"'
    assert rated.risk.between(0, 1).all()
    assert (rated.time_left_low.notna() == (rated.risk >= 0.5)).all()
    assert 3600 < rated.time_left_high.median() < 24 * 3600
    with browser_page() as page:
        page.goto(report.as_uri())
        result = page.inner_text(".result")
        assert result.startswith("With these alerts") and "is prevented" in result
        assert page.locator("h2").first.inner_text() == "Cost in the test"
        assert "a visit every" in page.inner_text("#cost")
        assert page.locator("#trade-off svg circle.choice").count() >= 1
        assert "--failure-cost" in page.inner_text("#trade-off")
        assert "the range held the true time in" in page.inner_text("#risks")


def test_a_walk_forward_replaces_the_folds_of_the_settings_file(readings, tmp_path):
    (tmp_path / "qarma.toml").write_text("folds = 3\n")
    walk = ("backtest", readings, *FLAGS, "--walk-forward", "--remines", 2)
    said = qarma(*walk, "--report", "report.html", "--save", "rules", cwd=tmp_path).stdout
    assert "Walked forward through 2 remines" in said and "remine at" in said
    assert "Remines" in (tmp_path / "report.html").read_text()
    (tmp_path / "qarma.toml").write_text("walk_forward = true\nremines = 2\n")
    folded = qarma("backtest", readings, *FLAGS, "--folds", 2, "--format", "json", cwd=tmp_path)
    assert "steps" not in json.loads(folded.stdout)["targets"][0]


def test_unusual_alerts_have_no_risks_to_write(readings, tmp_path):
    refused = qarma("backtest", readings, "--unusual", "--risks", tmp_path / "risks", status=2)
    assert "--risks needs a --target" in refused.stderr
