"""The charts of a backtest's report."""

import re

import pytest
from playwright.sync_api import expect

from tests.support.commands import qarma, write_events


def make_fleet():
    """Each pump runs hot before it fails. One also fails cold, and one runs hot for nothing."""
    for pump in range(12):
        for time in range(100):
            is_hot = time % 25 >= 22 or (pump == 5 and time == 85)
            heat = 90 + (time + pump) % 5 if is_hot else (time * 7 + pump * 3) % 40
            fails = time % 25 == 24 or (pump == 3 and time == 85)
            yield {"entity": f"<i>{pump}", "time": time, "heat": heat, "failure": fails}


@pytest.mark.parametrize("split", [("--split-at", 70), ("--folds", 2)])
def test_a_caught_failure_a_missed_one_and_a_false_alert(browser_page, tmp_path, split):
    events, report = write_events(tmp_path / "e.jsonl", make_fleet()), tmp_path / "report.html"
    flags = ("--target", "failure", "--horizon", 2, "--derive", "hot = 2 * heat", *split)
    qarma("backtest", events, *flags, "--report", report)
    with browser_page(viewport={"width": 360, "height": 740}) as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        page.goto(report.as_uri())
        caught, missed, false = page.locator(".example").all()
        expect(caught).to_contain_text("Its alert warned of that 2 time units earlier")
        expect(missed).to_contain_text("<i>3 failed at 85, and no rule warned of it")
        expect(false).to_contain_text("<i>5 had an alert from 85, and no failure followed")
        for example in (caught, missed, false):
            expect(example.locator(".series").first).to_have_attribute("d", re.compile("^M.*L"))
            assert example.locator("line.bound").count() and example.locator(".fired").count()
        assert missed.locator(".failure title", has_text="Failure at 85").count()
        assert false.locator(".alert title", has_text="opened at 85, resolved at 86").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert requested == [report.as_uri()]
