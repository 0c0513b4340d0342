import pytest

from qarma.core.base.lengths import AmbiguousLength, read_length
from qarma.core.base.option_sets import duration

HOUR, DAY = 3600, 86400


@pytest.mark.parametrize(
    ("given", "seconds"),
    [
        ("2 days", 2 * DAY),
        ("1h30m", 5400),
        ("1H30M", 5400),
        (" 1 Hour and 30 mins ", 5400),
        ("1 week, 2d", 9 * DAY),
        ("3 minutes", 180),
        ("3 months", 90 * DAY),
        ("0h 5m", 300),
    ],
)
def test_a_length_is_read_as_people_write_it(given, seconds):
    assert read_length(given) == seconds


@pytest.mark.parametrize("given", ["1ms", "30s", "3m", "3min", "1.5h", ".5 D", "5.w"])
def test_the_durations_of_flags_mean_the_same(given):
    assert read_length(given) == duration(given)


@pytest.mark.parametrize(
    "given", ["", "8", "0h", "-1h", "1h30", "1M 2d", "1h 1h", "1,5h", "1h and"]
)
def test_anything_else_is_no_length(given):
    assert read_length(given) is None


def test_a_capital_m_is_asked_about_but_stays_minutes_in_flags():
    with pytest.raises(AmbiguousLength, match=r"minutes or months\? Write 3 minutes or 3 months"):
        read_length("3M")
    assert duration("3M") == 180
