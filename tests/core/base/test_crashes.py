"""A process that dies says of what, and where."""

import signal
import subprocess

import pytest

from qarma.core import QarmaError
from qarma.core.base.subprocesses import Child
from tests.support import crashing
from tests.support.commands import QARMA, clean_environment


def last_words(how):
    child = Child(crashing.die, "the child")
    try:
        child.send(how)
        with pytest.raises(QarmaError) as received:
            child.receive()
        with pytest.raises(QarmaError) as checked:
            child.check()
    finally:
        child.kill()
    assert str(checked.value) == str(received.value) and str(received.value).isprintable()
    return str(received.value)


def test_a_crash_names_the_signal_and_the_thread_that_crashed():
    said = last_words("in native code")
    assert said.startswith("the child was killed by signal 11 (SIGSEGV); its Python traceback")
    assert f"read_nowhere ({crashing.__file__}:" in said
    assert "memory" not in said and "_exit_with_parent" not in said


@pytest.mark.parametrize("name", ["SIGABRT", "SIGBUS", "SIGXCPU", "SIGTERM"])
def test_other_signals_leave_a_traceback_too(name):
    said = last_words(signal.Signals[name])
    assert f"({name})" in said and f"die ({crashing.__file__}:" in said and "memory" not in said


def test_only_a_kill_suggests_a_lack_of_memory():
    assert last_words(signal.SIGKILL).endswith("if it ran out of memory, lower --max-memory")
    assert last_words("by a mistake") == "the child exited with status 1: KeyError: 'by a mistake'"


def test_more_tracebacks_than_a_pipe_holds_do_not_keep_a_process_from_dying():
    assert "(SIGSEGV); its Python traceback" in last_words("among many threads")


@pytest.mark.parametrize("name", ["SIGSEGV", "SIGQUIT"])
def test_the_command_leaves_a_traceback(name, tmp_path):
    events = tmp_path / "events.jsonl"
    subprocess.run(["mkfifo", events], check=True)
    with (
        subprocess.Popen(
            [*QARMA, "mine", events],
            cwd=tmp_path,
            env=clean_environment(),
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=crashing.prepare,
        ) as command,
        events.open("w"),
    ):  # returns once the command reads
        command.send_signal(signal.Signals[name])
        said = command.stderr.read()
    assert command.returncode == -signal.Signals[name]
    assert "most recent call first" in said and 'main.py", line' in said
