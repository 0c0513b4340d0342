"""The manual's examples run, the tutorials show their true output, and the lists are complete."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from qarma.cli.main import qarma
from qarma.cli.settings import FIELDS, GROUPS, Settings
from qarma.core.events.times import as_time, time_json
from qarma.stream.web.api import ROUTES
from tests.support.alert_ages import assert_alerts_are_fresh
from tests.support.commands import clean_environment, path_with_qarma
from tests.support.ports import own_port
from tests.support.service import Topics
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[1]
README, TUTORIAL, NOTEBOOK = (
    ROOT / "README.md",
    ROOT / "docs/tutorial.md",
    ROOT / "docs/notebook.md",
)
PAGES = [README, *sorted(ROOT.glob("docs/**/*.md"))]

# Each interpreter is given the path of one block at a time, and answers when it has run that.
SHELL = """
while read -r block; do
  source "$block" </dev/null >"$block.out" 2>&1
  echo done
done
wait
"""
PYTHON = """
import ast, contextlib, pathlib, sys
names = {"__name__": "__main__"}
for block in map(str.strip, sys.stdin):
    cell = ast.Interactive(ast.parse(pathlib.Path(block).read_text()).body)
    with open(block + ".out", "w") as out, contextlib.redirect_stdout(out):
        exec(compile(cell, block, "single"), names)  # shows values, as a notebook does
    print("done", flush=True)
"""
INTERPRETERS = {
    "sh": ["bash", "-eo", "pipefail", "-c", SHELL],
    "python": [sys.executable, "-c", PYTHON],
}


def name_page(page):
    return str(page.relative_to(ROOT).with_suffix("")).removeprefix("docs/")


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def list_untrue_lines(shown, printed):
    """A page may leave lines out, and break long ones. Three dots stand for any part of a line."""
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    untrue = []
    for line in shown.splitlines():
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in line.split("..."))
        if not any(re.search(rf"(?<!\S){pattern}(?!\S)", each) for each in lines) and pattern:
            untrue.append(line)
    return untrue


@contextmanager
def session(language, folder, environment):
    """Yields a function that runs a block after the ones before it, and returns its output."""
    block, output = folder.parent / language, folder.parent / f"{language}.out"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen(
        INTERPRETERS[language], cwd=folder, env=environment, process_group=0, **pipes
    )

    def run(code):
        output.unlink(missing_ok=True)  # a job in the background may still write to the last one
        block.write_text(code)
        print(block, file=process.stdin, flush=True)
        assert process.stdout.readline() == "done\n", code + output.read_text()
        return output.read_text()

    with process:
        try:
            yield run
            process.stdin.close()
            assert process.wait(60) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture
def start(request, compiled, embedded, tmp_path):
    """Starts an interpreter for the page, in an empty folder and with topics of its own."""
    settings = {"QARMA_BROKER": embedded, "QARMA_TOPIC_PREFIX": Topics(embedded).prefix}
    settings |= {"QARMA_HTTP": f"127.0.0.1:{own_port()}", "PATH": path_with_qarma()}
    if any("$DATA" in code for _, code in blocks(request.getfixturevalue("page"), "sh")):
        settings["DATA"] = str(request.getfixturevalue("data") / "azure-pdm")
    (folder := tmp_path / "reader").mkdir()
    return lambda language: session(language, folder, clean_environment(**settings))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, *INTERPRETERS) and page not in (TUTORIAL, NOTEBOOK)],
    ids=name_page,
)
def test_examples(page, start):
    with start("sh") as run:
        for _, code in blocks(page, "sh"):
            run(code)
    for _, code in blocks(page, "python"):
        with start("python") as run:  # each must stand alone
            run(code)


@pytest.mark.timeout(400)  # the tutorial learns twice, with derived items
@pytest.mark.parametrize("page", [TUTORIAL, NOTEBOOK], ids=name_page)
def test_a_tutorial_shows_what_its_steps_print(page, start, request):
    assert len(blocks(page, "text")) >= 3
    with ExitStack() as stack:
        run = {language: stack.enter_context(start(language)) for language in INTERPRETERS}
        code, printed, has_seen_the_page = "", "", False
        for language, text in blocks(page, *INTERPRETERS, "text"):
            if text.startswith("kill $service"):
                address = run["sh"]("echo $QARMA_HTTP").strip()
                with request.getfixturevalue("browser_page")() as tab:
                    assert assert_alerts_are_fresh(tab, f"http://{address}/", days=2) == 3
                    tab.get_by_text("silent").first.wait_for(state="hidden", timeout=90_000)
                has_seen_the_page = True
            if language != "text":
                code, printed = text, run[language](text)
                continue
            if page == TUTORIAL and "P-119" in text:
                text = move_to_today(text, run["sh"]("tail -n 1 live.csv").split(",")[1])
            # Events that were sent just now, and their alerts, may be on their way.
            if code.startswith(("qarma status\n", "qarma alerts")):
                printed = ask_until_true(run["sh"], code, text)
            assert list_untrue_lines(text, printed) == [], printed
    assert has_seen_the_page == (page == TUTORIAL)


def move_to_today(shown, last_reading):
    """The tutorial shows live readings that end on 2 May. An alert's id follows from its time."""
    delay = as_time(last_reading) - as_time("2026-05-02 18:00")
    shown = re.sub(r"2026-\S+Z", lambda time: time_json(as_time(time[0]) + delay), shown)
    return re.sub(r"\b[0-9a-f]{16}\b", "...", shown)


def ask_until_true(run, code, shown):
    answers = []

    def is_true():
        answers.append(run(code))
        return not list_untrue_lines(shown, answers[-1])

    with suppress(AssertionError):  # the caller says which lines are untrue
        wait_for(is_true)
    return answers[-1]


def test_a_wrong_figure_is_an_untrue_line():
    printed = "caught  21 of 24\nrules: 2, in 3.1 s\n"
    assert list_untrue_lines("caught 21 of 24\n\n...\nrules: 2, in ... s", printed) == []
    wrong = ["caught 21 of 2", "1 of 24", "rules: 3, in ... s"]
    assert list_untrue_lines("\n".join(wrong), printed) == wrong


def test_the_readme_shows_the_output_of_the_tutorial():
    shown, checked = ("".join(t for _, t in blocks(page, "text")) for page in (README, TUTORIAL))
    assert " firing " in shown and list_untrue_lines(shown, checked) == []


@pytest.mark.parametrize("page", PAGES, ids=name_page)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / path if path else page
        assert linked.is_file(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path


def test_the_readme_lists_every_page():
    text = README.read_text()
    assert [page for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=name_page)
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:core|state|stream|cli|tests)/[\w./-]*)`", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_example_file_has_every_setting():
    lines = re.findall(r"^# (\w+ = .*)", (ROOT / "qarma.example.toml").read_text(), re.MULTILINE)
    given = tomllib.loads("\n".join(lines))
    assert given.keys() == FIELDS.keys()
    for other_aim in (("precision", "false_alarm_rate"), ("failure_cost", "visit_cost")):
        for group in GROUPS:
            Settings({name: given[name] for name in given if name not in other_aim}).get(group)
    for line in lines:
        spec = FIELDS[line.split()[0]]
        if "e.g." not in line and spec.default not in (None, ()):
            assert given[spec.name] == spec.default


def test_every_command_and_route_is_listed():
    reference = ROOT / "docs/reference"
    settings, http = ((reference / name).read_text() for name in ("settings.md", "http.md"))
    assert [
        name for name in qarma.commands if not re.search(rf"`(qarma )?{name}\b", settings)
    ] == []
    assert [route.path for route in ROUTES if f"/{route.path.split('/')[-1]}`" not in http] == []
