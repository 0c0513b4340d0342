"""Long work is never silent, on a terminal or in a pipe."""

import io
import sys

import numba
import pytest

from qarma.cli import terminal
from qarma.core.base.kernels import compiler
from tests.support.waiting import wait_for


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def listen(monkeypatch):
    for pause in ("_SECONDS_TO_BAR", "_SECONDS_BETWEEN_FRAMES", "_SECONDS_BETWEEN_LINES"):
        monkeypatch.setattr(terminal, pause, 0.01)

    def replace_stderr(kind):
        monkeypatch.setattr(sys, "stderr", stream := kind())
        return stream.getvalue

    return replace_stderr


@pytest.mark.parametrize("kind", [Screen, io.StringIO])
def test_work_shows_its_time_before_it_knows_its_share(listen, kind):
    said = listen(kind)
    with terminal.progress_bar("learning") as progress:
        wait_for(lambda: "learning: 0 s" in said() or "learning: 1 s" in said(), "the time")
        assert "%" not in said()
        progress(0.999)
        wait_for(lambda: "learning: 99% after" in said(), "the share")
    assert ("\r" in said()) == (kind is Screen)


def test_a_notice_gets_a_line_of_its_own_above_the_bar(listen):
    said = listen(Screen)
    with terminal.progress_bar("reading"):
        wait_for(lambda: "reading" in said(), "the bar")
        terminal.notify("a notice")
    assert " \rqarma: a notice\n" in said()


def test_short_work_shows_nothing(capsys):
    with terminal.progress_bar("mining") as progress:
        progress(0.5)
    assert capsys.readouterr().err == ""


def test_compiling_is_told_while_it_lasts(monkeypatch):
    meter, told = terminal.Meter("mining"), []
    monkeypatch.setattr(compiler, "on_first_start", lambda: told.append(meter.describe()))
    double = numba.njit(lambda number: 2 * number)
    assert (double(1), double(1.5)) == (2, 3)
    assert len(told) == 1 and "(compiling, which happens only once)" in told[0]
    assert "compiling" not in meter.describe()
