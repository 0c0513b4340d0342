"""tests/test_docs.py checks what qarma learns from this fleet."""

import csv
from collections import Counter

import pytest

from qarma.core.events.times import as_time
from qarma.core.generators.fleet import export_files
from tests.support.commands import qarma


def test_the_seed_decides_the_files():
    assert export_files(1) == export_files(1) != export_files(2)


@pytest.mark.parametrize("realistic", [False, True])
@pytest.mark.parametrize("now", ["2026-05-20 09:00", "2031-02-28 23:00"])
def test_live_readings_can_end_now_and_leave_the_past_as_it_is(now, realistic):
    fixed, moved = (export_files(3, realistic, until) for until in (None, as_time(now) + 1234))
    before, live = fixed.pop("live.csv"), moved.pop("live.csv")
    assert moved == fixed
    times = sorted({as_time(row["Timestamp"]) for row in live})
    assert as_time(before[0]["Timestamp"]) <= times[0] and times[-1] == as_time(now)
    assert times[-1] - times[0] == (len(times) - 1) * 6 * 3600
    for old, new in zip(before, live[-len(before) :], strict=True):
        assert {name for name in old if old[name] != new[name]} == {"Record", "Timestamp"}


def test_the_export_has_its_flaws_and_the_later_month_a_new_failure(tmp_path):
    qarma("generate", "fleet", cwd=tmp_path)
    files = {
        str(path.relative_to(tmp_path / "pumps")): list(
            csv.DictReader(path.read_text().splitlines())
        )
        for path in sorted(tmp_path.glob("pumps/**/*.csv"))
    }
    readings = [row for name, rows in files.items() if "export/readings" in name for row in rows]
    failures, later = files["export/failures.csv"], files["later/failures.csv"]
    assert len({row["Record"] for row in readings}) == len(readings) == 40 * 90 * 4
    with_orders = Counter(row["Asset"] for row in readings if row["Work Order"])
    assert with_orders == Counter(row["Asset"] for row in failures)
    assert {row["Failure"] for row in later} - {row["Failure"] for row in failures} == {"blockage"}
    assert max(row["Stopped At"] for row in later) < files["live.csv"][0]["Timestamp"]


def test_a_folder_with_files_is_left_alone(tmp_path):
    (tmp_path / "live.csv").write_text("mine")
    assert "is not empty" in qarma("generate", "fleet", "--output", tmp_path, status=2).stderr
    said = qarma("generate", "fleet", "--output", tmp_path / "live.csv", status=2).stderr
    assert "cannot write to" in said
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
