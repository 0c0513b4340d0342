"""Several people decide on the page at once, in headless Chromium."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from qarma.core import backtest
from tests.support import plant
from tests.support.commands import qarma
from tests.support.service import Service, Topics, spread
from tests.support.waiting import wait_for

expect.set_options(timeout=30_000)

ZONE = "Europe/Berlin"
LOCAL_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d(:\d\d)? CES?T"
HOT = "heat >= 70 and shake >= 70"


@pytest.fixture(scope="module")
def flags(compiled, tmp_path_factory):
    saved = tmp_path_factory.mktemp("saved") / "pumps.rules"
    backtest(plant.readings(1000), **plant.OPTIONS).alert_set.save(saved)
    return (*plant.FLAGS, "--timezone", ZONE, "--rules", saved)


@pytest.fixture(scope="module")
def team(flags, embedded, tmp_path_factory):
    """Set 1 is in force, and a candidate adds `load >= 85`. Each test leaves it so."""
    service = Service(Topics(embedded), tmp_path_factory.mktemp("team") / "worker", *flags)
    events = [e | {"failure": e["failure"] or e["load"] >= 85} for e in plant.readings(1200)]
    try:
        service.start().topics.send(events)
        service.remine()
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


@pytest.fixture(scope="module")
def page(browser_page):
    with browser_page() as page:
        yield page
        # The browser logs each refusal.
        page.errors[:] = [e for e in page.errors if "responded with a status" not in str(e)]


def raise_alert(service, name, **values):
    service.topics.send([plant.reading(name, 59, failing=not values, **values)])
    (alert,) = wait_for(lambda: service.get(f"/alerts?entity={name}")["open"], "the alert")
    return alert


def open_dialog(page, place, label, note="", by=""):
    place.get_by_role("button", name=label, exact=True).first.click()
    dialog = page.get_by_role("dialog")
    dialog.locator("[name=note]").fill(note)
    dialog.locator("[name=by]").fill(by)
    return dialog


def confirm(page):
    page.locator("#confirm").click()
    expect(page.get_by_role("dialog")).to_be_hidden()


def assert_refused(page, service, other):
    """Confirming shows the other decision, and leaves it the latest."""
    page.locator("#confirm").click()
    refusal = page.get_by_role("dialog").get_by_role("alert")
    verb = other["summary"].split()[0]
    expect(refusal).to_contain_text(re.compile(f"not saved: at {LOCAL_TIME}, {other['by']} {verb}"))
    expect(refusal).to_contain_text(other["note"])
    assert service.get("/decisions")["decisions"][0] == other
    page.keyboard.press("Escape")


def list_in_force(service):
    return {r["text"].split(" -> ")[0]: r for r in service.get("/alert-sets")["rules"]}


def list_findings(service, name):
    (alert,) = service.get(f"/alerts?entity={name}")["open"]
    return [(f["outcome"], f["by"], f["note"]) for f in alert["acknowledgement"]["findings"]]


def test_a_pin_does_not_undo_what_was_disabled_meanwhile(page, team):
    rule = f"/rules/{list_in_force(team)[HOT]['id']}"
    page.goto(f"{team.url}/view{rule}")
    open_dialog(page, page, "Pin")
    other = team.post(f"{rule}/disable", by="Ann", note="a loose sensor")
    expect(page.locator("#content button")).to_have_text(["Enable"])  # behind the dialog
    assert_refused(page, team, other)

    open_dialog(page, page, "Enable")
    team.post("/entities/unrelated/snooze", **{"for": "1h"})
    confirm(page)
    expect(page.get_by_role("button", name="Pin")).to_be_focused()
    assert not list_in_force(team)[HOT]["pinned"]

    page.goto(f"{team.url}/view/new-rule?text={HOT}")
    open_dialog(page, page, "Add this rule")
    assert_refused(page, team, team.post(f"{rule}/disable", by="Ann", note="loose again"))
    team.post(f"{rule}/enable")


def test_the_focus_follows_a_button_that_changes_after_its_dialog_has_closed(page, team):
    rule = f"/rules/{list_in_force(team)[HOT]['id']}"
    page.goto(address := f"{team.url}/view{rule}")
    page.route(address, lambda route: route.fulfill(status=503))
    open_dialog(page, page, "Pin")
    confirm(page)
    expect(page.get_by_role("button", name="Pin", exact=True)).to_be_focused()
    page.unroute(address)
    expect(page.get_by_role("button", name="Unpin")).to_be_focused()
    team.post(f"{rule}/unpin")


def test_neither_an_approval_nor_a_rollback_undoes_the_other(page, team):
    page.goto(f"{team.url}/view/alert-set")
    dialog = open_dialog(page, page, "Approve")
    expect(dialog).to_contain_text(re.compile(r"Will start to alert:\s*When load is at least 85"))
    approved = team.post("/candidate/approve")["set"]
    assert_refused(page, team, team.post("/alert-sets/rollback", set=1, by="Bo", note="too noisy"))

    page.reload()
    open_dialog(page, page, "Roll back")
    assert_refused(page, team, team.post("/candidate/approve", by="Bo", note="fine after all"))
    page.reload()
    dialog = open_dialog(page, page.locator("#sets li", has_text="Set 1"), "Roll back")
    expect(dialog).to_contain_text(re.compile(r"Will stop alerting:\s*When load is at least 85"))
    confirm(page)
    assert team.get("/alert-sets")["in_force"] == 1 < approved


def test_answers_to_an_alert_conflict_and_the_note_is_kept(page, team):
    path = f"/alerts/{raise_alert(team, 'disputed')['id']}"
    page.goto(f"{team.url}/view/entities/disputed")
    open_dialog(page, page, "Acknowledge", note="looks fine").get_by_label("A false alarm").check()
    other = team.post(f"{path}/acknowledge", outcome="real_fault", by="Ann", note="worn bearing")
    assert_refused(page, team, other)
    page.get_by_role("button", name="Change the outcome").click()
    expect(page.locator("[name=note]")).to_have_value("looks fine")
    page.keyboard.press("Escape")

    open_dialog(page, page, "Close")
    assert_refused(page, team, team.post(f"{path}/acknowledge", by="Ann", note="on my way"))
    snooze = "/entities/disputed/snooze"
    open_dialog(page, page, "Snooze")
    assert_refused(page, team, team.post(snooze, by="Bo", note="repair", **{"for": "3d"}))
    with page.expect_response("**/decisions?limit=0"):
        open_dialog(page, page, "End the snooze")
    assert_refused(page, team, team.post(snooze, by="Bo", note="longer", **{"for": "9d"}))


def test_a_typed_rule_alerts_again_once_it_is_enabled(page, team):
    page.goto(f"{team.url}/view/new-rule?text=shake>=500")
    open_dialog(page, page, "Add this rule").locator("#confirm").click()
    expect(page.locator("#said")).to_contain_text("Done: added")
    expect(page.locator("#content")).to_be_focused()
    row = page.locator("#content li", has_text="shake is at least 500")
    expect(open_dialog(page, row, "Disable")).to_contain_text("It will stop alerting.")
    confirm(page)
    expect(page.locator("#disabled")).to_contain_text("When shake is at least 500")
    dialog = open_dialog(page, page.locator("#disabled"), "Enable")
    expect(dialog).to_contain_text("It will alert again.")
    confirm(page)
    expect(row).to_contain_text("typed")
    expect(page.locator("#content")).to_be_focused()  # the button's section is gone
    (rule,) = raise_alert(team, "shaken", shake=500)["rules"]
    assert rule["text"].startswith("shake >= 500")
    expect(open_dialog(page, row, "Remove")).to_contain_text("It will stop alerting.")
    confirm(page)
    page.goto(f"{team.url}/view/decisions")
    expect(page.locator("#content li").nth(1)).to_contain_text("Enabled the rule When shake is")


def test_each_finding_keeps_its_author_and_an_outcome_is_cleared(page, team):
    alert = raise_alert(team, "answered")
    path, rule = f"/alerts/{alert['id']}/acknowledge", f"/rules/{alert['rules'][0]['id']}"
    before = team.get(rule)["feedback"]
    team.post(path, outcome="false_alarm", by="Ann", note="a loose sensor")
    page.goto(f"{team.url}/view/entities/answered")
    open_dialog(page, page, "Change the outcome", by="Bo").get_by_label("A real fault").check()
    confirm(page)
    expect(page.get_by_role("button", name="Change the outcome")).to_be_focused()
    dialog = open_dialog(page, page, "Change the outcome", note="not opened yet")
    dialog.get_by_label("clear the outcome").check()
    confirm(page)
    expect(page.locator("#alerts .seen")).to_have_text(
        [
            re.compile(f"as a false alarm at {LOCAL_TIME} by Ann: a loose sensor$"),
            re.compile(f"as a real fault at {LOCAL_TIME} by Bo$"),
            re.compile(f"Outcome cleared at {LOCAL_TIME}: not opened yet$"),
        ]
    )
    unanswered = before | {"acknowledged": before["acknowledged"] + 1}
    assert team.get(rule)["feedback"] == unanswered

    team.post(path, outcome="real_fault")
    said = qarma("acknowledge", alert["id"], "--outcome", "unknown", "--http", team.address).stdout
    assert "cleared the outcome" in said and team.get(rule)["feedback"] == unanswered


def test_a_dialog_says_what_will_really_change(page, team):
    (alike, *_) = (
        rule
        for rule in team.rules()
        if [each["item"] for each in rule["if"]] == ["load"] and rule["if"][0].get("min") != 85
    )
    page.goto(f"{team.url}/view/rules/{alike['id']}")
    dialog = open_dialog(page, page, "Disable")
    expect(dialog).to_contain_text("The candidate that waits for approval will be withdrawn")
    expect(dialog).to_contain_text(re.compile(r"will lose what resembles it:\s*When load .* 85"))
    assert team.get("/status")["candidate"]
    confirm(page)
    assert team.get("/status")["candidate"] is None
    dialog = open_dialog(page, page, "Enable")
    expect(dialog).to_contain_text("It will not alert for now")
    expect(dialog).to_contain_text("will wait for approval")
    confirm(page)
    assert team.get("/status")["candidate"]

    twin = team.post("/rules", text=HOT, accept=True)["rule"]
    page.goto(f"{team.url}/view/rules/{twin['id']}")
    expect(open_dialog(page, page, "Remove")).to_contain_text("It will keep alerting, because")
    confirm(page)
    assert not list_in_force(team)[HOT]["typed"]
    expect(open_dialog(page, page, "Disable")).to_contain_text("No rule will be left to warn")
    page.keyboard.press("Escape")


def test_dialogs_that_are_confirmed_while_another_is_saving_are_all_saved(page, team):
    raise_alert(team, "hurried")
    page.goto(f"{team.url}/view/entities/hurried")
    held = []
    page.route("**/acknowledge", lambda route: held.append(route), times=1)
    for label, note in (("Acknowledge", "first"), ("Acknowledge", "second"), ("Snooze", "third")):
        open_dialog(page, page, label, note).locator("#confirm").click()
        page.keyboard.press("Escape")
    dialog = open_dialog(page, page, "Close", "still typing")
    held[0].continue_()
    expect(page.locator("#alerts .seen")).to_have_count(2)
    assert list_findings(team, "hurried") == [(None, "", "first"), (None, "", "second")]
    snoozes = team.get("/snoozes")["snoozes"]
    assert [each["note"] for each in snoozes if each["entity"] == "hurried"] == ["third"]
    expect(dialog.locator("[name=note]")).to_have_value("still typing")
    confirm(page)
    assert team.get("/alerts?entity=hurried")["open"] == []


def test_a_proxys_answer_is_explained_and_nothing_typed_is_lost(page, team):
    raise_alert(team, "proxied")
    page.goto(f"{team.url}/view/entities/proxied")
    held = []
    page.route("**/acknowledge", lambda route: held.append(route), times=3)
    dialog = open_dialog(page, page, "Acknowledge", "a long story", "Ann")
    dialog.get_by_label("A real fault").check()
    for status, words in ((502, "status 502. Look at"), (401, "signed in"), (200, "status 200")):
        with page.expect_request("**/acknowledge"):
            page.locator("#confirm").click()
        page.keyboard.press("Escape")
        expect(dialog).to_be_hidden()
        held.pop().fulfill(status=status, content_type="text/html", body="<h1>nginx</h1>")
        expect(dialog.get_by_role("alert")).to_contain_text(words)
    confirm(page)
    assert list_findings(team, "proxied") == [("real_fault", "Ann", "a long story")]


def test_a_snooze_lasts_as_long_as_people_write(page, team):
    def measure():
        (own,) = [each for each in team.get("/snoozes")["snoozes"] if each["entity"] == "pump-3"]
        until = datetime.fromisoformat(own["until"])
        return round((until - datetime.fromisoformat(own["time"])).total_seconds() / 60), until

    page.goto(f"{team.url}/view/entities/pump-3")
    dialog = open_dialog(page, page, "Snooze")
    dialog.get_by_label("For how long").fill("3M")
    page.keyboard.press("Enter")
    expect(dialog.get_by_role("alert")).to_contain_text("does 3M mean minutes or months?")
    dialog.get_by_label("For how long").fill("2 days")
    confirm(page)
    minutes, until = measure()
    assert minutes == 2 * 24 * 60
    local = f"pump-3 until {until.astimezone(ZoneInfo(ZONE)):%Y-%m-%d %H:%M}"
    expect(page.locator("#said")).to_contain_text(local)
    expect(page.get_by_role("button", name="End the snooze")).to_be_focused()
    page.goto(f"{team.url}/view/decisions")
    expect(page.locator("#content li").first).to_contain_text(local)

    command = ("snooze", "pump-3", "--http", team.address, "--for")
    assert "minutes or months?" in qarma(*command, "3M", status=2).stderr
    qarma(*command, "1h30m")
    assert measure()[0] == 90


def test_two_workers_agree_on_which_of_two_decisions_came_first(page, flags, topics, services):
    workers = one, two = [services(topics, *flags).start(ready=False) for _ in range(2)]
    spread(workers)
    path = f"/alerts/{raise_alert(one, 'torn')['id']}/acknowledge"
    page.goto(f"{one.url}/view/entities/torn")
    open_dialog(page, page, "Acknowledge")
    assert_refused(page, one, two.post(path, outcome="real_fault", by="Ann", note="worn bearing"))
    page.goto("about:blank")

    def race(*attempts):
        seen = one.get("/decisions")["total"]

        def attempt(worker, path, fields):
            return worker.request(path, "POST", body=json.dumps(fields | {"seen": seen}).encode())

        with ThreadPoolExecutor() as pool:
            answers = pool.map(attempt, workers, *zip(*attempts, strict=True))
        (won, saved), (lost, refusal) = sorted((code, json.loads(b)) for code, _, b in answers)
        assert (won, lost) == (200, 409) and saved["summary"] in refusal["error"]
        return saved

    rule = f"/rules/{list_in_force(one)[HOT]['id']}"
    winners = [race((f"{rule}/pin", {}), (f"{rule}/disable", {}))]

    # Go on until both have passed their worker's check, so that only the log can tell them apart.
    def count_stored():
        return sum(b"acknowledge" in each.value for each in topics.messages("settings"))

    def is_settled_by_the_log():
        winners.append(race((path, {"by": "Ann"}), (path, {"by": "Bo"})))
        return count_stored() > len(winners)

    wait_for(is_settled_by_the_log, "two decisions at the same instant")
    paths = ("/decisions", "/alert-sets")
    before = [one.get(path) for path in paths]
    assert before[0]["decisions"][: len(winners)] == winners[::-1]
    assert [two.get(path) for path in paths] == before
    for worker in workers:
        worker.stop()
    shutil.rmtree(one.folder)
    one.start()
    assert [one.get(path) for path in paths] == before
