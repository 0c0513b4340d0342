"""On a machine that lacks a part, the tests say so, and how to get it."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import clean_environment
from tests.support.requirements import why_no_java


def install(folder, name, says="", status=0):
    (folder / name).write_text(f"#!/bin/sh\necho '{says}' >&2\nexit {status}\n")
    (folder / name).chmod(0o755)


@pytest.mark.parametrize(
    ("says", "status", "why"),
    [
        ('java version "1.8.0_392"', 0, "{} is version 1.8.0_392"),
        ('openjdk version "11.0.21" 2023-10-17', 0, "{} is version 11.0.21"),
        ("Unable to locate a Java Runtime.", 1, "{} does not run"),
        ('Picked up JAVA_TOOL_OPTIONS: -Xmx1g\nopenjdk version "21" 2023-09-19', 0, None),
    ],
)
def test_an_unsuitable_java_is_named(tmp_path, monkeypatch, says, status, why):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert why_no_java() == "there is no java on the PATH"
    install(tmp_path, "java", says, status)
    install(tmp_path, "mvn")
    assert why_no_java() == (why and why.format(tmp_path / "java"))


def test_a_run_ends_with_what_it_skipped_and_ci_may_skip_only_the_data(tmp_path):
    def run(*tests, **env):
        return subprocess.run(
            [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
            cwd=Path(__file__).parents[1],
            env=clean_environment(PATH=str(tmp_path), **env),
            capture_output=True,
            text=True,
        )

    install(tmp_path, "java", 'openjdk version "11.0.21"')
    of_data = "tests/cli/test_public_data.py::test_film_titles"
    of_java = "tests/stream/kafka/test_topics.py::test_a_remine_stops_at_an_open_transaction"
    done = run(of_data, of_java)
    last = done.stdout.splitlines()[-2:]
    assert done.returncode == 0, done.stdout
    assert "1 skipped: needs Java, but" in last[0] and "11.0.21; install Java 17" in last[0]
    assert "1 skipped: needs the public data sets; set QARMA_TEST_DATA" in last[1]
    done = run(of_data, of_java, QARMA_TEST_REQUIRE_ALL="1")
    assert done.returncode == 1 and "1 skipped, 1 error" in done.stdout


def test_new_tests_sort_themselves_into_make_quick(tmp_path):
    (tmp_path / "test_new.py").write_text("""
import pytest

def test_plain(tmp_path): ...
@pytest.mark.parametrize("data", [1])
def test_with_a_parameter(data): ...
def test_through_other_fixtures(topics): ...
def test_on_both_brokers(any_topics): ...
def test_in_a_browser(browser_page): ...
def test_on_a_data_set(data): ...
@pytest.mark.slow
def test_marked(): ...
""")
    root = Path(__file__).parents[1]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-c",
        root / "pyproject.toml",
        "-p",
        "tests.conftest",
    ]
    command += ["-p", "no:cacheprovider", "--collect-only", "-q", "-m", "quick", tmp_path]
    listed = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    assert re.findall(r"::(\w+)", listed) == ["test_plain", "test_with_a_parameter"], listed
