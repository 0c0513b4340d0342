"""Installs into clean environments outside the checkout, as users and the image do."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from qarma.cli.commands.demo import demo as demo_command
from qarma.cli.demos import pumps as pumps_demo
from tests.support.alert_ages import assert_alerts_are_fresh
from tests.support.commands import clean_environment, write_events
from tests.support.examples import PAPER
from tests.support.requirements import missing

ROOT = Path(__file__).parents[1]
PINS = ("--constraint", ROOT / "requirements/pins.txt")
pytestmark = pytest.mark.timeout(1200)


def run(*command, cwd, **env):
    environment = clean_environment(**env)
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_sources(dockerfile, folder):
    """Do what the image's first stage copies."""
    folder.mkdir()
    for line in re.findall(r"^COPY (?!--)(.*)", dockerfile, re.MULTILINE):
        *sources, destination = line.split()
        for source in map(ROOT.joinpath, sources):
            if source.is_dir():
                shutil.copytree(
                    source, folder / destination, ignore=shutil.ignore_patterns("__pycache__")
                )
            else:
                shutil.copy(source, folder / destination)
    return folder


def watch_demo(environment, folder, browser_page, *flags, days):
    """Returns what it said. No alert on its page may be older than so many days."""
    command = [environment / "bin/qarma", "demo", *flags, "--stay", "--http", "127.0.0.1:0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, env=clean_environment(), **pipes) as demo:
        try:
            said = ""
            while "generate fleet" not in said and (line := demo.stdout.readline()):
                said += line
            assert "Press Ctrl-C to stop." in said, said
            with browser_page() as page:
                assert_alerts_are_fresh(page, re.search(r"is at (http\S+)", said)[1], days)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    return said


def test_a_demo_closes_by_itself_off_a_terminal(embedded, monkeypatch):
    monkeypatch.setattr(pumps_demo, "play", lambda stage, seed: None)
    done = CliRunner().invoke(demo_command, ["--broker", embedded, "--http", "127.0.0.1:0"])
    assert done.exit_code == 0 and "It closes now" in done.stdout


def assert_the_demo_runs(environment, folder, browser_page):
    said = watch_demo(environment, folder, browser_page, days=4)
    flagged, learned = said.index("above its usual level"), said.index("-> failure")
    assert flagged < said.index("real faults") < learned
    warned, hours = re.search(
        r"warned of (\d+) of 40 failures, typically ([\d.]+) h", said
    ).groups()
    assert int(warned) >= 15 and float(hours) >= 24
    assert "The rules page is at http://127.0.0.1:" in said


def assert_the_papers_demo_runs(environment, folder, browser_page):
    flags = ("--paper", "--seed", "1")  # which leaves an alert open
    said = watch_demo(environment, folder, browser_page, *flags, days=1)
    right, raised = map(int, re.search(r"(\d+) of the (\d+) alerts were right", said).groups())
    assert right >= 0.9 * raised >= 85
    assert "-> class >= 10" in said and "The rules page is at http://127.0.0.1:" in said


def assert_inspect_writes_settings(environment, folder):
    qarma, pumps = environment / "bin/qarma", folder / "pumps"
    run(qarma, "generate", "fleet", "--output", pumps, cwd=folder)
    run(qarma, "inspect", *pumps.glob("export/*.csv"), "--write", cwd=pumps)
    settings = tomllib.loads((pumps / "qarma.toml").read_text())
    assert (settings["target"], settings["ignore"]) == ("Failure", ["Record", "Work Order"])
    shutil.rmtree(pumps)


@pytest.mark.slow  # it installs from the package index, and each demo starts a broker
def test_the_images_steps_then_a_wheel_then_a_git_url(tmp_path, browser_page):
    if not (ROOT / ".git").exists():
        missing("a git checkout")
    dockerfile, environment = (ROOT / "docker/Dockerfile").read_text(), tmp_path / "qarma"
    source, pip = copy_sources(dockerfile, tmp_path / "source"), environment / "bin/pip"
    steps = re.search(r"^RUN (python .*?compile)", dockerfile, re.MULTILINE | re.DOTALL)[1]
    steps = steps.replace("/opt/qarma", str(environment)).replace("python", sys.executable, 1)
    run("sh", "-ec", steps.replace("--no-cache-dir", "--no-compile"), cwd=source)
    (packages,) = environment.glob("lib/*/site-packages")
    assert list(packages.glob("qarma/core/mining/__pycache__/search.search-*.nbc"))
    assert not any(
        (packages / name).exists() for name in ("core", "state", "stream", "cli", "tests")
    )

    run(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    for requirement, assert_a_demo_runs in (
        (f"{wheel}[local]", assert_the_demo_runs),
        (f"qarma-stream[local] @ git+file://localhost{ROOT}", assert_the_papers_demo_runs),
    ):
        run(pip, "uninstall", "--yes", "qarma-stream", "noida-db", "distributed", cwd=tmp_path)
        shutil.rmtree(packages / "qarma", ignore_errors=True)
        run(pip, "install", *PINS, requirement, cwd=tmp_path)
        assert_a_demo_runs(environment, tmp_path, browser_page)
        assert_inspect_writes_settings(environment, tmp_path)
        short_import = "from qarma import mine, backtest, inspect"
        run(environment / "bin/python", "-c", short_import, cwd=ROOT)  # which must not hide it
        assert (packages / "qarma/py.typed").exists()
    assert list(packages.glob("qarma/stream/web/static/*.js")) and list(
        packages.glob("qarma/core/reports/templates/*")
    )


@pytest.mark.slow
def test_kernels_are_cached_when_the_install_folder_takes_no_files(tmp_path):
    package = tmp_path / "site/qarma/core"
    shutil.copytree(ROOT / "core", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "histories/__pycache__").touch()  # permissions would not stop root
    events = write_events(tmp_path / "events.jsonl", PAPER)
    code = f"""
import json, sys
sys.meta_path[:] = [each for each in sys.meta_path if "editable" not in repr(each).lower()]
from qarma.core import options
from qarma.core.histories import loading, table as histories
loading.make_histories(map(json.loads, open({str(events)!r})), options.Options(), None, print)
print(json.dumps([histories.__file__, sum(histories._merge.stats.cache_hits.values())]))
"""
    for home in (tmp_path / "home", os.devnull):  # without a home, a private temporary folder
        env = {"PYTHONPATH": str(tmp_path / "site"), "XDG_CACHE_HOME": str(home), "HOME": str(home)}
        runs = [
            run(sys.executable, "-c", code, cwd=tmp_path, TMPDIR=str(tmp_path), **env) for _ in "12"
        ]
        assert list(map(json.loads, runs)) == [
            [str(package / "histories/table.py"), hits] for hits in (0, 1)
        ]
