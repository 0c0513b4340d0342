"""The kernel cache, with real processes and a kernel that compiles in a moment."""

import json
import os
import signal
import subprocess
import sys

import pytest

KERNEL = """
from qarma.core.base.kernels import kernel
import constants
from steps import scale

@kernel
def work(pair):
    return scale(pair.first) + constants.OFFSET
"""
STEPS = """
from qarma.core.base.kernels import step

@step
def scale(number):
    return 2 * number
"""
CONSTANTS = """
from collections import namedtuple
Pair = namedtuple("Pair", "first second")
OFFSET = 1
"""
RUN = """
import json, os, sys
from constants import Pair
from small import work
{prepare}
result = work(Pair(first={number}, second=0 * {number}))
print(json.dumps([result, "loaded" if work.stats.cache_hits else "compiled"]))
"""
# Runs as a finished file is about to get its name.
BEFORE_RENAMING = "sys.addaudithook(lambda event, _: event == 'os.rename' and {})"


class Project:
    def __init__(self, folder):
        self.folder = folder
        for name, text in {"small": KERNEL, "steps": STEPS, "constants": CONSTANTS}.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def start(self, number=10, prepare=""):
        command = [sys.executable, "-B", "-c", RUN.format(number=number, prepare=prepare)]
        env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen(command, cwd=self.folder, env=env, text=True, **pipes)

    def run(self, number=10, prepare=""):
        return finish(self.start(number, prepare))

    @property
    def files(self):
        return sorted((self.folder / "__pycache__").iterdir())


def finish(process):
    said, _ = process.communicate("\n")
    assert process.returncode == 0
    return json.loads(said)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.slow
def test_only_what_a_kernel_uses_makes_a_new_version_and_the_old_one_goes(project):
    (project.folder / "__pycache__").mkdir()
    python = f"py{sys.version_info.major}{sys.version_info.minor}"
    for left in ("small.work-6.{}.nbi", "small.renamed-6.{}.1.nbc", "removed.work-6.{}.1.nbc"):
        (project.folder / "__pycache__" / left.format(python)).touch()
    assert project.run() == [21, "compiled"]

    project.edit("constants", "OFFSET", "UNUSED = 5\nOFFSET")
    project.edit("small", "@kernel", "# A comment.\n@kernel")
    assert project.run() == [21, "loaded"]

    project.edit("steps", "2 *", "3 *")
    assert project.run() == [31, "compiled"]
    project.edit("constants", "OFFSET = 1", "OFFSET = 2")
    assert project.run() == [32, "compiled"]
    assert len(project.files) == 1
    project.edit("constants", "first second", "second first")
    assert project.run() == [32, "compiled"]


@pytest.mark.slow
def test_a_kill_while_saving_after_an_upgrade_leaves_no_old_code_in_use(project):
    project.run()
    project.edit("small", "+ constants", "- constants")
    killed = project.start(prepare=BEFORE_RENAMING.format("os.kill(os.getpid(), 9)"))
    killed.communicate()
    assert killed.returncode == -signal.SIGKILL and len(project.files) == 2
    assert project.run() == [19, "compiled"]
    assert len(project.files) == 1


def test_a_process_from_before_an_upgrade_does_not_save_its_code_as_the_new(project):
    old = project.start(prepare="print(flush=True); input()")
    old.stdout.readline()
    project.edit("steps", "2 *", "3 *")
    assert finish(old) == [21, "compiled"]
    assert project.run() == [31, "compiled"]


@pytest.mark.slow
def test_first_runs_at_once_each_save_their_own_arguments(project):
    pause = BEFORE_RENAMING.format("(print(flush=True), input())")
    runs = [project.start(number, pause) for number in (10, 10, 0.25)]
    for run in runs:
        run.stdout.readline()
    assert [finish(run)[0] for run in runs] == [21, 21, 1.5]
    assert [project.run(10), project.run(0.25)] == [[21, "loaded"], [1.5, "loaded"]]
    assert len(project.files) == 2


def test_a_damaged_file_is_replaced(project):
    project.run()
    (path,) = project.files
    whole = path.read_bytes()
    code = whole.index(b"\x7fELF") + 64 if b"\x7fELF" in whole else len(whole) // 2
    for damaged in (whole[:code], whole[:code] + b"\xcc" * 64 + whole[code + 64 :]):
        path.write_bytes(damaged)
        assert project.run() == [21, "compiled"]
        assert len(path.read_bytes()) > code and path.read_bytes() != damaged


def test_a_kernel_runs_though_it_cannot_be_saved(project):
    assert project.run(prepare="os.rmdir('__pycache__'); open('__pycache__', 'w')")[0] == 21


def test_a_saved_kernel_runs_without_the_compiler_being_set_up(project):
    project.run()
    check = "import atexit; atexit.register(lambda: os._exit('numba.np.linalg' in sys.modules))"
    assert project.run(prepare=f"sys.stdout.reconfigure(line_buffering=True); {check}") == [
        21,
        "loaded",
    ]


@pytest.mark.slow
def test_a_saved_kernel_that_hashes_a_text_runs(project):
    project.edit("small", "constants.OFFSET", "(hash('a long text'[pair.second :]) != 0)")
    assert [project.run(), project.run()] == [[21, "compiled"], [21, "loaded"]]
