"""The manual's examples run, and its lists are complete."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from qarma.cli.main import qarma
from qarma.cli.settings import FIELDS, GROUPS, Settings
from qarma.stream.web.api import ROUTES
from tests.support.commands import clean_environment, path_with_qarma
from tests.support.ports import own_port
from tests.support.service import Topics

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.timeout(600)  # the worked example learns twice on a year of a fleet
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:sh|python)")], ids=lambda p: p.stem
)
def test_examples(page, request, compiled, embedded, tmp_path):
    script = "".join(blocks(page, "sh"))
    settings = {"QARMA_BROKER": embedded, "QARMA_TOPIC_PREFIX": Topics(embedded).prefix}
    settings |= {"QARMA_HTTP": f"127.0.0.1:{own_port()}", "PATH": path_with_qarma()}
    if "$DATA" in script:
        settings["DATA"] = str(request.getfixturevalue("data") / "azure-pdm")
    commands = [["bash", "-eo", "pipefail", "-c", script + "wait"]]
    for command in commands + [[sys.executable, "-c", code] for code in blocks(page, "python")]:
        run = subprocess.Popen(
            command, cwd=tmp_path, env=clean_environment(**settings), process_group=0
        )
        try:
            assert run.wait(500) == 0, command[-1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / path if path else page
        assert linked.is_file(), path
        if anchor:
            assert re.search(rf"^#+ {anchor.replace('-', '.')}$", linked.read_text(), re.I | re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:core|state|stream|cli|tests)/[\w./-]*)`", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_example_file_has_every_setting():
    lines = re.findall(r"^# (\w+ = .*)", (ROOT / "qarma.example.toml").read_text(), re.MULTILINE)
    given = tomllib.loads("\n".join(lines))
    assert given.keys() == FIELDS.keys()
    for group in GROUPS:
        Settings(given).get(group)
    for line in lines:
        spec = FIELDS[line.split()[0]]
        if "e.g." not in line and spec.default not in (None, ()):
            assert given[spec.name] == spec.default


def test_every_command_and_route_is_listed():
    settings, http = ((ROOT / "docs" / name).read_text() for name in ("settings.md", "http.md"))
    assert [
        name for name in qarma.commands if not re.search(rf"`(qarma )?{name}\b", settings)
    ] == []
    assert [route.path for route in ROUTES if f"/{route.path.split('/')[-1]}`" not in http] == []
