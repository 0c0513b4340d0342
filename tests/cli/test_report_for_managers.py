"""A backtest's report says what was learned and tested, and which failures were missed."""

import re
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from qarma.core.api.backtesting import Holdout, run_backtest
from qarma.core.histories.loading import make_histories
from qarma.core.options import Options
from qarma.core.reports.backtest_page import as_html
from qarma.core.reports.example_charts import chart_examples

START = datetime(2025, 3, 1, tzinfo=UTC)
SETTINGS = {"target": "failure", "horizon": "4h", "lead": "2h", "timezone": "Asia/Tokyo"}
# All on the fourth day, by Tokyo's clocks.
MISSED = [
    ["p4", "2025-03-04 23:00 JST", "A rule fired too late, within the lead."],
    ["<b>3", "2025-03-04 22:00 JST", "No rule warned of it."],
]


def at(hour):
    return (START + timedelta(hours=hour)).isoformat()


def make_fleet():
    """Each pump runs hot for four hours before it fails. Some also fail in awkward ways."""
    for pump in range(8):
        name = "<b>3" if pump == 3 else f"p{pump}"
        for hour in range(100):
            is_hot = hour % 25 >= 20 or (pump, hour) in ((4, 85), (4, 86), (5, 83))
            fails = hour % 25 == 24 or (pump, hour) in ((3, 85), (4, 86), (5, 86), (5, 87))
            heat = 90 + (hour + pump) % 5 if is_hot else (hour * 7 + pump * 3) % 40
            yield {"entity": name, "time": at(hour), "heat": heat, "failure": fails}
    yield {"entity": "sold", "time": at(-9000), "failure": True}  # the log reaches further back


def run(events, holdout, **settings):
    options = Options.of(**settings)
    return run_backtest([make_histories(events, options, None, print)], options, holdout), options


@pytest.fixture
def show(browser_page):
    """Opens the report of a backtest on a phone."""
    with browser_page(viewport={"width": 390, "height": 740}) as page:

        def show(events, holdout, **settings):
            result, options = run(events, holdout, **settings)
            page.set_content(as_html(result, options, ["plant.csv"]))
            assert page.evaluate("document.documentElement.scrollWidth") <= 390
            jargon = r"(?i)\b(?:entity|entities|history|histories|items?|rows)\b"
            assert re.findall(jargon, page.inner_text("main")) == []
            return page

        yield show


def read_rows(page, selector):
    rows = page.locator(f"{selector} tr:has(td)")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.textContent))")


def assert_misses_match_the_score(page):
    caught, failures = map(int, read_rows(page, ".comparison")[0][1].split(" of "))
    assert len(read_rows(page, ".misses")) == failures - caught > 0
    expect(page.locator(".misses")).to_contain_text(f"missed {failures - caught} of {failures} ")
    missed = [f"{name} failed at {time}" for name, time, _ in read_rows(page, ".misses")]
    of_caught, of_missed = page.locator(".example > p").all_inner_texts()[:2]
    assert " failed at " in of_caught and not of_caught.startswith(tuple(missed))
    assert of_missed.startswith(tuple(missed))


def test_a_split_by_time(show):
    # One hot hour warns of two failures of p5, but opens no alert.
    page = show(make_fleet(), Holdout(split_at=at(75)), **SETTINGS, open_after=2)
    expect(page.locator("#training")).to_contain_text(
        "600 readings of 8 machines, from 2025-03-01 09:00 JST to 2025-03-04 11:00 JST."
    )
    expect(page.locator("#test")).to_contain_text(
        "200 readings of 8 machines, from 2025-03-04 12:00 JST to 2025-03-05 12:00 JST."
    )
    assert read_rows(page, ".misses") == MISSED
    assert_misses_match_the_score(page)
    expect(page.locator(".example").nth(1)).to_contain_text("less than 2 h before a failure")
    assert page.locator(".rules th").all_text_contents()[1:] == [
        "Failures in training",
        "Right in training",
        "Right in the test",
    ]
    assert [
        title
        for title in page.locator("h2").all_inner_texts()
        if not re.search("test|train", title)
    ] == []


def test_folds_walks_and_a_split_by_machine(show):
    page = show(make_fleet(), Holdout(folds=2), **SETTINGS)
    whole = "400 readings of 4 machines, from 2025-03-01 09:00 JST to 2025-03-05 12:00 JST"
    assert read_rows(page, "#rounds") == [
        ["0", whole, f"{whole}: p1, p4, p6 and <b>3"],
        ["1", whole, f"{whole}: p0, p2, p5 and p7"],
    ]
    assert read_rows(page, ".misses") == MISSED
    assert_misses_match_the_score(page)
    expect(page.locator("main")).to_contain_text("all their counts are from training")

    page = show(make_fleet(), Holdout(split_at=at(10), walk_forward=True, remines=2), **SETTINGS)
    assert [re.findall(r"\d\d \d\d(?=:)", " ".join(row)) for row in read_rows(page, "#rounds")] == [
        ["01 09", "01 18", "01 19", "03 15"],
        ["01 09", "03 15", "03 16", "05 12"],
    ]
    rows = read_rows(page, ".misses")
    assert rows[:2] == MISSED and {row[2] for row in rows[2:]} == {"No rule had been learned."}
    assert_misses_match_the_score(page)

    page = show(make_fleet(), Holdout(split="entity"), **SETTINGS)
    expect(page.locator("#test")).to_contain_text(re.compile(r"JST\. Training saw none of these"))


def test_thousands_of_missed_failures_without_times(show):
    events = [{"x": n % 7, "failure": n % 3 == 0} for n in range(12_000)]
    page = show(events, Holdout(), target="failure>=1")
    expect(page.locator("#training")).to_contain_text("8,400 readings, without times.")
    expect(page.locator(".misses")).to_contain_text(re.compile(r"missed 1,\d+ .* Only 500 are"))
    assert len(read_rows(page, ".misses")) == 500
    expect(page.locator(".misses tr:has(td):visible")).to_have_count(15)


def test_a_missed_failure_is_not_drawn_with_rules_that_were_learned_later():
    holdout = Holdout(split_at=at(10), walk_forward=True, remines=1)
    result, options = run(make_fleet(), holdout, **SETTINGS)
    assert result.targets[0].rules and not result.targets[0].failures_caught
    examples = chart_examples(result, 0, options)
    assert list(examples) == ["missed"] and not examples["missed"].chart.panels
