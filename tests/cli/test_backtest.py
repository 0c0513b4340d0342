"""`qarma backtest` in folds, and its warnings."""

import json

import pytest

from tests.support import plant
from tests.support.commands import qarma, write_events
from tests.support.intake import run


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--folds 2 --test events.jsonl", "cannot go with --test"),
        ("--folds 2 --split entity", "cannot go with --split"),
        ("--folds 2 --split-at 5", "cannot go with --split-at"),
        ("--folds 2 --test-share 0.3", "cannot go with --test-share"),
        ("--folds 0", "must be at least 2"),
        ("--folds 21", "the data has 20"),
    ],
)
@pytest.mark.slow
def test_mistakes_with_folds(tmp_path, flags, message):
    write_events(tmp_path / "events.jsonl", plant.readings(100))
    done = qarma("backtest", "events.jsonl", *plant.FLAGS, *flags.split(), cwd=tmp_path, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


def test_folds_with_a_leak(tmp_path):
    events = [e | {"<b> cost": 5} if e["failure"] else e for e in plant.readings(600)]
    report, alerts = tmp_path / "report.html", tmp_path / "alerts.jsonl"
    flags = ("--folds", 2, "--format", "json", "--report", report, "--alerts", alerts)
    done = qarma("backtest", write_events(tmp_path / "e.jsonl", events), *plant.FLAGS, *flags)
    (result,) = json.loads(done.stdout)["targets"]
    assert sum(result[name] for name in ("tp", "fp", "fn", "tn")) == 600
    assert [fold["tested_on"] for fold in result["folds"]] == [300, 300]
    assert result["rules_learned_on"] == "all" and result["rules"][0]["entities"] > 10
    assert alerts.read_text().count('"firing"') == result["alerts"] > 0
    (warning,) = result["warnings"]
    assert (warning["kind"], warning["field"]) == ("only_at_failure", "<b> cost")
    assert warning["message"] in done.stderr and "--ignore '<b> cost'" in done.stderr
    page = report.read_text()
    assert "&lt;b&gt; cost&#39; exists only at the failure" in page and "<b> cost" not in page
    assert "learned on all the data" in page and "always fire" in page
    assert "F1" not in page.partition("<body>")[2] and "A reading is what one machine" in page


def test_folds_with_a_target_that_is_any_text(tmp_path):
    rows = [f"{n % 6},{n % 20},{'burn' * (n % 20 > 17)}\n" for n in range(300)]
    (events := tmp_path / "events.csv").write_text("entity,heat,fault\n" + "".join(rows))
    done = run("backtest", events, "--target", "fault", "--folds", 3, "--format", "json")
    (result,) = json.loads(done.stdout)["targets"]
    assert (result["target"], result["tp"] + result["fn"]) == ("fault", 30)


def test_a_fold_that_has_no_failure_to_learn_from(tmp_path):
    events = [{"entity": n, "time": t, "heat": t % 20} for n in range(3) for t in range(60)]
    events += [{"entity": 0, "time": t, "failure": 1} for t in (19, 39, 59)]
    flags = ("--target", "failure", "--horizon", 3, "--folds", 3)
    done = run("backtest", write_events(tmp_path / "e.jsonl", events), *flags)
    assert "fold 0: the target 'failure' has never been seen" in done.stderr
    assert "rest on only 3 failures" in done.stderr
    lines = [" ".join(line.split()) for line in done.stdout.splitlines()]
    assert lines[3] == "failures caught 0 of 3 0 of 3 3 of 3"
    assert lines[4].startswith("false visits") and lines[5].startswith("median warning")
    assert "There is no interval" in done.stdout
    assert lines[6].startswith("score by failures") and lines[7].startswith("score by readings")
    assert "F1" not in done.stdout and "A score weighs catches" in " ".join(lines)
