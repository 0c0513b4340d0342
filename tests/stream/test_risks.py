"""The machine to visit first: in alerts, the API, the status and the page."""

import json
import time

from tests.support import plant, wearing
from tests.support.commands import qarma, write_events
from tests.support.destinations import receiving, sequence
from tests.support.service import Topics, spread
from tests.support.waiting import wait_for
from tests.support.wearing import FLAGS, HOUR, START

PAST = wearing.readings().to_dict("records")
NOW = int(time.time() - START) // HOUR


def send(service, hour, **heats):
    before = service.get("/status")["events"]
    service.topics.send([wearing.reading(name, NOW + hour, heat) for name, heat in heats.items()])
    service.settle(before + len(heats))


def test_the_fleet_is_sorted_by_risk_on_two_workers(topics, services, tmp_path, browser_page):
    past, saved = write_events(tmp_path / "past", PAST), tmp_path / "saved"
    qarma("backtest", past, "--test", past, *FLAGS, "--save", saved)
    first = services(topics, *FLAGS, "--rules", saved).start()
    second = services(topics, *FLAGS).start()
    spread([first, second])
    send(first, -3, marginal=85, calm=60, close=82, closer=83)
    send(first, -2, worse=88, hot=99, hottest=120)
    sent = {alert["entity"]: alert for alert in topics.read("alerts")}
    assert sent["marginal"]["risk"] < sent["worse"]["risk"] < sent["hottest"]["risk"] < 1

    def list_order(service):
        found = service.get("/alerts?sort=risk")
        return [[own["entity"] for own in found[part]] for part in ("open", "near")]

    expected = [["hottest", "hot", "worse", "marginal"], ["closer", "close"]]
    assert list_order(first) == list_order(second) == expected
    status = qarma("status", "--http", first.address).stdout
    assert status.index("hottest") < status.index("marginal") < status.index("2 entities are close")
    assert "more than 9 in 10 such cases failed within 12 hours; likely within" in status

    with browser_page() as page:
        page.goto(f"{second.url}/view/fleet")
        assert page.locator("#alerts .entity").all_inner_texts() == expected[0]
        assert page.locator("#near .entity").all_inner_texts() == expected[1]
        assert "in 10 such cases failed within 12 hours; likely in" in page.inner_text("#alerts")
        send(first, -1, marginal=130, closer=60)
        page.wait_for_selector("#alerts li:first-child :text('Going by heat 130')")
        page.wait_for_selector("#near :text('1 machine is close')")
    assert len(topics.read("alerts")) == 4

    second.kill()  # its shards are rebuilt from the journal
    spread([first])
    assert list_order(first) == [["marginal", "hottest", "hot", "worse"], ["close"]]


def test_an_alert_is_delivered_once_its_risk_has_risen(embedded, services, tmp_path):
    past, saved = write_events(tmp_path / "past", PAST), tmp_path / "saved"
    qarma("backtest", past, "--test", past, *FLAGS, "--save", saved)
    with receiving() as server:
        config = tmp_path / "qarma.toml"
        config.write_text(f'[[route]]\nwebhook = "{server.url}"\nmin_risk = 0.9\n')
        service = services(Topics(embedded), *FLAGS, "--rules", saved, "--config", config).start()
        send(service, -3, rising=85, marginal=85, hot=120)
        wait_for(server.taken, "the grave alert")
        send(service, -2, rising=130)
        wait_for(lambda: len(server.taken()) == 2, "the risen one")
        send(service, -1, marginal=60)
        send(service, 0, rising=60)
        wait_for(lambda: len(server.taken()) == 3, "its end")
    expected = [("hot", "firing"), ("rising", "firing"), ("rising", "resolved")]
    assert sequence(server.taken()) == expected and server.taken()[1]["risk"] >= 0.9


def test_a_typed_rule_claims_no_chance_and_is_ordered_by_its_margin(embedded, services):
    service = services(Topics(embedded), *FLAGS).start()
    service.post("/rules", text="heat >= 90", accept=True)
    send(service, -2, marginal=91)
    send(service, -1, hot=120, close=88, calm=60)
    found = service.get("/alerts?sort=risk")
    assert [own["entity"] for own in found["open"] + found["near"]] == ["hot", "marginal", "close"]
    assert not any("risk" in own or "risk_text" in own for own in found["open"] + found["near"])


def test_a_remine_goes_by_the_costs_and_sends_the_risks_of_a_backtest(embedded, services, tmp_path):
    flags = (*FLAGS, "--failure-cost", 5000, "--visit-cost", 500)
    later = wearing.readings(machines=3, seed=1).assign(time=lambda f: f.time + 400 * HOUR)
    later = later.assign(entity="n" + later.entity).to_dict("records")
    files = [write_events(tmp_path / name, own) for name, own in (("a", PAST), ("b", later))]
    service = services(Topics(embedded), *flags).start(ready=False)
    qarma("backtest", files[0], "--test", files[1], *flags, "--alerts", tmp_path / "alerts")
    expected = list(map(json.loads, (tmp_path / "alerts").read_text().splitlines()))
    service.wait_until_ready().topics.send(PAST)
    service.remine()
    service.topics.send(later)
    service.settle(len(PAST) + len(later))
    assert plant.by_entity(service.topics.read("alerts")) == plant.by_entity(expected)
    assert all(alert["time_left_high"] for alert in expected) and expected
