"""What a technician must be able to trust on the pages, in headless Chromium."""

import json
import re
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from qarma.core import backtest
from tests.support import plant
from tests.support.service import Service, Topics
from tests.support.waiting import wait_for

expect.set_options(timeout=30_000)

TOKEN = "a-token-for-the-page-tests"
ZONE, DAY = "Asia/Kolkata", 86400
PHONE = {"width": 360, "height": 740}
TREND, TREND_IN_WORDS = "slope(wear, 10m)", "of wear per minute over the last 10 minutes"


@pytest.fixture(scope="module")
def works(compiled, embedded, tmp_path_factory):
    """It has a token, a zone and two targets. Each test brings machines of its own."""
    flags = (*plant.FLAGS, "--target", "leak>=1", "--timezone", ZONE, "--derive", TREND)
    folder = tmp_path_factory.mktemp("works") / "worker"
    service = Service(Topics(embedded), folder, *flags, env={"QARMA_TOKEN": TOKEN})
    try:
        send(service.start(), [e | {"leak": e["load"] >= 90} for e in plant.readings(600)])
        service.remine()
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


@pytest.fixture
def page(browser_page):
    with browser_page(viewport=PHONE, http_credentials={"username": "", "password": TOKEN}) as page:
        yield page


def send(service, events):
    before = service.get("/status")["events"]
    service.topics.send(events)
    service.settle(before + len(events))


def read(machine, ago=0, **values):
    return {"entity": machine, "time": int(time.time()) - ago, **values}


def refresh(page):
    page.evaluate("import('/static/refresh.js').then((module) => module.refresh())")


def assert_fits(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_a_page_that_is_behind_says_so_until_it_has_caught_up(page, works):
    address, stale, title = f"{works.url}/view/fleet?q=dryer", *map(page.locator, ("#stale", "h1"))
    page.clock.install()
    page.goto(address)
    expect(title).to_contain_text("No open alerts")
    expect(stale).to_be_hidden()

    for answer, words in (
        ({"status": 502, "body": "<h1>Bad Gateway</h1>"}, "error 502"),
        ({"status": 401, "body": "{}"}, "sign in again"),
        ({"status": 200, "body": "<form>The proxy's password"}, "sign in again"),
    ):
        page.route(address, lambda route, _, answer=answer: route.fulfill(**answer))
        page.clock.fast_forward(2000)
        expect(stale).to_contain_text(words)
        page.clock.fast_forward("05:00")
        expect(stale).to_contain_text("This page is out of date: it is 5 min old.")
        page.mouse.wheel(0, 2000)
        expect(stale).to_be_in_viewport()
        assert page.title().startswith("Out of date")
        assert_fits(page)
        page.unroute(address)
        page.clock.fast_forward(2000)
        expect(stale).to_be_hidden()
    page.errors.clear()  # the proxy's statuses

    hung = []
    with page.expect_request(address):
        page.route(address, lambda route: hung.append(route), times=1)
    page.clock.fast_forward(11_000)
    expect(stale).to_contain_text(re.compile(r"it is 1\d s old.*slow to answer"))
    page.clock.fast_forward(10_000)  # it gives that one up, and asks anew
    expect(stale).to_be_hidden()

    title.select_text()
    refresh(page)
    expect(stale).to_be_hidden()  # since nothing has changed
    send(works, [read("dryer", heat=99, shake=99)])
    expect(stale).to_contain_text("while text is selected")
    expect(title).to_contain_text("No open alerts")
    assert "Out of date" in title.evaluate("h => getComputedStyle(h, '::before').content")
    page.get_by_role("searchbox").click()
    expect(title).to_have_text("1 machine has an open alert")
    expect(stale).to_be_hidden()


def test_an_old_value_shows_its_age_and_a_stray_time_is_not_charted(page, works):
    hours = [read("press", 3600 * n + 60, heat=80 + n % 7) for n in range(90, -1, -1)]
    for number, reading in enumerate(hours[:16]):
        reading["shake"] = 90.5 + number
    send(works, [*hours[:-1], read("press", -400 * DAY, heat=80), hours[-1]])
    send(works, [read("press", 9000 * DAY, heat=1)])
    send(works, [read("mill", 4 * DAY + n, heat=99, shake=71 + n) for n in (9, 0)])
    page.goto(f"{works.url}/view/entities/press")
    expect(page.locator(".readings li")).to_have_text(
        [
            "heat 86 (at least 70), now 80",
            "shake 90.5 (at least 70), last read 105.5, 3 days ago",
        ]
    )
    expect(page.locator("#strays")).to_contain_text("leaves out 2 readings dated far")
    line, box = (page.locator(f"[data-item=heat] {part}").first for part in (".series", ".axis"))
    assert line.bounding_box()["width"] > 0.9 * box.bounding_box()["width"]

    page.goto(f"{works.url}/view/fleet?q=mill")
    expect(page.locator(".readings li").first).to_contain_text("last read 99, 4 days ago")
    assert "now" not in page.inner_text("#alerts .readings >> nth=0")


def test_the_fleet_lists_every_machine_and_finds_it_in_any_case(page, works):
    names = [f"Kiln-{number}" for number in range(1, 31)]
    calm = [read(name, heat=5, shake=5) for name in [*names, "Straße 7"]]
    send(works, [*calm, read("Kiln-3", -1, heat=99, shake=99)])
    listed = page.locator("#machines .entity")
    page.goto(f"{works.url}/view/fleet")
    expect(page.locator("#machines h2")).to_contain_text("All machines")
    expect(listed).to_have_count(25)

    def search(text):
        page.get_by_role("searchbox").fill(text)
        page.keyboard.press("Enter")

    search(" kiln-")
    expect(listed).to_have_text(names[:25])
    expect(page.locator("#machines li", has_text="open alert")).to_have_text(
        re.compile(r"Kiln-3\s+open alert\s+last reading .* min ago")
    )
    assert_fits(page)
    page.locator("#machines").get_by_role("link", name="Next").click()
    expect(listed).to_have_text(names[25:])
    search("no such & thing")
    expect(page.locator("#machines h2")).to_contain_text("0 machines have “no such & thing”")
    search("STRASSE")
    listed.get_by_text("Straße 7").click()
    expect(page.locator("h1")).to_have_text("Straße 7")


def test_the_chosen_target_stays_when_its_list_is_renewed(page, works):
    def add_a_target(route):
        html = route.fetch().text()
        more = f"<option>{len(asked)}</option>"
        asked.append(route)
        route.fulfill(body=html.replace("All targets</option>", f"All targets</option>{more}"))

    asked, choice = [], page.locator("#target")
    page.goto(works.url)
    page.route(f"{works.url}/", add_a_target)
    for chosen in ("", "failure>=1", ""):
        choice.select_option(chosen)
        before = choice.inner_html()
        refresh(page)
        page.wait_for_function("(old) => target.innerHTML !== old", arg=before)
        expect(choice).to_have_value(chosen)
    page.unroute_all(behavior="wait")


def test_by_keyboard_to_the_alerts_and_along_the_readings(page, works):
    sensor = "The temperature of the outer bearing on the drive's side [°C]"
    send(works, [read("belt", 60 * n, heat=99, shake=99, **{sensor: n}) for n in range(20, 0, -1)])
    for path in ("/", "/view/fleet"):
        page.goto(works.url + path)
        for key in ("Tab", "Enter", "Tab"):
            page.keyboard.press(key)
        expect(page.locator("#alerts :focus")).to_have_count(1)
        assert_fits(page)

    page.goto(f"{works.url}/view/entities/belt")
    table = page.get_by_role("region", name="Latest readings")
    table.focus()
    page.keyboard.press("ArrowRight")
    page.wait_for_function("() => readings.scrollLeft > 0")
    table.evaluate("table => table.scrollTo(900, 0)")
    send(works, [read("belt", heat=123)])
    expect(table).to_contain_text("123")
    expect(table).to_be_focused()
    assert table.evaluate("table => table.scrollLeft") >= 900
    name = table.get_by_role("rowheader", name=sensor).bounding_box()
    assert name["x"] == table.bounding_box()["x"] and name["width"] < PHONE["width"] / 2
    assert_fits(page)


def test_values_are_rounded_times_are_local_and_a_trend_is_words(page, works):
    works.post("/rules", text=f"{TREND} <= -0.0001 -> leak >= 1", accept=True)
    worn = [read("lathe", 60 * n, wear=-0.412381 + n * 1.23456) for n in range(12, -1, -1)]
    worn[-1] |= {"heat": 69.99996, "shake": 70.00004}
    send(works, worn)
    page.goto(f"{works.url}/view/entities/lathe")
    for sensor, shown in (("wear", "-0.412"), ("heat", "69.99996"), ("shake", "70.00004")):
        row = page.locator("#readings tr", has_text=sensor)
        expect(row.locator("td").first).to_have_text(shown)
    local = datetime.fromtimestamp(worn[-1]["time"], ZoneInfo(ZONE))
    expect(page.locator("#readings th").nth(1)).to_contain_text(f"{local:%Y-%m-%d %H:%M}")
    expect(page.locator("footer")).to_have_text(f"Times are in {ZONE}.")
    expect(page.locator("figcaption").first).to_contain_text(TREND_IN_WORDS)
    for path, parts in (
        ("/view/entities/lathe", "main"),
        ("/view/fleet?q=lathe", "main"),
        ("/", "#alerts, #silent, #near, #recent, #alert-set"),
    ):
        page.goto(works.url + path)
        text = " ".join(page.locator(parts).all_inner_texts())
        assert TREND_IN_WORDS in text
        assert not re.search(r"slope\(|\bentit|\bhistor|\bitem|UTC|\dT\d", text), text


def test_a_browser_gets_pages_where_programs_get_json(page, browser_page, works):
    for path, meant in (("/view/fleet/?q=a", "/view/fleet?q=a"), ("/view/decisions//", None)):
        assert page.goto(works.url + path).ok
        assert page.url == works.url + (meant or path.rstrip("/"))
    for path in ("/view/nothing", "/view/entities/", "/entities/nobody", "//view/nothing/"):
        assert page.goto(works.url + path).status == 404
        expect(page.locator("h1")).to_have_text("Not found")
        expect(page.get_by_role("link", name="Fleet")).to_be_visible()
    page.errors.clear()

    stranger = page.context.browser.new_page(http_credentials={"username": "", "password": "no"})
    assert stranger.goto(works.url).status == 401
    expect(stranger.locator("h1")).to_have_text("This page needs the token")
    expect(stranger.locator("body")).to_have_css("max-width", "576px")
    assert ZONE not in stranger.content()

    java = "text/html, image/gif, image/jpeg, *; q=.2, */*; q=.2"
    for accepted in ("*/*", "application/json", java):
        for path, token, status in (("/status", "no", 401), ("/view/fleet/", TOKEN, 404)):
            headers = {"Accept": accepted, "Authorization": f"Bearer {token}"}
            code, _, body = works.request(path, headers=headers)
            assert code == status and list(json.loads(body)) == ["error"]


@pytest.mark.parametrize("name", [".", ".."])
def test_a_machine_named_like_a_folder_has_a_page_and_buttons(page, works, name):
    send(works, [read(name, heat=99, shake=99)])
    page.goto(f"{works.url}/view/fleet?q=.")
    page.locator("#alerts").get_by_role("link", name=name, exact=True).click()
    expect(page.locator("h1")).to_have_text(name)
    page.get_by_role("button", name="Snooze").click()
    page.get_by_role("dialog").get_by_role("button", name="Snooze").click()
    expect(page.locator("#snoozed")).to_be_visible()
    assert name in [each["entity"] for each in works.get("/snoozes")["snoozes"]]


def test_a_machine_whose_readings_are_gone_keeps_its_past_alerts(page, works):
    send(works, [read("twin", 60, heat=99, shake=99), read("twin", heat=5, shake=5)])
    own = [alert for alert in works.topics.read("alerts") if alert["entity"] == "twin"]
    works.topics.send([alert | {"entity": "sold", "id": "5" * 16} for alert in own], "alerts")
    wait_for(lambda: works.request("/view/entities/sold")[0] == 200, "its page")
    page.goto(f"{works.url}/view/entities/sold")
    expect(page.locator("#content")).to_contain_text("No reading of this machine is stored")
    expect(page.locator("#resolved li")).to_contain_text("heat is at least 70")


def test_silence_stands_above_a_calm_heading(browser_page, embedded, services, tmp_path):
    backtest(plant.readings(600), **plant.OPTIONS).alert_set.save(saved := tmp_path / "saved")
    service = services(Topics(embedded), *plant.FLAGS, "--rules", saved).start()

    def run(machine, minutes):
        return [plant.reading(machine, n, False, heat=n % 9, shake=n % 7) for n in range(minutes)]

    def list_in_order():
        return page.locator("#silent, #alerts").evaluate_all("all => all.map((each) => each.id)")

    send(service, [*run("gone", 20), *run("one", 60), *run("two", 60)])
    with browser_page(viewport=PHONE, timezone_id="Europe/Oslo") as page:
        for path in ("/view/fleet", "/"):
            page.goto(service.url + path)
            expect(page.locator("#silent")).to_contain_text("1 machine has gone silent: gone")
            expect(page.locator("h1")).to_have_text(re.compile("No open alerts, but not every"))
            assert list_in_order() == ["silent", "alerts"]
        expect(page.locator("footer")).to_contain_text(
            "--timezone Europe/Oslo", use_inner_text=True
        )
        send(service, [plant.reading("one", 60, failing=True)])
        expect(page.locator("h1")).to_have_text("1 machine has an open alert")
        expect(page.locator("#alerts").get_by_role("link", name="1 silent machine")).to_be_visible()
        assert list_in_order() == ["alerts", "silent"]
        headings = page.locator("h2").all_text_contents()
        lower = ["Latest alerts", "Intake and learning", "All mined rules"]
        assert [heading for heading in headings if heading in lower] == lower
        assert_fits(page)
