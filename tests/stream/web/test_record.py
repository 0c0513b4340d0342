"""Past alerts and the month's record, as a technician and a manager find them."""

import csv
import io
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from tests.support.service import Service, Topics
from tests.support.waiting import wait_for

expect.set_options(timeout=30_000)

# The live readings of a test must lie in one month.
ZONE = next(
    name
    for name in ("Asia/Tokyo", "America/Lima")
    if len({datetime.fromtimestamp(time.time() + s, ZoneInfo(name)).month for s in (-4e3, 1e4)}) < 2
)
FLAGS = ("--target", "failure", "--horizon", "1h", "--lead", "2m", "--timezone", ZONE)
FORMULA = '=HYPERLINK("x");@b'


def local(*parts):
    return datetime(*parts, tzinfo=ZoneInfo(ZONE)).timestamp()


def read(machine, moment, heat=5):
    return {"entity": machine, "time": moment, "heat": heat}


def fail(machine, moment):
    return {"entity": machine, "time": moment, "failure": True}


def flap(machine, start, count):
    return [read(machine, start + 60 * n, 5 if n % 2 else 99) for n in range(2 * count)]


def send(service, events):
    before = service.get("/status")["events"]
    service.topics.send(events)
    service.settle(before + len(events))


def add_rule(service, text="heat >= 90"):
    service.post("/rules", text=text, accept=True)


def download(service, month=""):
    status, headers, body = service.request(f"/record.csv{month and '?month='}{month}")
    assert status == 200 and f"filename=record-{month}" in headers["Content-Disposition"], body
    return list(csv.DictReader(io.StringIO(body.decode("utf-8-sig"), newline="")))


def pick(rows, kind, *columns):
    return [tuple(row[name] for name in columns) for row in rows if row["kind"] == kind]


def sent_for(service, machine):
    return [own for own in service.topics.read("alerts") if own.get("entity") == machine]


def assert_fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.fixture(scope="module")
def plant(compiled, embedded, tmp_path_factory):
    """Each test brings machines and months of its own."""
    service = Service(Topics(embedded), tmp_path_factory.mktemp("record") / "worker", *FLAGS)
    try:
        trained = local(2025, 1, 10, 12)
        send(service.start(), [read("early", trained, 99), fail("early", trained + 600)])
        loaded = time.time()
        wait_for(lambda: time.time() > loaded + 1, "the next second, as decisions have whole ones")
        add_rule(service)
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


def test_all_past_alerts_are_listed_in_pages_and_can_be_answered(plant, browser_page):
    send(plant, flap("fan", local(2025, 3, 5, 8), 60))
    first, second = sent_for(plant, "fan")[0:3:2]
    plant.post(f"/alerts/{first['id']}/acknowledge", note="loose belt", by="Ana")
    send(plant, flap("other", local(2025, 4, 5, 8), 550))
    with browser_page() as page:
        page.goto(f"{plant.url}/view/entities/fan?histories=1000")
        past = page.locator("#resolved")
        expect(past).to_contain_text("1 to 25 of 60")
        expect(past.locator("li").first).to_contain_text("2025-03-05 09:58")
        past.get_by_role("link", name="Older").click()
        expect(past).to_contain_text("26 to 50 of 60")
        expect(page.locator("#chart figure").first.locator("rect.alert")).to_have_count(60)
        past.get_by_role("link", name="Older").click()
        expect(past.locator("li")).to_have_count(10)
        expect(past.locator("li").last).to_contain_text("by Ana: loose belt")
        assert "histories=1000" in page.url

        past.locator("li").nth(8).get_by_role("button", name="Acknowledge").click()
        page.get_by_label("A false alarm").check()
        page.get_by_role("dialog").get_by_role("button", name="Acknowledge").click()
        expect(past.locator("li").nth(8)).to_contain_text("false alarm")
        assert plant.get("/decisions")["decisions"][0]["alert"] == second["id"]
        assert_fits_a_phone(page)
        page.goto(f"{plant.url}/view/entities/fan?offset=9999")
        expect(past).to_contain_text("51 to 60 of 60")

    plant.post("/entities/other/forget", confirm="other")
    wait_for(lambda: not pick(download(plant, "2025-04"), "alert", "machine"), "their erasure")
    assert len(pick(download(plant, "2025-03"), "alert", "machine")) == 60


def test_a_manager_reads_the_month(plant, browser_page):
    now = int(time.time()) - 10
    events = [read("warned", now - 600, 99), fail("warned", now)]
    events += [read("missed", now - 600), fail("missed", now)]
    events += [read("sudden", now - 600), read("sudden", now - 60, 99), fail("sudden", now)]
    events += [fail("unread", now), read("mistake", now - 600), fail("mistake", now)]
    events += [read("told", now - 600), *flap(FORMULA, now - 900, 3)]
    send(plant, events)
    plant.post("/entities/mistake/withdraw")
    plant.post("/entities/told/record-failure", at=str(now))
    (warned,), noisy = sent_for(plant, "warned"), sent_for(plant, FORMULA)[::2]
    plant.post(f"/alerts/{warned['id']}/acknowledge", outcome="real_fault", by="Zoë")
    plant.post(f"/alerts/{noisy[0]['id']}/acknowledge", note="+1", by="-Bo")
    plant.post(f"/alerts/{noisy[1]['id']}/acknowledge", note="looks odd", by="Ana")
    plant.post(f"/alerts/{noisy[1]['id']}/acknowledge", outcome="false_alarm", note="ok", by="Cy")

    with browser_page() as page:
        page.goto(f"{plant.url}/")
        page.get_by_role("link", name="Month's record").click()
        summary = page.locator("#summary")
        page.wait_for_url("**/view/record?month=*")  # so that it stays on that month
        expect(summary).to_contain_text("5 alerts on 3 machines")
        expect(summary).to_contain_text("answered 3, and found 1 real fault and 1 false alarm")
        expect(summary).to_contain_text("Of 5 failures, 1 had an alert in time, and 3 were missed")
        expect(summary.locator(".notice")).to_have_count(0)
        expect(page.locator("#waits")).to_contain_text("Half of the answers came within")
        unwarned = page.locator("#missed li")
        expect(unwarned.filter(has_text="sudden")).to_contain_text("less than 2 min before it")
        expect(unwarned.last).to_contain_text("unread")
        expect(unwarned.last).to_contain_text("Cannot be judged. No reading")
        noisiest = page.locator("#noisy-machines tr").nth(1).locator("td")
        expect(noisiest).to_have_text([FORMULA, "3", "0", "1", "1"])
        expect(page.locator("#noisy-rules")).to_contain_text("heat is at least 90")
        with page.expect_download() as started:
            page.get_by_role("link", name="Download as CSV").click()
        month = datetime.now(ZoneInfo(ZONE)).strftime("%Y-%m")
        assert started.value.suggested_filename == f"record-{month}.csv"
        assert_fits_a_phone(page)

        page.get_by_label("Month").select_option(label="January 2025")
        page.get_by_role("button", name="Show").click()
        expect(summary).to_contain_text("No alert is on record")
        expect(unwarned).to_contain_text(["No alert rule was in force yet"])

    rows, safe = download(plant), "'=HYPERLINK(\"x\");'@b"
    assert pick(rows, "month", "alerts", "unanswered") == [("5", "2")]
    assert dict(pick(rows, "failure", "machine", "result")) == {
        **dict.fromkeys(["missed", "sudden", "told"], "missed"),
        **{"warned": "caught", "unread": "not judged"},
    }
    assert pick(rows, "alert", "machine", "result", "by", "note")[:4] == [
        (safe, "seen", "'-Bo", "'+1"),
        (safe, "false alarm", "Ana, Cy", "Ana: looks odd | Cy: ok"),
        (safe, "not answered", "", ""),
        ("warned", "real fault", "Zoë", ""),
    ]
    assert 0 <= float(pick(rows, "alert", "minutes_to_answer")[0][0]) < 5
    assert pick(rows, "machine", "machine", "alerts")[0] == (safe, "3")
    for path in ("/record.csv", "/view/record"):
        status, _, body = plant.request(f"{path}?month=2025-13")
        assert status == 400 and b"such as 2026-03" in body


def test_months_are_local_and_old_readings_warn_nobody(plant):
    midnight = local(2025, 7, 1)
    events = [read("old", midnight + 60 * minute, 99) for minute in (-200, -100, -10)]
    events += [fail("old", midnight + 600), read("calm", midnight), fail("calm", midnight + 600)]
    send(plant, [*events, read("new", midnight, 99), read("cycles", 7, 99), read("cycles", 8)])
    june = download(plant, "2025-06")
    assert pick(june, "alert", "machine", "time") == [("old", "2025-06-30 20:40:00")]
    assert "1 alert came from old readings" in pick(june, "limit", "remark")[0][0]

    def judge():
        return dict(pick(download(plant, "2025-07"), "failure", "machine", "result"))

    assert wait_for(judge, "the failures") == {"old": "caught afterwards", "calm": "missed"}
    assert pick(download(plant, "2025-07"), "alert", "machine") == [("new",)]
    rows = download(plant)
    assert ("cycles", "7", "8") in pick(rows, "alert", "machine", "time", "ended")
    assert "have no date" in pick(rows, "limit", "remark")[0][0]
    plant.post("/entities/cycles/forget", confirm="cycles")
    wait_for(lambda: ("cycles",) not in pick(download(plant), "alert", "machine"), "its erasure")


def test_the_record_outlasts_its_topic_and_a_new_folder_says_what_it_lacks(topics, services):
    topics.create("alerts", 3)
    flags, start = (*FLAGS, "--retain", "900d"), int(time.time()) - 3000
    service = services(topics, *flags).start()
    add_rule(service)
    send(service, [event for name in "abcdef" for event in flap(name, start, 2)])
    sent = topics.read("alerts")
    topics.send([*sent, b"not ours", {"id": 1}, None], "alerts")

    def count(worker):
        return int(pick(download(worker), "month", "alerts")[0][0])

    wait_for(lambda: count(service) == 12, "all alerts")
    topics.age_out("alerts")
    service.post(f"/alerts/{sent[0]['id']}/acknowledge", outcome="false_alarm")
    assert count(service) == 12 and not pick(download(service), "limit", "remark")

    # The new topic has grown beyond the old position, so only its content shows that it is new.
    service.stop()
    with topics.admin() as admin:
        admin.delete_topics([topics.name("alerts")])
    wait_for(lambda: topics.name("alerts") not in topics.names(), "the deletion")
    topics.create("alerts", 3)
    for number in range(3):
        anew = [sent[0] | {"id": f"{number}{n:015}"} for n in range(60)]
        topics.send(anew, "alerts", partition=number)
    service.start()
    wait_for(lambda: count(service) == 192, "the new topic's alerts")
    assert "may be missing" in pick(download(service), "limit", "remark")[-1][0]
    page = service.request(f"/view/entities/{sent[0]['entity']}")[2].decode()
    assert "its end is not on record" in page
    assert "kept for only 900 days" in pick(download(service, "2020-01"), "limit", "remark")[-1][0]

    service.stop()
    topics.age_out("alerts")
    fresh = services(topics, *flags).start()

    def list_limits():
        return " ".join(remark for (remark,) in pick(download(fresh), "limit", "remark"))

    wait_for(lambda: "This record begins at" in list_limits(), "the limit")
    assert count(fresh) == 0


def test_without_a_horizon_a_failure_is_caught_on_its_own_reading(site):
    failed = [event["failure"] for event in site.events]
    remarks = [remark for (remark,) in pick(download(site, "2026-01"), "failure", "remark")]
    assert len(remarks) == sum(failed)
    assert sum("No alert rule was in force yet" in own for own in remarks) == sum(failed[:600])
    assert sum("only when its readings came" in own for own in remarks) == sum(failed[600:])
    page = site.request("/view/record?month=2026-01&offset=25")[2].decode()
    assert "26 to 37 of 37" in page and "<img" not in page


def test_without_a_target_it_does_not_claim_that_nothing_was_missed(embedded, services):
    page = services(Topics(embedded)).start().request("/view/record")[2].decode()
    assert "cannot say what it missed" in page and "No alert is on record" in page
