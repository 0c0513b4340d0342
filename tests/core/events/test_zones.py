"""Times without a zone, and the hour that comes twice."""

from datetime import datetime

import pytest

from qarma.core import InputError
from qarma.core.events.times import as_time, format_time
from qarma.core.events.zones import find_zone, localize_text
from qarma.core.options import Options
from tests.support.intake import load, message, take_in

BERLIN = {"timezone": "Europe/Berlin"}
NIGHT = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
FIRST = as_time("2025-10-25T23:30:00Z")


def night(clock=NIGHT):
    return [{"entity": "a", "time": f"2025-10-26 {t}", "heat": n} for n, t in enumerate(clock)]


def write(path, rows):
    lines = [rows[0], *(row.values() for row in rows)]
    path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return path


def heats_by_time(histories):
    return {key[1] - FIRST: high for key, cells in histories.items() for _, high in cells.values()}


@pytest.mark.parametrize(
    "written",
    ["2026-07-13 12:00", "13/07/2026 12:00", "July 13, 2026 12:00 PM", datetime(2026, 7, 13, 12)],
)
def test_a_time_without_a_zone_is_in_the_one_that_is_given(written):
    assert as_time(written, None, find_zone("europe/berlin")) == as_time("2026-07-13T10:00Z")
    assert as_time(written, None, find_zone("-03:30")) == as_time("2026-07-13T15:30Z")


@pytest.mark.parametrize("written", ["2026-07-13T12:00Z", "13/07/2026 12:00 UTC", 1783944000])
def test_a_time_that_states_its_zone_keeps_it(written):
    assert as_time(written, None, find_zone("Asia/Tokyo")) == 1783944000


def test_a_spreadsheets_days_are_local_too():
    assert as_time(46216.5, "serial", find_zone("Europe/Berlin")) == as_time("2026-07-13T10:00Z")


def test_people_are_shown_local_times():
    zone = find_zone("Europe/Berlin")
    assert format_time(1783944000, zone) == "2026-07-13 14:00 CEST"
    assert localize_text("at 2026-07-13T12:00:00Z.", zone) == "at 2026-07-13T14:00:00+02:00."


def test_an_unknown_zone_is_refused_with_the_nearest():
    with pytest.raises(InputError, match=r"--timezone must be a zone .*Europe/Berlin'"):
        Options.of(timezone="Europe/Berln")


def test_the_order_tells_the_two_hours_apart_in_files_records_and_messages(tmp_path):
    said, expected = [], {1800 * n: n for n in range(6)}
    newest_first = write(tmp_path / "b.csv", night()[::-1])
    for data in (night(), write(tmp_path / "a.csv", night()), newest_first):
        assert heats_by_time(load(data, said, **BERLIN)) == expected
    assert not said
    sent = take_in(list(map(message, night() * 2)), BERLIN).histories  # and a replay of them
    assert sorted(key[1] - FIRST for key in sent) == list(expected)


def test_a_sorted_file_cannot_tell_and_says_so(tmp_path):
    said = []
    assert len(load(write(tmp_path / "a.csv", night(sorted(NIGHT))), said, **BERLIN)) == 6
    assert "does not tell which of the two hours" in said[0]


def test_without_a_zone_a_repeated_hour_is_noticed_unless_rows_repeat_anyway():
    said = []
    assert len(load(night(), said)) == 4
    assert "repeat the hour from 2025-10-26T02:00:00" in said.pop()
    load(night([*NIGHT, "09:00", "09:00"]), said)
    assert not said


def test_times_with_and_without_a_zone_ask_for_one(tmp_path):
    readings = write(
        tmp_path / "r.csv", [{"entity": "a", "time": "2026-01-05T10:00+01:00", "x": 1}]
    )
    log = write(tmp_path / "log.csv", [{"entity": "a", "time": "13/01/2026 10:00", "failure": 1}])
    load([readings, log], said := [])
    assert "log.csv state no zone, but those in" in said.pop() and not said
    load([readings, log], said, **BERLIN)
    assert not said
