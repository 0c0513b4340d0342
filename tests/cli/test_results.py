"""A backtest's text ends with its result, and with a next step that can be pasted."""

import os
import random
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from qarma.cli.main import qarma
from qarma.cli.next_steps import Invocation
from qarma.cli.settings import Settings
from qarma.core.alerts.scoring.results import (
    Baselines,
    FiringScores,
    Interval,
    TargetResult,
    ThresholdScores,
)
from qarma.core.alerts.warnings.messages import ScoreWarning
from qarma.core.options import Options
from qarma.core.reports.verdicts import state_result
from qarma.stream.governance.deployment import load_deployment
from tests.support import plant
from tests.support.commands import qarma as run_command
from tests.support.commands import write_events


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line. Returns the results in one line, and the commands that it offers."""
    monkeypatch.chdir(tmp_path)
    unset = {name: None for name in os.environ if name.startswith("QARMA_")}

    def invoke(line):
        done = CliRunner().invoke(qarma, shlex.split(line)[1:], env=unset, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        result, steps = done.stdout[done.stdout.index("\nResult") :].split("\nNext: ")
        commands = [line.strip() for line in steps.splitlines() if line.startswith("  qarma ")]
        return " ".join(result.split()), commands

    return invoke


def test_the_warning_of_a_leak_says_that_the_flag_replaces_the_list(tmp_path):
    leaks = {"cost": 5, "order": 7}
    events = [e | leaks if e["failure"] else e for e in plant.readings(900)]
    path = write_events(tmp_path / "e.jsonl", events)

    def warn(listed, *flags):
        (tmp_path / "qarma.toml").write_text(f"ignore = {listed}\n")
        return run_command("backtest", path, *plant.FLAGS, *flags, cwd=tmp_path).stderr

    advice = "add it to the ignore list in qarma.toml, or drop it with --ignore {}, which replaces"
    assert advice.format("order") in warn(["cost"])
    assert advice.format("cost") in warn(["cost"], "--ignore", "order")
    assert "--ignore" not in warn(["cost", "order"])


def test_a_test_file_without_failures_asks_for_them(run):
    events = plant.readings(900)
    write_events(Path("e.jsonl"), events)
    write_events(Path("healthy.jsonl"), [event for event in events if not event["failure"]])
    asked = "qarma backtest e.jsonl --target 'failure>=1' --test healthy.jsonl"
    result, steps = run(asked)
    assert "The test holds no failure to catch" in result and steps == [asked]


def test_the_steps_lead_from_a_leak_to_the_service(run):
    events = [e | {"repair cost": 5} if e["failure"] else e for e in plant.readings(900)]
    write_events(Path("e.jsonl"), events)
    Path("qarma.toml").write_text('ignore = "load"\n')
    result, (again,) = run("qarma backtest e.jsonl --target 'failure>=1' --open-after 2")
    assert "cannot be trusted: 'repair cost' may give the failure away." in result
    assert again.endswith("--ignore load --ignore 'repair cost'")

    result, (save, serve, predict) = run(again)
    assert "with no advance warning, and raised no false alarm. On balance that beats" in result
    assert predict == f"{again} --horizon 7m"
    assert run(save)[1][0] == serve
    with qarma.commands["serve"].make_context("serve", shlex.split(serve)[2:]) as context:
        flags = {name: context.params[name] for name in ("target", "ignore", "open_after")}
        assert load_deployment(context.params["rules"], Options.of(**flags)).kept.targets


def test_too_few_failures_lead_to_folds(run):
    events = plant.readings(300)
    write_events(Path("e.jsonl"), events)
    result, (folds,) = run("qarma backtest e.jsonl --target 'failure>=1' --test-share 0.1")
    assert result.endswith("the test has too few failures to be sure.")
    assert folds == "qarma backtest e.jsonl --target 'failure>=1' --folds 5"
    result, _ = run(folds.replace("5", "2"))
    assert f"of {sum(event['failure'] for event in events)} failures in the test" in result


def test_each_target_has_its_result_even_without_rules(run):
    write_events(Path("e.jsonl"), [e | {"jam": n == 5} for n, e in enumerate(plant.readings(600))])
    result, _ = run("qarma backtest e.jsonl --target 'failure>=1' --target 'jam>=1'")
    assert result.startswith("Result for failure>=1: The alert rules caught")
    assert "Result for jam>=1: No alert rule was learned" in result and "waiting for 5" in result


def test_noise_leads_to_derived_items(run):
    rng = random.Random(0)
    write_events(
        Path("e.jsonl"), [{"heat": n % 7, "failure": rng.random() < 0.1} for n in range(300)]
    )
    result, (derive,) = run("qarma backtest e.jsonl --target 'failure>=1'")
    assert "No alert rule was learned" in result and derive.endswith("--derive auto")


def score(caught, visits, failures=20):
    unread = dict.fromkeys(
        ["fn", "tn", "precision", "recall", "f1", "false_alarm_rate", "unknown"], 0
    )
    return unread | {
        "failures": failures,
        "failures_caught": caught,
        "false_visits": visits,
        "failure_f1": 2 * caught / max(caught + failures + visits, 1),
        "fp": 3 * visits,
        "tp": 3 * caught,
        "warning_time_median": 3 * 86400,
        "time_unit": "seconds",
        "interval": None,
    }


def judge(own, single, beats=("always_fire", "single_threshold"), warnings=(), **more):
    single = single and ThresholdScores(**single, condition=None, text=None)
    result = TargetResult(
        **own | {"interval": Interval(40, None, None)} | more,
        **dict.fromkeys(
            ["target", "message", "derived", "rules_learned_on", "rule_tests", "curve"]
        ),
        rules=["a rule", "another"],
        beats=beats,
        baselines=Baselines(FiringScores(**score(20, 900)), single),
        warnings=[ScoreWarning(kind, field, "") for kind, field in warnings],
    )
    return state_result(result)


def test_a_result_with_a_horizon():
    assert judge(score(18, 1), score(9, 12)) == (
        "The alert rules caught 18 of 20 failures in the test, typically 3 days ahead, and raised "
        "false alarms that would have cost 1 needless visit.",
        "On balance that beats the best single threshold (9 caught, 12 needless visits) and always "
        "firing (20 caught, 900 needless visits).",
    )


@pytest.mark.parametrize(
    ("given", "ending"),
    [
        (
            (score(9, 1), score(9, 1)),
            "no better than the best single threshold (9 caught, 1 needless visit).",
        ),
        ((score(0, 1), None), "no better than always firing (20 caught, 900 needless visits)."),
        ((score(18, 1), score(17, 1), ["always_fire"]), "but by so little that it may be luck."),
        ((score(18, 1), None, None, [("id", "row")]), "use 'row' as an id or a clock."),
        (
            (score(18, 1), None, None, [("repeats_target", name) for name in "abcde"]),
            "'a', 'b' and 3 other fields may give the failure away.",
        ),
        ((score(0, 1, failures=0), None), "cannot show whether the rules are any good."),
    ],
)
def test_a_doubtful_result_says_so(given, ending):
    assert judge(*given)[1].endswith(ending)


def test_many_files_are_repeated_as_a_pattern_only_if_it_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    days = [str(write_events(Path(f"day-{day}.csv"), [])) for day in range(6)]
    assert Invocation(Settings({}), days, (), None).repeat() == "qarma backtest *.csv"
    assert Invocation(Settings({}), days[1:], (), None).repeat().split()[2:] == days[1:]
