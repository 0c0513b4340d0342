"""Finding, typing and reading rules, in headless Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from qarma.core.alerts.model import Model, Summary
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.stream.queries.catalog import Catalog, RuleFilter
from tests.support import plant
from tests.support.commands import qarma
from tests.support.service import Service, Topics

expect.set_options(timeout=30_000)

SENSOR = "Vibration [mm/s]"
HOURS = 3600


@pytest.fixture(scope="module")
def service(compiled, embedded, tmp_path_factory):
    """It has mined rules, and no --derive. Each test brings machines and rules of its own."""
    service = Service(Topics(embedded), tmp_path_factory.mktemp("rules") / "worker", *plant.FLAGS)
    try:
        send(service.start(), plant.readings(600))
        service.remine()
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


@pytest.fixture
def page(browser_page):
    with browser_page() as page:
        yield page


def send(service, events):
    before = service.get("/status")["events"]
    service.topics.send(events)
    service.settle(before + len(events))


def type_rule(page, service, text):
    page.goto(f"{service.url}/view/alert-set")
    page.get_by_label("The rule's conditions").fill(text)
    page.keyboard.press("Enter")


def add_rule(page, words):
    expect(page.locator("#trial")).to_contain_text(words)
    page.get_by_role("button", name="Add this rule").click()
    expect(page.get_by_role("dialog")).to_contain_text(words)
    page.get_by_role("dialog").get_by_role("button", name="Add this rule").click()
    expect(page.locator("#content li", has_text=words)).to_contain_text("typed")


def list_alerting(service, machine):
    alerts = service.get(f"/alerts?entity={machine}")["open"]
    return [rule["text"] for alert in alerts for rule in alert["rules"]]


def test_a_search_finds_rules_in_force_and_disabled_ones_by_the_words_shown(page, service):
    def search(words):
        page.goto(service.url)
        page.get_by_label("Search the rules").fill(words)
        with page.expect_navigation():
            page.keyboard.press("Enter")
        return page.locator("#table tbody tr")

    typed, dropped = (
        service.post("/rules", text=text, accept=True)["rule"]
        for text in ("load >= 1234", "load >= 4321 and shake <= 1")
    )
    mined = next(rule for rule in reversed(service.rules()) if "load" in rule["text"])
    for rule in (dropped, mined):
        service.post(f"/rules/{rule['id']}/disable", note="noisy")
    assert not {typed["id"], dropped["id"]} & {rule["id"] for rule in service.rules()}

    shown = "When load is at least 1,234, then failure is at least 1"
    for words in (shown, shown.upper(), "load >= 1234"):
        expect(search(words)).to_contain_text([f"{shown} raises alerts typed"])
        expect(page.locator("#range")).to_have_text("1 to 1 of 1")
    expect(search("AT LEAST 4,321")).to_contain_text(["disabled"])
    expect(search("east")).to_have_count(0)

    rows = search("Load")
    links = [row.locator("a").get_attribute("title") for row in rows.all()[:3]]
    assert links == [typed["text"], mined["text"], dropped["text"]]
    expect(rows.filter(has_text="disabled")).to_have_count(2)
    total = service.get("/rules?q=load")["total"] + 1
    expect(page.locator("#range")).to_contain_text(f"of {total:,}")
    rows.nth(2).locator("a").click()
    expect(page.locator("h1")).to_contain_text("disabled")


def test_a_typed_trend_alerts_without_a_restart(page, service):
    def readings(steps):
        """Every six hours: one fan gains 1 a day, and the other stays as it is."""
        return [
            {"entity": fan, "time": plant.START + 6 * HOURS * step, SENSOR: 2 + rise * step}
            for step in steps
            for fan, rise in (("fan-worn", 0.25), ("fan-sound", 0))
        ]

    send(service, readings(range(20)))
    type_rule(page, service, "slope(Vibration, 2d) >= 0.5")
    expect(page.locator("#refusal")).to_contain_text(f"did you mean '{SENSOR}'")
    page.errors.clear()  # the refusal's status
    type_rule(page, service, f"slope({SENSOR}, 2d) >= 0.5")
    words = f"the rise of {SENSOR} per day over the last 2 days is at least 0.5"
    add_rule(page, words)

    # One reading is enough, since the window reaches back to those that were stored before.
    send(service, readings([20]))
    assert list_alerting(service, "fan-worn") == [f"slope({SENSOR}, 2d) >= 0.5 -> failure >= 1"]
    assert list_alerting(service, "fan-sound") == []
    page.goto(f"{service.url}/view/entities/fan-worn")
    expect(page.locator("#alerts")).to_contain_text(words)
    page.locator("#alerts").get_by_role("link", name=words).first.click()
    expect(page.locator("#spreads h3")).to_have_text(words)
    assert "slope(" not in page.inner_text("body")

    service.remine()
    send(service, [e | {"entity": "fan-new"} for e in readings(range(20))[::2]])
    assert list_alerting(service, "fan-new") == list_alerting(service, "fan-worn")


def test_a_strict_bound_reads_as_above_or_below_everywhere(page, service):
    def reading(machine, level):
        return {"entity": machine, "time": plant.START, "level": level, "flow": 10}

    send(service, [reading("tank-0", 1)])
    type_rule(page, service, "level > 75 and flow < 75")
    words = "flow is below 75 and level is above 75"
    add_rule(page, words)
    send(service, [reading("tank-at", 75), reading("tank-over", 75.01)])
    text = "flow < 75 and level > 75 -> failure >= 1"
    assert (list_alerting(service, "tank-at"), list_alerting(service, "tank-over")) == ([], [text])
    (rule,) = service.get("/rules?q=level+above+75")["rules"]
    assert service.post("/rules", text=rule["text"])["rule"]["id"] == rule["id"]

    paths = [
        "/?q=level",
        "/view/alert-set",
        "/view/entities/tank-over",
        f"/view/rules/{rule['id']}",
    ]
    for path in [*paths, "/view/decisions"]:
        page.goto(service.url + path)
        if path in paths:
            expect(page.locator("main")).to_contain_text(words)
        assert "75.00000" not in page.content() and "74.99999" not in page.content()
    alerts = ["alerts", "--no-follow", "--format", "table", *service.topics.flags]
    for command in (["rules", "--alerting"], ["sets"], ["decisions"], alerts):
        printed = qarma(*command, env={"QARMA_HTTP": service.address}).stdout
        assert "flow < 75 and level > 75" in printed and "75.00000" not in printed


def test_a_search_of_a_million_rules_finds_just_those_that_match():
    conditions = [Condition(f"s{n % 50}", "value", n // 50 / 4) for n in range(20_000)]
    terms = np.random.default_rng(0).integers(0, len(conditions), (10**6, 3), np.int32)
    ones = np.ones(len(terms), np.int32)
    then = Consequent(Condition("failure", "value", 1), 10, 100, 0)
    beyond, starts = np.zeros((len(conditions), 2)), np.arange(0, terms.size + 1, 3)
    rules = RuleArrays(conditions, beyond, [then], starts, terms.ravel(), ones - 1, ones, ones)
    catalog = Catalog(Model(Summary(), rules, []), {})
    words = "When s17 is at least 12.25 and s23 is at least 3, then failure is at least 1"

    found = catalog.select(RuleFilter(words, None, False, None, None, None, None, "desc"))
    wanted = [terms % 50 == 17, terms % 50 == 23, terms // 50 == 49]
    assert found.tolist() == np.flatnonzero(np.all(np.any(wanted, axis=2), axis=0)).tolist() != []
