"""What a maintenance team sees and decides on the page, in headless Chromium."""

import re
from http.server import BaseHTTPRequestHandler
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import TimeoutError as PlaywrightTimeout
from playwright.sync_api import expect

from qarma.core import backtest
from tests.support import plant
from tests.support.service import Service, Topics, spread
from tests.support.web import serving

expect.set_options(timeout=30_000)

TOKEN = "a-token-for-the-page-tests"
DERIVE = "warmth = mean(heat, 3m)"
WORDS = "When heat is at least 70 and shake is at least 70, then failure is at least 1"
NOTE = '<img src=x onerror="document.title=1"> & "seal"\nreplaced'
PHONE = {"width": 360, "height": 740}


@pytest.fixture(scope="module")
def flags(compiled, tmp_path_factory):
    saved = tmp_path_factory.mktemp("saved") / "pumps.rules"
    backtest(plant.readings(1000), **plant.OPTIONS, derive=DERIVE).alert_set.save(saved)
    return (*plant.FLAGS, "--derive", DERIVE, "--rules", saved)


@pytest.fixture(scope="module")
def team(flags, embedded, tmp_path_factory):
    """A service with a token and a deployed set. Each test brings entities of its own."""
    folder = tmp_path_factory.mktemp("team") / "worker"
    service = Service(Topics(embedded), folder, *flags, env={"QARMA_TOKEN": TOKEN})
    try:
        send(service.start(), plant.readings(600))
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


@pytest.fixture
def page(browser_page):
    """At a phone's width, which no page may exceed. Nothing may come from another host."""
    credentials = {"username": "anyone", "password": TOKEN}
    with browser_page(viewport=PHONE, http_credentials=credentials) as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url))
        yield page
        assert {urlsplit(url).hostname for url in requested} == {"127.0.0.1"}


def send(service, events):
    before = service.get("/status")["events"]
    service.topics.send(events)
    service.settle(before + len(events))


def assert_sound(page):
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.locator("img").count() == 0 and "qarma" in page.title()


def decide(page, place, label):
    place.get_by_role("button", name=label, exact=True).click()
    page.get_by_role("dialog").get_by_role("button", name=label, exact=True).click()
    expect(page.get_by_role("dialog")).to_be_hidden()


def tab_to(page, target):
    for _ in range(100):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"Tab never reaches {target}")


def test_the_fleet_says_why_and_is_acknowledged_and_snoozed_by_keyboard(page, team):
    hot = [plant.reading(f"fan-{n}", n, failing=True, heat=80 - n / 4) for n in range(27)]
    send(team, [*hot, plant.reading("fan-0", 1, failing=True, heat=97)])
    page.goto(team.url)
    tops = [page.locator(part).bounding_box()["y"] for part in ("#alerts", "#alert-set", "#table")]
    assert tops == sorted(tops)
    expect(page.locator("#alert-set")).to_contain_text(WORDS)
    expect(page.locator("#welcome")).to_be_hidden()
    assert_sound(page)

    page.get_by_role("link", name="in the fleet view").click()
    page.get_by_role("searchbox").fill("FAN")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text("27 machines have an open alert")
    first = page.locator("#alerts .rows > li").first
    expect(first).to_contain_text(
        re.compile(r"fan-0\s*open for [\d,]+ days since 2026-01-05 00:00")
    )
    expect(first).to_contain_text(WORDS)
    readings = [
        re.compile(rf"^{sensor} \(at least 70\), last read {latest}, [\d,]+ days ago$")
        for sensor, latest in (("heat 80", 97), ("shake 99", 99))
    ]
    expect(first.locator(".readings li")).to_have_text(readings)

    tab_to(page, first.get_by_role("link", name="Rule:"))
    send(team, [plant.reading("fan-0", 2, failing=True, heat=98)])
    expect(first).to_contain_text("last read 98")
    expect(first.get_by_role("link", name="Rule:")).to_be_focused()
    tab_to(page, first.get_by_role("button", name="Acknowledge"))
    for key in ("Enter", "ArrowDown", "ArrowDown", "Tab"):
        page.keyboard.press(key)
    page.keyboard.type(NOTE)
    page.keyboard.press("Tab")
    page.keyboard.type("<b>Ada\n")
    expect(page.get_by_role("status")).to_contain_text("of fan-0 as a false alarm")
    expect(page.locator("h1")).to_contain_text("26 still to be seen")
    tab_to(page, first.get_by_role("button", name="Snooze"))
    page.keyboard.press("Enter")
    page.get_by_label("For how long").fill("a while")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("a snooze lasts for a duration such as")
    assert ["400" in error for error in page.errors] == [True]
    page.errors.clear()
    page.get_by_label("For how long").fill("3h")
    page.keyboard.press("Enter")
    expect(page.locator("#snoozes")).to_contain_text(re.compile(r"fan-1\s*Until .* by <b>Ada"))

    page.locator("#alerts").get_by_role("link", name="Next").click()
    expect(page.locator("#alerts .entity")).to_have_text(["fan-0", "fan-1"])
    expect(first).to_contain_text("Acknowledged as a false alarm")
    assert first.locator(".note").text_content() == NOTE
    assert_sound(page)
    (alert,) = team.get("/alerts?entity=fan-0")["open"]
    assert alert["acknowledgement"]["note"] == NOTE
    decide(page, page.locator("#snoozes"), "End the snooze")
    assert team.get("/snoozes")["snoozes"] == []
    first.get_by_role("link", name="Rule:").click()
    expect(page.locator("#feedback")).to_contain_text("0 real faults, 1 false alarm")
    page.get_by_role("link", name="Decisions").click()
    entry = page.locator("li", has_text="of fan-0 as a false alarm")
    expect(entry.locator("time")).to_have_text(re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d.* UTC$"))
    assert entry.locator(".note").text_content() == NOTE
    assert_sound(page)


def test_a_typed_rule_shows_its_record_and_its_derived_item_is_charted(page, team):
    page.goto(f"{team.url}/view/alert-set".replace("//", f"//anyone:{TOKEN}@"))
    page.get_by_label("The rule's conditions").fill("wramth >= 90")
    page.keyboard.press("Enter")
    expect(page.locator("#refusal")).to_contain_text("did you mean 'warmth'")
    assert page.get_by_role("button", name="Add this rule").count() == 0
    page.errors.clear()  # the refusal's status
    page.get_by_label("The rule's conditions").fill("warmth >= 90")
    page.keyboard.press("Enter")
    record = team.post("/rules", text="warmth >= 90")["record"]
    false_alarms = page.locator("#trial tr", has_text="False alarms").locator("td").first
    expect(false_alarms).to_have_text(str(record["fp"]))
    assert not any(rule["typed"] for rule in team.get("/alert-sets")["rules"])
    assert_sound(page)
    decide(page, page.locator("#trial"), "Add this rule")
    expect(page.locator("#content li", has_text="warmth is at least 90")).to_contain_text("typed")

    # It runs warm from minute 30 to 34, fails at 35, and is warm again from 58 on.
    heats = [96 if 30 <= minute < 35 or minute >= 58 else 12 for minute in range(62)]
    readings = [plant.reading("kiln", n, failing=False, heat=heat) for n, heat in enumerate(heats)]
    readings[35]["failure"] = 1
    send(team, readings)
    page.goto(f"{team.url}/view/entities/kiln?histories=50")
    warmth = page.locator("figure[data-item=warmth]")
    expect(page.locator("figcaption b")).to_have_text(["warmth", "heat", "shake"])
    expect(warmth).to_contain_text("is the mean of heat over the last 3 minutes")
    expect(warmth.locator(".limit")).to_have_text("≥ 90")
    expect(warmth.locator(".failure title")).to_have_text("Failure at 2026-01-05 00:35 UTC")
    expect(warmth.locator(".alert title")).to_have_text(
        [
            "Alert opened at 2026-01-05 00:32 UTC, resolved at 2026-01-05 00:35 UTC",
            "Alert opened at 2026-01-05 01:00 UTC, still open",
        ]
    )
    # The first of the 50 has a value too, since the window reads the histories before it.
    assert warmth.locator(".point").count() == 50 - 3 and warmth.locator(".fired").count() == 5
    threshold, fired = (warmth.locator(part).last.bounding_box() for part in (".bound", ".fired"))
    assert fired["y"] < threshold["y"] < warmth.locator(".point").first.bounding_box()["y"]
    assert_sound(page)
    decide(page, page.locator("#resolved"), "Acknowledge")
    expect(page.locator("#resolved")).to_contain_text("Acknowledged at")

    page.locator("#alerts").get_by_role("link", name="Rule:").click()
    decide(page, page, "Remove")
    page.reload()
    expect(page.locator("h1")).to_have_text(
        "When warmth is at least 90, then failure is at least 1"
    )


def test_no_click_is_lost_to_a_late_script_or_a_refresh(page, team):
    send(team, [plant.reading("hasty", 0, failing=True)])
    held = []
    page.route("**/refresh.js", lambda route: held.append(route))
    with page.expect_request("**/refresh.js"):
        page.goto(f"{team.url}/view/entities/hasty", wait_until="commit")
    button = page.get_by_role("button", name="Acknowledge", exact=True).first
    with pytest.raises(PlaywrightTimeout):  # nothing is drawn yet
        button.click(timeout=500)
    held[0].continue_()

    button.hover()
    page.mouse.down()
    send(team, [plant.reading("hasty", 1, failing=True)])
    page.evaluate("import('/static/refresh.js').then((module) => module.refresh())")
    page.mouse.up()
    expect(page.get_by_role("dialog")).to_be_visible()


def test_approve_pin_disable_and_roll_back(page, team):
    def overload(first):
        events = plant.readings(1200, seed=first, first=first)
        send(team, [e | {"failure": e["failure"] or e["load"] >= 85} for e in events])

    def list_in_force():
        return [rule["text"] for rule in team.get("/alert-sets")["rules"]]

    deployed = list_in_force()
    overload(600)
    team.remine()
    overload(1800)
    page.goto(team.url)
    page.get_by_role("link", name="A candidate waits for approval").click()
    shadow = team.get("/candidate")["candidate"]["targets"][0]["shadow"]
    assert shadow["candidate"]["tp"] > shadow["in_force"]["tp"] > 0
    caught = [f"{s['tp']} of {s['tp'] + s['fn']}" for s in shadow.values()]
    expect(page.locator(".shadow tr", has_text="caught").locator("td")).to_have_text(caught)
    expect(page.locator("#candidate li").first).to_contain_text("load is at least 85")
    assert_sound(page)
    assert list_in_force() == deployed
    decide(page, page.locator("#candidate"), "Approve")
    expect(page.locator("h1")).to_have_text("Alert set 2 is in force")
    expect(page.locator("#candidate")).to_be_hidden()

    learned = page.locator("#content li", has_text="load is at least 85")
    decide(page, learned, "Pin")
    decide(page, page.locator("#sets"), "Roll back")
    expect(page.locator("h1")).to_have_text("Alert set 1 is in force")
    assert list_in_force() == [*deployed, "load >= 85 -> failure >= 1"]
    decide(page, learned, "Disable")
    expect(page.locator("#disabled")).to_contain_text("load is at least 85")
    assert list_in_force() == deployed
    decide(page, page.locator("#disabled"), "Enable")
    expect(page.locator("#disabled")).to_be_hidden()
    page.get_by_role("link", name="Decisions").click()
    for number, verb in enumerate(["Enabled", "Disabled", "Rolled back", "Pinned", "Approved"]):
        expect(page.locator("#content li").nth(number)).to_contain_text(verb)


def test_neither_another_site_nor_a_stranger_can_decide(page, team):
    action = f"{team.url}/entities/pump-1/snooze"

    class OtherSite(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()
            form = f'<form method="post" action="{action}"><button name="for" value="8h">Win'
            self.wfile.write(form.encode())

    before = team.get("/decisions")["total"]
    page.goto(team.url)  # the browser now knows the token
    with serving(OtherSite) as other:
        page.goto(other.url)
        options = {"method": "POST", "body": '{"for": "8h"}', "credentials": "include"}
        for more in ({"mode": "no-cors"}, {"headers": {"Content-Type": "application/json"}}):
            page.evaluate("([u, o]) => fetch(u, o).catch(() => {})", [action, options | more])
        page.get_by_role("button").click()
        expect(page.locator("body")).to_contain_text("requests from other sites are refused")
    page.errors.clear()
    for path in ("fleet", "alert-set", "new-rule?text=heat>=1", "decisions", "entities/pump-1"):
        assert team.request(f"/view/{path}", headers={})[0] == 401
    assert team.get("/decisions")["total"] == before


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("fleet?offset=x", 400, "offset must be a whole number"),
        ("entities/pump-1?histories=7", 400, "must be one of 50, 200"),
        ("entities/nobody", 404, "no reading of this machine"),
        ("rules/0123456789abcdef", 404, "no rule has the id"),
        ("decisions?offset=9999", 200, "None of"),
    ],
)
def test_mistakes_are_explained(team, path, status, words):
    code, headers, body = team.request(f"/view/{path}")
    assert (code, headers.get_content_type()) == (status, "text/html") and words in body.decode()


def test_the_alert_of_a_machine_that_is_gone_is_closed(page, team):
    send(team, [plant.reading("scrapped", 0, failing=True)])
    page.goto(f"{team.url}/view/entities/scrapped")
    assert_sound(page)
    decide(page, page.locator("#alerts"), "Close")
    expect(page.locator("#alerts")).to_contain_text("It has no open alert.")
    expect(page.locator("#resolved")).to_contain_text(", closed")
    assert team.get("/decisions")["decisions"][0]["action"] == "close"


def test_silent_sensors_and_a_slipping_rule_on_two_workers(page, flags, topics, services):
    workers = [services(topics, *flags).start(ready=False) for _ in range(2)]
    spread(workers)
    send(workers[0], plant.readings(400))
    page.goto(workers[1].url)
    expect(page.locator("#alert-set")).to_contain_text("Live: no outcome yet")  # it learned these
    expect(page.locator("#silent")).to_be_hidden()

    later = [e for e in plant.readings(1200, 1, 400) if e["entity"] != "pump-4"]
    for event in later:
        event["failure"] = False
        if event["entity"] == "pump-3":
            del event["shake"]
    topics.send([{"rules": [{}], "entity": 5}], "alerts")  # somebody else's message
    send(workers[0], [*later, *(plant.reading(f"fan-{n}", 79, failing=True) for n in range(12))])
    notes = page.locator("#silent")
    expect(notes).to_contain_text(re.compile(r"shake has gone silent on 1 machine.*pump-3 \(last"))
    expect(notes).to_contain_text(re.compile("1 machine has gone silent.*pump-4"))
    expect(notes).to_contain_text(re.compile(r"fallen to [\d.]+%, well below its record of 100%"))
    total = workers[0].get("/alerts")["open_total"]
    expect(page.locator("h1")).to_have_text(f"{total} machines have an open alert")
    assert_sound(page)
    notes.get_by_role("link", name="pump-3").click()
    expect(page.locator("#content")).to_contain_text("shake has gone silent (last at 2026-01-05")
    decide(page, page.locator("#content .heading"), "Snooze")
    expect(page.locator("#content")).not_to_contain_text("silent")
    page.goto(f"{workers[1].url}/view/fleet?q=PUMP")
    expect(page.locator("#machines .entity")).to_have_text([f"pump-{n}" for n in range(20)])


def test_the_record_is_corrected_with_buttons_and_a_stuck_sensor_shows(team, page):
    noisy = [plant.reading("mended", minute, False, heat=minute * 7 % 30) for minute in range(40)]
    send(team, noisy + [plant.reading("mended", minute, False) for minute in range(40, 55)])
    page.clock.install()
    page.goto(f"{team.url}/view/entities/mended")
    expect(page.locator("#content")).to_contain_text("heat is stuck (since 2026-01-05 00:40 UTC)")
    expect(page.locator("#content .notice a").first).to_contain_text("heat is at least 70")
    record, dialog = page.locator("#record"), page.get_by_role("dialog")

    def answer(label, **fields):
        record.get_by_role("button", name=label).click()
        for name, value in fields.items():
            dialog.locator(f"fieldset:enabled [name={name}]").fill(value)
        dialog.get_by_role("button", name=label).click()

    answer("Record a failure", at="2026-01-05 00:20")
    expect(record).to_contain_text("Failure at 2026-01-05 00:20 UTC")
    assert_sound(page)
    decide(page, record, "Withdraw")
    expect(record).to_contain_text("hold no failure")
    answer("Exclude a period", until="2020-01-01")
    expect(dialog).to_contain_text("cannot end before it starts")
    assert ["400" in error for error in page.errors] == [True]
    page.errors.clear()
    page.keyboard.press("Escape")
    answer("Exclude a period", **{"from": "2026-01-05", "until": "2026-01-06"})
    expect(dialog).to_be_hidden()

    def answer_late(route):  # a refresh falls due when the entity is already gone
        response = route.fetch()
        page.on("request", lambda request: asked_later.append(request.url))
        page.clock.fast_forward(3000)
        route.fulfill(response=response)

    asked_later = []
    page.route("**/forget", answer_late)
    answer("Forget", confirm="mended")
    expect(page.locator("#content li").first).to_contain_text("Forgot mended")
    assert asked_later and not any("mended" in url for url in asked_later)
    team.get("/entities/mended", status=404)
    decide(page, page.locator("#content li", has_text="Excluded mended"), "Undo")
    expect(page.locator("#content li").first).to_contain_text("which excluded mended from")
    assert_sound(page)
