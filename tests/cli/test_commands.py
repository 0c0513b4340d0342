"""Settings, mistakes and output, through the command itself."""

import csv
import io
import json
import re
import shlex
import subprocess
import sys

import numpy as np
import pytest

from qarma.core import mine
from tests.support import plant
from tests.support.commands import QARMA, qarma, write_events
from tests.support.examples import PAPER
from tests.support.intake import run, run_mine


@pytest.fixture
def paper(tmp_path):
    return write_events(tmp_path / "paper.jsonl", PAPER)


def test_help_imports_neither_numba_nor_faust():
    command = [sys.executable, "-X", "importtime", *QARMA[1:], "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "click" in imported and not re.search(r"\b(numba|faust|polars)\b", imported)


def test_files_can_be_read_before_numba_is_imported():
    code = "import sys, qarma.cli.main, qarma.cli.loading; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_flags_beat_variables_which_beat_the_file(paper, tmp_path, monkeypatch):
    def least_support(*flags, **env):
        return min(rule["support"] for rule in run_mine(paper, *flags, env=env))

    monkeypatch.chdir(tmp_path)
    (tmp_path / "qarma.toml").write_text('support = 0.9\nconfidence = 0.7\nremine-every = "1m"\n')
    assert least_support() == 1
    assert least_support(QARMA_SUPPORT="0.6", QARMA_PORT="tcp://10.0.0.1:80") == 4 / 6
    assert least_support("--support", 0.4, QARMA_SUPPORT="0.6") == 0.5


@pytest.mark.parametrize(
    ("arguments", "env", "toml", "message"),
    [
        ("mine paper.jsonl --suport 0.1", {}, "", "--support"),
        ("mine paper.jsonl --support 5", {}, "", "above 0 and at most 1"),
        ("mine papr.jsonl", {}, "", "did you mean 'paper.jsonl'"),
        ("mine paper.jsonl --entity entty", {}, "", "did you mean 'entity'"),
        ("mine paper.jsonl --target bb>=1", {}, "", "did you mean 'b'"),
        ("mine paper.jsonl --output no/such/folder", {}, "", "cannot write"),
        ("mine paper.jsonl", {"QARMA_SUPORT": "1"}, "", "did you mean QARMA_SUPPORT"),
        ("mine paper.jsonl", {"QARMA_KEEP": "some"}, "", "QARMA_KEEP must be all or widest"),
        ("mine paper.jsonl", {}, "confidense = 1", "did you mean 'confidence'"),
        ("mine paper.jsonl", {}, "token = 'x'", "keep token out"),
        ("mine paper.jsonl", {}, "support =", "not valid TOML"),
        ("backtest paper.jsonl", {}, "", "needs a --target"),
        ("estimate paper.jsonl --for 9 --of a", {}, "", "no entity '9'"),
        ("estimate paper.jsonl --for 1 --of a --rules paper.jsonl", {}, "", "not a qarma rule set"),
        ("check", {}, "", "not a qarma data folder"),
        ("serve --broker nowhere", {}, "", "HOST:PORT"),
    ],
)
@pytest.mark.slow
def test_a_mistake_is_one_line_and_status_2(paper, tmp_path, arguments, env, toml, message):
    (tmp_path / "qarma.toml").write_text(toml)
    done = qarma(*arguments.split(), env=env, cwd=tmp_path, status=2)
    assert message in done.stderr and done.stderr.count("\n") == 1 and not done.stdout


def test_names_stay_text(tmp_path):
    names = ['say "hi", twice', "two\nlines", "\x1b[31mred", "=1+1", "a -> b"]
    events = write_events(tmp_path / "names.jsonl", [{"entity": 1, "item": name} for name in names])
    rules = run_mine(events)
    assert {rule["then"]["item"] for rule in rules} == set(names)
    rows = list(csv.DictReader(io.StringIO(run("mine", events, "--format", "csv").stdout)))
    assert [row["text"] for row in rows] == [rule["text"] for rule in rules]
    assert '"=1+1" -> "two\\nlines"' in [row["text"] for row in rows]
    table = qarma("mine", events).stdout
    assert "\x1b" not in table and len(table.splitlines()) == len(rules) + 1


def test_a_negative_bound_does_not_start_a_formula():
    events = "x,y\n" + "".join(f"{x},{int(-6 <= x <= -3)}\n" for x in range(-9, 0))
    written = run(
        "mine", "-", "--target", "y>=1", "--confidence", 1, "--format", "csv", input=events
    )
    assert next(csv.DictReader(io.StringIO(written.stdout)))["text"] == "(-6 <= x <= -3) -> y >= 1"


def test_piping_into_head_is_quiet():
    command = f"set -o pipefail; {shlex.join(QARMA)} generate maintenance | head -1"
    done = subprocess.run(["bash", "-c", command], capture_output=True, text=True)
    assert (done.returncode, done.stderr, done.stdout.count("\n")) == (0, "", 1)


def test_generate_maintenance():
    written = qarma("generate", "maintenance", "--seed", 1).stdout
    assert written == qarma("generate", "maintenance", "--seed", 1).stdout
    assert written != qarma("generate", "maintenance", "--seed", 2).stdout
    events = list(map(json.loads, written.splitlines()))
    table = np.array(
        [
            [e.get(name, np.nan) for name in [*(f"x{n}" for n in range(1, 21)), "class"]]
            for e in events
        ]
    )
    rare, normal = table[table[:, -1] >= 10], table[table[:, -1] < 10]
    assert (len(normal), len(rare)) == (35_000, 100)
    assert np.isnan(normal[:, :-1]).mean() == pytest.approx(0.9, abs=0.005)
    assert (rare[:, -1].mean(), rare[:, -1].std()) == pytest.approx((50, 10), abs=3)
    assert (normal[:, -1].mean(), normal[:, -1].std()) == pytest.approx((0, 1), abs=0.03)
    least, most = np.nanmin(table[:, 17:20], axis=0), np.nanmax(table[:, 17:20], axis=0)
    assert (rare[:, 17:20] >= most - 0.0125 * (most - least)).all()


def test_generate_market():
    events = list(
        csv.DictReader(io.StringIO(qarma("generate", "market", "--format", "csv").stdout))
    )
    assert 199_000 < len(events) <= 200_000 and len({event["entity"] for event in events}) == 2000
    assert len({event["price"] for event in events if event["item"] == "item-1"}) > 1
    assert len({(event["entity"], event["item"]) for event in events}) < len(events)


def test_estimates_with_saved_rules_and_labels(paper, tmp_path):
    saved, labels = tmp_path / "saved", tmp_path / "labels.dat"
    labels.write_bytes("a::Amélie (2001)::Comedy\nb::Brazil, the film::Drama\n".encode("latin-1"))
    rules = run_mine(
        paper, "--support", 0.4, "--confidence", 0.7, "--save", saved, "--labels", labels
    )
    assert "Amélie (2001).p >= 1 -> Brazil, the film.p >= 1" in [rule["text"] for rule in rules]
    assert [r["id"] for r in rules] == [r.id for r in mine(PAPER, support=0.4, confidence=0.7)]

    shopper = json.dumps({"entity": "new", "item": "a", "p": 1})
    common = ("-", "--for", "new", "--rules", saved, "--labels", labels)
    table = run("estimate", *common, "--of", "z", "--of", "b", input=shopper).stdout
    assert re.search(r"Brazil, the film +1 +Amélie", table) and re.search(
        "z +no rule applies", table
    )
    listed = run("recommend", *common, "--format", "jsonl", input=shopper).stdout.splitlines()
    assert [json.loads(line)["item"] for line in listed] == ["b", "c"]


def test_a_backtest_and_its_report(browser_page, tmp_path):
    train, test = plant.readings(800), plant.readings(400, seed=1, first=800)
    files = [
        write_events(tmp_path / f"{n}.jsonl", events) for n, events in enumerate((train, test))
    ]
    report, alerts = tmp_path / "report.html", tmp_path / "alerts.jsonl"
    flags = (*plant.FLAGS, "--format", "json", "--report", report, "--alerts", alerts)
    (result,) = json.loads(qarma("backtest", files[0], "--test", files[1], *flags).stdout)[
        "targets"
    ]
    failing = sum(event["failure"] for event in test)
    assert [result[name] for name in ("tp", "fp", "fn", "tn", "f1")] == [
        failing,
        0,
        0,
        400 - failing,
        1,
    ]
    assert list(map(json.loads, alerts.read_text().splitlines())) == plant.expected_alerts(
        train, test
    )
    by_time = qarma("backtest", *files, *plant.FLAGS, "--split-at", test[0]["time"]).stdout
    assert re.search(rf"needed an alarm and got one +{failing} of {failing}\n", by_time)
    assert re.search(rf"healthy readings with a false alarm +0 of {400 - failing} ", by_time)
    caught = f"The alert rules caught {failing} of {failing} failures in the test"
    assert caught in by_time and by_time.index(caught) < by_time.index("--save alerts.qarma")

    with browser_page() as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(report.as_uri())
        assert page.locator("section:not(.example) svg").count() == 3
        assert page.locator("section.example figure").count() == 2 and requested == [
            report.as_uri()
        ]
        assert page.inner_text("h1 + .result").startswith(caught)
        assert "When heat is at least 70" in page.inner_text("table.rules")
