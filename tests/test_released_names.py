"""A program written against a release keeps working: names may be added, but none may go."""

from pathlib import Path

from tests.support.service import Topics
from tests.support.surface import all_names


def test_no_released_name_has_gone(embedded, services, tmp_path):
    lists = Path(__file__).with_name("fixtures").glob("names-*.txt")
    released = {name for each in lists for name in each.read_text().splitlines()}
    assert len(released) > 1000
    assert sorted(released - all_names(services(Topics(embedded)), tmp_path)) == []
