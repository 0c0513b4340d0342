"""Steps of work add up to one rising share, on one thread or several."""

import threading

import pytest

from qarma.core.base.progress import follow_progress, in_stages, map_stages, stage


def test_each_stage_takes_its_share_of_what_is_left():
    shares = []
    with follow_progress(shares.append):
        with stage(0.5) as report:
            report(0.5)
            report(0.1)  # it started over
        for _ in in_stages("ab", 0.5):
            pass
        for _ in in_stages("abcd"):
            with follow_progress(None), stage(0.5):
                pass
            break
    assert list(dict.fromkeys(shares)) == [0.25, 0.5, 0.625, 0.75, 0.78125, 1]


def test_work_that_nobody_follows_just_runs():
    with stage(0.5) as report:
        report(1)
    assert map_stages(str.upper, "abc", 2) == [own.upper() for own in in_stages("abc")]


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_report_through_the_one_that_started_them(threads):
    heard = []

    def count(number):
        return sum(in_stages(range(number)))

    with follow_progress(lambda share: heard.append((threading.get_ident(), share))):
        assert map_stages(count, [4, 50, 3, 0], threads) == [6, 1225, 3, 0]
    reporters, shares = zip(*heard, strict=True)
    assert set(reporters) == {threading.get_ident()}
    assert list(shares) == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_interruption_or_an_error_ends_all_threads(error):
    def hear(_share):
        if error is KeyboardInterrupt:
            raise error

    def work_forever(number):
        with stage(1) as report:
            while 1 / number:
                report(0)

    before = set(threading.enumerate())
    with pytest.raises(error), follow_progress(hear):
        map_stages(work_forever, range(error is KeyboardInterrupt, 5), 2)
    assert set(threading.enumerate()) <= before
