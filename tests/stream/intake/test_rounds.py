"""Intake gathers events for as long as the worker needs to keep up, and no longer."""

import pytest

from qarma.stream.intake import rounds


class Clocks:
    now = worked = 0.0

    def monotonic(self):
        return self.now

    def thread_time(self):
        return self.worked


def find_length(monkeypatch, works):
    monkeypatch.setattr(rounds, "time", clocks := Clocks())
    paced = rounds.Rounds()
    for work in works:
        clocks.now, clocks.worked = clocks.now + 60, clocks.worked + work
        paced.begin()
    return paced.next_fetch - clocks.now


@pytest.mark.parametrize("work", [0.001, 0.005, 0.02])
def test_a_round_leaves_time_over(monkeypatch, work):
    assert 1.2 * work < find_length(monkeypatch, [work] * 100) < 2 * work


def test_a_backlog_does_not_hold_up_the_events_after_it(monkeypatch):
    assert find_length(monkeypatch, [3.0] * 100) <= 0.04
    assert find_length(monkeypatch, [3.0] * 100 + [0.001] * 50) < 0.003
    assert find_length(monkeypatch, [0.001] * 100 + [3.0]) < 0.01
