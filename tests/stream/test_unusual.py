"""A service with no failures: the same alerts as a backtest, governed like any others."""

import json

import numpy as np
import pandas

from tests.support import plant
from tests.support.commands import qarma, write_events
from tests.support.service import Topics, send_across_a_kill_and_a_move
from tests.support.unusual import HEAT, HOUR, SHAKE, START, machine, shift

NAMES = [f"m{number}" for number in range(8)]


def list_events(*frames):
    return pandas.concat(frames).sort_values("time", kind="stable").to_dict("records")


PAST = list_events(*(machine(name, 120, warmer=n) for n, name in enumerate(NAMES)))


def test_the_same_alerts_as_a_backtest_across_a_restart_and_a_moved_shard(
    topics, services, tmp_path
):
    later = [machine(name, 150, 120, warmer=n) for n, name in enumerate(NAMES)]
    later[0] = shift(later[0], HEAT, np.linspace(0, 3, 100), 0, 100)
    later[1] = shift(later[1], SHAKE, 1, 40, 48)  # its calm readings span the restart
    later[2] = shift(later[2], HEAT, -1.5, 85)  # and its window the move
    test = list_events(*later, shift(machine("new", 150, 120), SHAKE, 2, 110))
    files = [write_events(tmp_path / name, own) for name, own in (("a", PAST), ("b", test))]
    flags = ("--unusual", "--sample", 500)
    first = services(topics, *flags).start(ready=False)
    qarma("backtest", files[0], "--test", files[1], *flags, "--alerts", tmp_path / "alerts")
    expected = list(map(json.loads, (tmp_path / "alerts").read_text().splitlines()))
    assert {alert["entity"] for alert in expected} == {"m0", "m1", "m2", "new"}

    first.wait_until_ready().topics.send(PAST[:80])
    assert "about 20 more are needed of each" in first.remine()["waiting_for"]
    topics.send(PAST[80:])
    first.remine()
    send_across_a_kill_and_a_move(first, services(topics, *flags), test, len(PAST))
    sent = [alert | {"rules_version": 1} for alert in topics.read("alerts")]
    assert plant.by_entity(sent) == plant.by_entity(expected)

    # Both workers now answer for their machines, and what they share is learned anew.
    first.post("/relearn", entities=[])
    first.remine()
    assert first.get("/alert-sets")["in_force"] == 2


def test_its_rules_are_governed_and_its_alerts_answered(embedded, services, tmp_path, browser_page):
    past, saved = write_events(tmp_path / "past", PAST), tmp_path / "saved"
    qarma("backtest", past, "--test", past, "--unusual", "--save", saved)
    service = services(topics := Topics(embedded), "--unusual", "--rules", saved).start()
    sent, hours = [], dict.fromkeys(NAMES, 120)

    def run(name, sensor=HEAT, by=0):
        """Sixty readings with a fault among them. Returns the alerts that it opened."""
        own = machine(name, 60, hours[name], warmer=NAMES.index(name))
        known, hours[name] = len(topics.read("alerts")), hours[name] + 60
        sent.extend(events := list_events(shift(own, sensor, by, 5, 10)))
        topics.send(events)
        service.settle(len(sent))
        return [alert for alert in topics.read("alerts")[known:] if alert["status"] == "firing"]

    (alert,) = run("m0", HEAT, 6)  # the saved set needs no history
    service.post(f"/alerts/{alert['id']}/acknowledge", outcome="false_alarm")
    status = service.remine()
    assert (status["candidate"], [own["target"] for own in status["targets"]]) == (
        None,
        ["unusual"],
    )
    assert (len(run("m0", HEAT, 6)), len(run("m1", HEAT, 6))) == (0, 1)

    rule = alert["rules"][0]["id"]
    service.post(f"/rules/{rule}/disable")
    assert run("m2", HEAT, 6) == []
    service.post(f"/rules/{rule}/pin")
    assert len(run("m2", HEAT, 6)) == 1
    typed = service.post(
        "/rules", text=f"below_normal({SHAKE}) >= 0.9", target="unusual", accept=True
    )
    assert typed["rule"]["text"] == f"below_normal({SHAKE}) >= 0.9 -> unusual"
    (target,) = service.get("/targets")["targets"]
    assert (
        next(own for own in target["rules"] if own["id"] == rule)["since_published"]["fired"] == 1
    )

    # Another normal has the same rules, and still waits for approval and can be rolled back.
    sent.extend(events := list_events(*(shift(machine(n, 120, 1000), SHAKE, 3) for n in NAMES)))
    topics.send(events)
    hours = dict.fromkeys(NAMES, 1120)
    qarma("relearn", "--all", "--from", START + 1000 * HOUR, "--http", service.address)
    assert service.remine()["candidate"] and service.settle(len(sent))["open_alerts"] == len(NAMES)
    assert "normal was learned again" in qarma("candidate", "--http", service.address).stdout
    assert "Shake is 3" in qarma("status", "--http", service.address).stdout
    with browser_page() as page:
        page.goto(f"{service.url}/view/entities/m3")
        assert "Shake is unusually high" in page.inner_text("#alerts")
        assert "was expected" in page.inner_text("#alerts")
        page.wait_for_selector("figure[data-item=Shake] path.band")
        for path in ("/", "/view/fleet", "/view/alert-set", f"/view/rules/{rule}"):
            assert page.goto(service.url + path).ok
        page.goto(f"{service.url}/view/fleet")
        beyond = {own["entity"]: own["times_limit"] for own in service.get("/alerts")["open"]}
        listed = [beyond[name] for name in page.locator("#alerts .entity").all_inner_texts()]
        assert listed == sorted(beyond.values(), reverse=True) and listed[0] > listed[-1]
    service.post("/candidate/approve")
    assert [own["departures"][0]["way"] for own in run("m3")] == []
    (still_open,) = service.get("/alerts?entity=m3")["open"]  # for now it is too low
    service.post("/alert-sets/rollback")
    run("m3")
    assert service.get("/alerts?entity=m3")["open"] == [] and still_open["target"] == "unusual"
    assert (
        "no kind of failure"
        in service.post("/entities/m0/record-failure", 400, target="unusual")["error"]
    )


def test_a_remine_that_mines_nothing_says_that_it_learned_normal(embedded, services):
    service = services(topics := Topics(embedded), "--unusual").start()
    topics.send(PAST)
    done = qarma("remine", "--wait", "--http", service.address)
    watching = len(service.get("/alert-sets")["rules"])
    assert done.stdout.endswith(": 0 rules\n")
    assert f"{watching} watch for what is unusual" in done.stderr


def test_a_set_for_what_is_unusual_needs_its_flag(embedded, services, tmp_path):
    past, saved = write_events(tmp_path / "past", PAST), tmp_path / "saved"
    qarma("backtest", past, "--test", past, "--unusual", "--save", saved)
    said = services(Topics(embedded)).refusal("--target", "failure", "--rules", saved)
    assert "--unusual is set in the set and not set in the service" in said
